//! The table of recent fields that each direction of a connection keeps (RFC 7541 §4).

use std::collections::VecDeque;

use super::{FIELD_OVERHEAD, TABLE_SIZE};

/// Fields, newest first, each with a tag of the owner's.
///
/// The text lies in one buffer that is used as a ring, except that it slides to the front instead
/// of wrapping, so every name and value is one slice. It grows on demand to twice the table size.
#[derive(Debug)]
pub(super) struct DynamicTable<T> {
    text: Vec<u8>,
    entries: VecDeque<Entry<T>>,
    size: usize,
    max_size: usize,
}

/// Offsets fit 16 bits because the text is never longer than twice [`TABLE_SIZE`].
#[derive(Debug)]
struct Entry<T> {
    start: u16,
    name_len: u16,
    len: u16,
    tag: T,
}

impl<T: Copy> DynamicTable<T> {
    pub(super) fn new() -> Self {
        Self {
            text: Vec::new(),
            entries: VecDeque::new(),
            size: 0,
            max_size: TABLE_SIZE,
        }
    }

    /// The name, value and tag of the field that has `age` newer ones.
    #[inline]
    pub(super) fn get(&self, age: usize) -> Option<(&[u8], &[u8], T)> {
        self.entries.get(age).map(|entry| self.view(entry))
    }

    /// The age and value of each field called `name`, newest first.
    pub(super) fn named<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = (usize, &'a [u8])> {
        self.entries
            .iter()
            .enumerate()
            .filter(|(_, entry)| usize::from(entry.name_len) == name.len())
            .filter_map(move |(age, entry)| {
                let (known, value, _) = self.view(entry);
                (known == name).then_some((age, value))
            })
    }

    pub(super) fn max_size(&self) -> usize {
        self.max_size
    }

    pub(super) fn set_max_size(&mut self, max_size: usize) {
        self.max_size = max_size.min(TABLE_SIZE);
        self.evict_to(self.max_size);
    }

    /// Adds a field. One that is larger than the table empties it instead (§4.4).
    pub(super) fn insert(&mut self, name: &[u8], value: &[u8], tag: T) {
        let len = name.len() + value.len();
        let Some(room) = self.max_size.checked_sub(len + FIELD_OVERHEAD) else {
            return self.evict_to(0);
        };
        self.evict_to(room);
        if self.text.len() + len > 2 * TABLE_SIZE {
            self.slide();
        }
        let needed = self.text.len() + len;
        if needed > self.text.capacity() {
            self.text
                .reserve_exact(needed.next_power_of_two().max(128) - self.text.len());
        }
        self.entries.push_front(Entry {
            start: self.text.len() as u16,
            name_len: name.len() as u16,
            len: len as u16,
            tag,
        });
        self.text.extend_from_slice(name);
        self.text.extend_from_slice(value);
        self.size += len + FIELD_OVERHEAD;
    }

    /// Gives back the memory that the present fields do not need.
    pub(super) fn shrink(&mut self) {
        self.slide();
        self.text.shrink_to_fit();
        self.entries.shrink_to_fit();
    }

    #[inline]
    fn view(&self, entry: &Entry<T>) -> (&[u8], &[u8], T) {
        let start = usize::from(entry.start);
        let (name, value) =
            self.text[start..start + usize::from(entry.len)].split_at(usize::from(entry.name_len));
        (name, value, entry.tag)
    }

    fn evict_to(&mut self, size: usize) {
        while self.size > size
            && let Some(oldest) = self.entries.pop_back()
        {
            self.size -= usize::from(oldest.len) + FIELD_OVERHEAD;
        }
    }

    /// Drops the text of evicted fields.
    fn slide(&mut self) {
        let dead = self
            .entries
            .back()
            .map_or(self.text.len() as u16, |oldest| oldest.start);
        self.text.drain(..usize::from(dead));
        for entry in &mut self.entries {
            entry.start -= dead;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_plain_list_in_bounded_memory() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut table = DynamicTable::new();
        let mut model: VecDeque<(Vec<u8>, Vec<u8>)> = VecDeque::new();
        for _ in 0..5000 {
            match rng.u8(..60) {
                0 => table.set_max_size(rng.usize(..=TABLE_SIZE)),
                1 => table.shrink(),
                kind => {
                    let name = vec![rng.u8(..); rng.usize(..20)];
                    let value = vec![rng.u8(..); rng.usize(..if kind == 2 { 5000 } else { 200 })];
                    table.insert(&name, &value, ());
                    model.push_front((name, value));
                }
            }
            while model
                .iter()
                .map(|(name, value)| name.len() + value.len() + 32)
                .sum::<usize>()
                > table.max_size()
            {
                model.pop_back();
            }
            for (age, (name, value)) in model.iter().enumerate() {
                assert_eq!(table.get(age), Some((&name[..], &value[..], ())));
            }
            assert_eq!(table.get(model.len()), None);
            assert!(table.text.capacity() <= 2 * TABLE_SIZE);
        }
    }
}
