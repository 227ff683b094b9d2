//! The lists and maps that brackets in names stand for: `tag[]`, `tag[0]`, `items[][name]`.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::Fields;

/// The most pairs of brackets that are read in one name.
pub(super) const MAX_DEPTH: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Entry<'f> {
    pub(super) name: &'f str,
    /// The brackets of the name that have not been followed yet.
    pub(super) rest: &'f str,
    pub(super) value: &'f str,
}

impl<'f> Entry<'f> {
    /// The text in the next brackets, and the entry behind them.
    fn step(self) -> Option<(&'f str, Self)> {
        let (key, rest) = self.rest.strip_prefix('[')?.split_once(']')?;
        Some((key, Self { rest, ..self }))
    }

    /// As much of the name as has been followed.
    pub(super) fn place(&self) -> &'f str {
        &self.name[..self.name.len() - self.rest.len()]
    }
}

/// The fields whose names begin alike. It is never empty.
#[derive(Clone)]
pub(super) struct Node<'f>(pub(super) Vec<Entry<'f>>);

pub(super) type Members<'f> = Vec<(&'f str, Node<'f>)>;

/// A name up to its brackets, and those. One whose brackets do not pair up has none.
pub(super) fn split(name: &str) -> (&str, &str) {
    let (key, rest) = name.split_at(name.find('[').unwrap_or(name.len()));
    let is_paired = |part: &str| {
        let inside = part.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
        inside.is_some_and(|inside| !inside.contains('['))
    };
    match !key.is_empty() && rest.split_inclusive(']').all(is_paired) {
        true => (key, rest),
        false => (name, ""),
    }
}

/// The fields by the first part of their names, or by all of it where that `is_literal`.
pub(super) fn members<'f>(fields: &'f Fields, is_literal: impl Fn(&str) -> bool) -> Members<'f> {
    group(fields.iter().map(|(name, value)| {
        let (key, rest) = if is_literal(name) {
            (name, "")
        } else {
            split(name)
        };
        (key, Entry { name, rest, value })
    }))
}

/// Keeps the order in which the keys first appear.
fn group<'f>(entries: impl Iterator<Item = (&'f str, Entry<'f>)>) -> Members<'f> {
    let (mut members, mut positions) = (Members::new(), HashMap::new());
    for (key, entry) in entries {
        let position = *positions.entry(key).or_insert_with(|| {
            members.push((key, Node(Vec::new())));
            members.len() - 1
        });
        members[position].1.0.push(entry);
    }
    members
}

fn index(key: &str) -> Option<u64> {
    reactor_protocol::syntax::decimal(key.as_bytes())
}

fn is_position(key: &str) -> bool {
    key.is_empty() || index(key).is_some()
}

impl<'f> Node<'f> {
    pub(super) fn place(&self) -> &'f str {
        self.0[0].place()
    }

    pub(super) fn is_too_deep(&self) -> bool {
        self.place().matches('[').count() >= MAX_DEPTH && !self.is_leaf()
    }

    /// Whether it has values and no further brackets.
    pub(super) fn is_leaf(&self) -> bool {
        self.0.iter().all(|entry| entry.rest.is_empty())
    }

    /// The node as a map, unless some value has no key.
    pub(super) fn members(&self) -> Option<Members<'f>> {
        let stepped: Option<Vec<_>> = self.0.iter().map(|entry| entry.step()).collect();
        stepped.map(|all| group(all.into_iter()))
    }

    /// The node as a list, unless some key is no position. Numbers give the order and may have gaps.
    /// In `items[][name]`, a key that comes again begins the next element.
    pub(super) fn elements(&self) -> Option<Vec<Self>> {
        let (mut elements, mut numbered) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        let mut open = HashSet::new();
        let has_columns = self.0.iter().any(|entry| entry.rest != self.0[0].rest);
        for (at, &entry) in self.0.iter().enumerate() {
            let (key, inner) = entry.step().unwrap_or(("", entry));
            if !key.is_empty() {
                numbered.entry(index(key)?).or_default().push(inner);
                continue;
            }
            // A ticked checkbox follows the hidden field of its own row.
            let is_tick = |before: &Entry| {
                (before.rest, before.value) == (entry.rest, "0")
                    && matches!(entry.value, "1" | "on" | "true")
            };
            let is_tick = has_columns && self.0[..at].last().is_some_and(is_tick);
            let is_again = open.contains(inner.rest) && !inner.rest.contains("[]") && !is_tick;
            if is_again || inner.rest.is_empty() || open.is_empty() || open.contains("") {
                open = HashSet::new();
                elements.push(Self(Vec::new()));
            }
            open.insert(inner.rest);
            elements.last_mut()?.0.push(inner);
        }
        elements.extend(numbered.into_values().map(Self));
        Some(elements)
    }
}

