//! A connection's prepared statements, by their text.

use std::collections::HashMap;
use std::sync::Arc;

/// A longer statement is seldom run twice, and holds much of the server's memory.
const MAX_TEXT_BYTES: usize = 32 << 10;

pub(super) struct Cache<T> {
    entries: HashMap<Arc<str>, (T, u64)>,
    capacity: usize,
    clock: u64,
}

impl<T> Cache<T> {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            entries: HashMap::new(),
            capacity,
            clock: 0,
        }
    }

    pub(super) fn would_keep(&self, text: &str) -> bool {
        self.capacity > 0 && text.len() <= MAX_TEXT_BYTES
    }

    pub(super) fn get(&mut self, text: &str) -> Option<&T> {
        let (entry, used) = self.entries.get_mut(text)?;
        self.clock += 1;
        *used = self.clock;
        Some(entry)
    }

    /// Gives the entry that has made room, which the server must be told to forget.
    pub(super) fn insert(&mut self, text: Arc<str>, entry: T) -> Option<T> {
        self.clock += 1;
        if let Some((replaced, _)) = self.entries.insert(text, (entry, self.clock)) {
            return Some(replaced);
        } else if self.entries.len() <= self.capacity {
            return None;
        }
        let oldest = self
            .entries
            .iter()
            .min_by_key(|(_, (_, used))| *used)?
            .0
            .clone();
        self.remove(&oldest)
    }

    pub(super) fn remove(&mut self, text: &str) -> Option<T> {
        self.entries.remove(text).map(|(entry, _)| entry)
    }
}
