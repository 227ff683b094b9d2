//! Response fields to field blocks (RFC 7541 §6).

use super::dynamic_table::DynamicTable;
use super::{FIELD_OVERHEAD, TABLE_SIZE, static_table};
use crate::message::{integer, is_secret, is_unsendable, string};

/// How many leading fields of a block are compared with those of the block before.
const PREDICTED_FIELDS: usize = 24;
/// A name that has this many values in the table probably has a new one in every response, and
/// more of them would only push useful entries out.
const MAX_VALUES_PER_NAME: usize = 4;

const STATUS_INDEX: usize = 8;
const CONTENT_LENGTH_INDEX: usize = 28;

/// Encodes the field blocks of one connection, in the order in which they are sent.
#[derive(Debug)]
pub struct Encoder {
    table: DynamicTable<()>,
    /// For each position in a block, the age of the entry that last stood there. Responses tend
    /// to repeat their fields in order, so one comparison usually replaces a search.
    predictions: [u8; PREDICTED_FIELDS],
    /// The smallest and the latest table size that the peer allowed since the last block.
    resize: Option<(u16, u16)>,
    lower_name: Vec<u8>,
}

/// How a field that is in neither table is sent.
#[derive(Clone, Copy, PartialEq)]
enum Literal {
    Indexed,
    Unindexed,
    /// §7.1.3: no intermediary may index it either.
    Secret,
}

impl Default for Encoder {
    fn default() -> Self {
        Self {
            table: DynamicTable::new(),
            predictions: [0; PREDICTED_FIELDS],
            resize: None,
            lower_name: Vec::new(),
        }
    }
}

impl Encoder {
    /// Applies the peer's `SETTINGS_HEADER_TABLE_SIZE`.
    pub fn set_table_limit(&mut self, limit: u32) {
        let size = limit.min(TABLE_SIZE as u32) as u16;
        if self.resize.is_some() || usize::from(size) != self.table.max_size() {
            let smallest = self.resize.map_or(size, |(smallest, _)| smallest.min(size));
            self.resize = Some((smallest, size));
        }
    }