/// The keys in a name or a pattern for names, without those that are positions in a list.
pub(super) fn keys(name: &str) -> impl Iterator<Item = &str> {
    let (first, rest) = split(name);
    let inner = rest.split(['[', ']']).filter(|key| !is_position(key));
    [first].into_iter().chain(inner)
}

/// Whether a field sent as `sent` is `name`, or is in a list of that name.
pub(crate) fn is_named(sent: &str, name: &str) -> bool {
    sent == name || sent.ends_with(']') && keys(sent).eq(path(name))
}

/// The keys in a name that is asked for. A number among them is a key like any other.
fn path(name: &str) -> impl Iterator<Item = &str> {
    let (first, rest) = split(name);
    let inner = rest.split(['[', ']']).filter(|key| !key.is_empty());
    [first].into_iter().chain(inner)
}

/// What is at one of the places that a name stands for.
pub(crate) enum Found<'f> {
    Nothing,
    Value(&'f str),
    Structure,
}

impl Fields {
    /// All that [`Fields::parse`] may read as `name`, in every element of the lists on the way.
    /// `a.b` is also `a[b]`.
    pub(crate) fn find(&self, name: &str) -> Vec<Found<'_>> {
        let mut paths = vec![path(name).collect::<Vec<_>>()];
        if paths[0].iter().any(|key| key.contains('.')) {
            paths.push(path(name).flat_map(|key| key.split('.')).collect());
        }
        let mut found = Vec::new();
        for path in paths {
            let entries = self.iter().filter_map(|(name, value)| {
                let (key, rest) = split(name);
                (key == path[0]).then_some(Entry { name, rest, value })
            });
            let node = Node(entries.collect());
            if !node.0.is_empty() {
                node.descend(&path[1..], &mut found);
            }
        }
        found
    }
}

impl<'f> Node<'f> {
    /// The values here, those in lists, and those under keys are each followed by themselves, so
    /// that one kind cannot hide another.
    fn descend(&self, path: &[&str], found: &mut Vec<Found<'f>>) {
        if self.is_too_deep() {
            return found.push(Found::Structure);
        }
        let wanted = path.first().copied();
        let (mut listed, mut keyed, mut has_other_keys) = (Vec::new(), Vec::new(), false);
        for &entry in &self.0 {
            match entry.step() {
                None if wanted.is_none() => found.push(Found::Value(entry.value)),
                Some((key, inner)) if Some(key) == wanted => keyed.push(inner),
                Some((key, _)) if is_position(key) && !wanted.is_some_and(is_position) => {
                    listed.push(entry);
                }
                _ => has_other_keys = true,
            }
        }
        for element in Self(listed).elements().unwrap_or_default() {
            element.descend(path, found);
        }
        match (keyed.is_empty(), wanted) {
            (false, _) => Self(keyed).descend(&path[1..], found),
            (true, None) if has_other_keys => found.push(Found::Structure),
            (true, _) if has_other_keys => found.push(Found::Nothing),
            _ => {}
        }
    }
}
