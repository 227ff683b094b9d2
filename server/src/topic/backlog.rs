//! A queue of published messages that knows its size in memory.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Published;

/// What a message costs besides its content, so that empty ones are bounded too.
const OVERHEAD: usize = 128;
/// An empty queue keeps room for this many.
const SPARE_ENTRIES: usize = 16;

#[derive(Default)]
pub(super) struct Backlog {
    pub(super) entries: VecDeque<Entry>,
    bytes: usize,
}

pub(super) struct Entry {
    pub(super) message: Arc<Published>,
    /// The subscribers for which this is the next message.
    pub(super) readers: usize,
    bytes: usize,
}

impl Backlog {
    pub(super) fn push(&mut self, message: Arc<Published>, readers: usize) {
        let bytes = message.size() + OVERHEAD;
        self.bytes += bytes;
        self.entries.push_back(Entry {
            message,
            readers,
            bytes,
        });
    }

    pub(super) fn pop(&mut self) -> Option<Entry> {
        let entry = self.entries.pop_front()?;
        self.bytes -= entry.bytes;
        if self.entries.is_empty() {
            self.entries.shrink_to(SPARE_ENTRIES);
        }
        Some(entry)
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether the oldest message must go before another comes. That one is not counted, so that a
    /// message larger than the limit still gets through.
    pub(super) fn is_over(&self, limit: usize) -> bool {
        (self.entries.front()).is_some_and(|oldest| self.bytes - oldest.bytes > limit)
    }
}