    /// Appends a block: a response's head, or its trailers if there is no `status`.
    ///
    /// Names may be in any case. Fields that only mean something on an HTTP/1 connection are left
    /// out, and whitespace around values is removed (RFC 9113 §8.2).
    #[inline]
    pub fn encode<'a>(
        &mut self,
        status: Option<u16>,
        fields: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
        out: &mut Vec<u8>,
    ) {
        self.start_block(status, out);
        let mut position = 0;
        fields.into_iter().for_each(|(name, value)| {
            self.field(position, name, value, out);
            position += 1;
        });
    }

    /// Gives back the memory that the table's present entries do not need.
    pub fn shrink(&mut self) {
        self.lower_name = Vec::new();
        self.table.shrink();
    }

    fn start_block(&mut self, status: Option<u16>, out: &mut Vec<u8>) {
        // §4.2: if the limit dipped and rose again, both sizes are signalled.
        if let Some((smallest, latest)) = self.resize.take() {
            if smallest < latest {
                self.signal_size(smallest, out);
            }
            self.signal_size(latest, out);
        }
        let Some(status) = status else { return };
        match [200, 204, 206, 304, 400, 404, 500]
            .iter()
            .position(|&known| known == status)
        {
            Some(offset) => out.push(0x80 | (STATUS_INDEX + offset) as u8),
            None => {
                let digit = |unit: u16| b'0' + (status / unit % 10) as u8;
                out.extend_from_slice(&[STATUS_INDEX as u8, 3, digit(100), digit(10), digit(1)]);
            }
        }
    }

    fn signal_size(&mut self, size: u16, out: &mut Vec<u8>) {
        self.table.set_max_size(size.into());
        integer::encode(size.into(), 5, 0x20, out);
    }

    fn field(&mut self, position: usize, name: &[u8], value: &[u8], out: &mut Vec<u8>) {
        if let Some(&age) = self.predictions.get(position)
            && let Some((known_name, known_value, ())) = self.table.get(age.into())
            && known_value == value
            && same_name(known_name, name)
        {
            return indexed(age.into(), out);
        }
        let value = value.trim_ascii();
        if same_name(b"content-length", name) {
            integer::encode(CONTENT_LENGTH_INDEX, 4, 0, out);
            return string::encode(value, false, out);
        }
        if let Some(age) = self.unpredicted_field(name, value, out)
            && let Some(prediction) = self.predictions.get_mut(position)
        {
            *prediction = age as u8;
        }
    }

    /// Returns the field's age if the table now holds it.
    fn unpredicted_field(&mut self, name: &[u8], value: &[u8], out: &mut Vec<u8>) -> Option<usize> {
        self.lower_name.clear();
        self.lower_name
            .extend(name.iter().map(u8::to_ascii_lowercase));
        let name = &self.lower_name[..];
        if is_unsendable(name) {
            return None;
        }
        let (mut name_index, mut values) = (None, 0);
        for (age, known_value) in self.table.named(name) {
            if known_value == value {
                indexed(age, out);
                return Some(age);
            }
            name_index.get_or_insert(static_table::LEN + 1 + age);
            values += 1;
        }
        let name_index = name_index.or_else(|| static_table::find_name(name));
        let fits = name.len() + value.len() + FIELD_OVERHEAD <= self.table.max_size() / 2;
        let literal = match name {
            _ if is_secret(name) => Literal::Secret,
            b"date" | b"content-type" if fits => Literal::Indexed,
            _ if fits && values < MAX_VALUES_PER_NAME => Literal::Indexed,
            _ => Literal::Unindexed,
        };
        let (bits, pattern) = match literal {
            Literal::Indexed => (6, 0x40),
            Literal::Unindexed => (4, 0x00),
            Literal::Secret => (4, 0x10),
        };
        integer::encode(name_index.unwrap_or(0), bits, pattern, out);
        if name_index.is_none() {
            string::encode(name, true, out);
        }
        string::encode(
            value,
            literal == Literal::Indexed || value.len() >= string::MIN_CODED_LEN,
            out,
        );
        if literal != Literal::Indexed {
            return None;
        }
        self.table.insert(name, value, ());
        self.predictions = self.predictions.map(|age| age.saturating_add(1));
        Some(0)
    }
}

/// Two overlapping words cover most names, and are compared without a loop.
#[inline(always)]
fn same_name(lower: &[u8], any_case: &[u8]) -> bool {
    let word = |it: Option<&[u8; 8]>| it.map_or(0, |it| u64::from_ne_bytes(*it));
    match lower.len() {
        len if len != any_case.len() => false,
        8..=16 => {
            word(lower.first_chunk()) == lower_case(word(any_case.first_chunk()))
                && word(lower.last_chunk()) == lower_case(word(any_case.last_chunk()))
        }
        _ => lower == any_case || lower.eq_ignore_ascii_case(any_case),
    }
}

/// Each sum carries into a byte's top bit if the byte is at least that letter.
#[inline(always)]
fn lower_case(word: u64) -> u64 {
    let each = |byte: u8| u64::from_ne_bytes([byte; 8]);
    let at_least = |byte: u8| (word & each(0x7f)) + each(0x80 - byte);
    word | (at_least(b'A') & !at_least(b'Z' + 1) & !word & each(0x80)) >> 2
}

/// §6.1
fn indexed(age: usize, out: &mut Vec<u8>) {
    integer::encode(static_table::LEN + 1 + age, 7, 0x80, out);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_match_in_any_case_and_in_no_other_way() {
        for (len, a, b) in [3, 8, 13, 16]
            .into_iter()
            .flat_map(|len| (0..=0xffff_u16).map(move |it| (len, it as u8, (it >> 8) as u8)))
        {
            let (mut lower, mut other) = ([b'n'; 16], [b'N'; 16]);
            (lower[usize::from(a) % len], other[usize::from(a) % len]) =
                (a.to_ascii_lowercase(), b);
            assert_eq!(
                same_name(&lower[..len], &other[..len]),
                a.eq_ignore_ascii_case(&b)
            );
        }
    }
}
