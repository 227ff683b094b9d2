//! A queue of published messages that knows its size in memory.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Published;

/// What a message costs besides its content, so that empty ones are bounded too.
const OVERHEAD: usize = 128;
/// An empty queue keeps room for this many.
const SPARE_ENTRIES: usize = 16;
/// A shorter message is no burst by itself, and costs no bookkeeping.
const LARGE: usize = 16 * 1024;

#[derive(Default)]
pub(super) struct Backlog {
    pub(super) entries: VecDeque<Entry>,
    bytes: usize,
    /// The sizes of the [`LARGE`] entries that no later one exceeds, so the largest is first.
    peaks: VecDeque<usize>,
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
        if bytes >= LARGE {
            while self.peaks.pop_back_if(|peak| *peak < bytes).is_some() {}
            self.peaks.push_back(bytes);
        }
        self.entries.push_back(Entry {
            message,
            readers,
            bytes,
        });
    }

    pub(super) fn pop(&mut self) -> Option<Entry> {
        let entry = self.entries.pop_front()?;
        self.bytes -= entry.bytes;
        self.peaks.pop_front_if(|peak| *peak == entry.bytes);
        if self.entries.is_empty() {
            self.entries.shrink_to(SPARE_ENTRIES);
            self.peaks.shrink_to(SPARE_ENTRIES);
        }
        Some(entry)
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether the oldest message must go before another comes. One message is not counted: the
    /// largest, or else the oldest. So one that exceeds the limit gets through wherever it stands,
    /// and does not cut off those who have yet to read the message before it.
    pub(super) fn is_over(&self, limit: usize) -> bool {
        let oldest = self.entries.front().map(|entry| &entry.bytes);
        (self.peaks.front().or(oldest)).is_some_and(|exempt| self.bytes - exempt > limit)
    }
}
