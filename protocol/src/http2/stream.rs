//! The streams of a connection, and what is remembered of closed ones (RFC 9113 §5.1).

use std::collections::VecDeque;
use std::ops::Range;

use super::StreamKey;

/// How many streams that we reset are remembered one by one. Late frames for any older stream are
/// ignored too, which §5.1 allows, so forgetting harms no client.
const REMEMBERED_RESETS: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Open,
    /// The request is complete: "half-closed (remote)".
    Received,
    /// The response is complete: "half-closed (local)". The rest of the request is checked and
    /// thrown away. Its window opens no further by itself.
    Answered,
}

#[derive(Debug)]
pub(super) struct Stream {
    /// Zero marks a free slot.
    pub(super) id: u32,
    pub(super) state: State,
    pub(super) has_sent_head: bool,
    /// Either window is negative if SETTINGS took away what was already used (§6.9.2).
    pub(super) send_window: i64,
    pub(super) receive_window: i64,
    /// Bytes that the owner has read and that no WINDOW_UPDATE has given back yet.
    pub(super) released: u32,
    /// What the owner has added to the size of the receive window.
    pub(super) growth: u32,
    /// What `content-length` still promises.
    pub(super) expected: Option<u64>,
}

/// What an identifier refers to.
pub(super) enum Found {
    Live(StreamKey),
    Idle,
    /// The peer knows that the stream is closed.
    Closed,
    /// We reset the stream or announced that we would not take it, and the peer may not know yet.
    Abandoned,
}

#[derive(Debug, Default)]
pub(super) struct Streams {
    slots: Vec<Stream>,
    free: Vec<u32>,
    /// Sorted, since identifiers only grow. A search needs no hash that a peer could defeat.
    live: VecDeque<StreamKey>,
    highest_id: u32,
    /// The identifiers that the peer last jumped over.
    skipped: Range<u32>,
    /// Sorted.
    reset: VecDeque<u32>,
    forgotten_up_to: u32,
    /// The last stream that a final GOAWAY named.
    cutoff: Option<u32>,
}

impl Streams {
    pub(super) fn len(&self) -> usize {
        self.live.len()
    }

    pub(super) fn highest_id(&self) -> u32 {
        self.highest_id
    }

    pub(super) fn was_skipped(&self, id: u32) -> bool {
        self.skipped.contains(&id)
    }

    pub(super) fn is_cut_off(&self) -> bool {
        self.cutoff.is_some()
    }

    /// Takes no stream beyond the present ones, and returns the last of those.
    pub(super) fn cut_off(&mut self) -> u32 {
        *self.cutoff.get_or_insert(self.highest_id)
    }

    #[inline]
    pub(super) fn find(&self, id: u32) -> Found {
        // Even identifiers are the server's, and it opens none.
        if id > self.highest_id || id.is_multiple_of(2) {
            return Found::Idle;
        }
        if let Ok(position) = self.live.binary_search_by_key(&id, |key| key.id) {
            return Found::Live(self.live[position]);
        }
        let is_abandoned = id <= self.forgotten_up_to
            || self.cutoff.is_some_and(|last| id > last)
            || self.reset.binary_search(&id).is_ok();
        if is_abandoned {
            Found::Abandoned
        } else {
            Found::Closed
        }
    }

    #[inline]
    pub(super) fn get(&self, key: StreamKey) -> Option<&Stream> {
        self.slots
            .get(key.slot())
            .filter(|stream| stream.id == key.id)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, key: StreamKey) -> Option<&mut Stream> {
        self.slots
            .get_mut(key.slot())
            .filter(|stream| stream.id == key.id)
    }

    pub(super) fn for_each(&mut self, mut visit: impl FnMut(&mut Stream)) {
        for key in &self.live {
            visit(&mut self.slots[key.slot()]);
        }
    }

    /// §5.1.1: using an idle identifier closes all idle ones below it.
    #[inline]
    pub(super) fn claim(&mut self, id: u32) {
        if id > self.highest_id + 2 {
            self.skipped = self.highest_id + 1..id;
        }
        self.highest_id = id;
    }

    /// Adds the stream that was claimed last.
    #[inline]
    pub(super) fn insert(&mut self, stream: Stream) -> StreamKey {
        let slot = self.free.pop().unwrap_or(self.slots.len() as u32);
        let key = StreamKey {
            id: stream.id,
            slot,
        };
        match self.slots.get_mut(key.slot()) {
            Some(free) => *free = stream,
            None => self.slots.push(stream),
        }
        self.live.push_back(key);
        key
    }

    #[inline]
    pub(super) fn remove(&mut self, key: StreamKey) {
        if self.live.back() == Some(&key) {
            self.live.pop_back();
        } else if let Ok(position) = self.live.binary_search_by_key(&key.id, |key| key.id) {
            self.live.remove(position);
        } else {
            return;
        }
        self.slots[key.slot()].id = 0;
        self.free.push(key.slot);
    }

    pub(super) fn remember_reset(&mut self, id: u32) {
        if let Err(position) = self.reset.binary_search(&id) {
            self.reset.insert(position, id);
        }
        if self.reset.len() >= REMEMBERED_RESETS
            && let Some(oldest) = self.reset.pop_front()
        {
            self.forgotten_up_to = self.forgotten_up_to.max(oldest);
        }
    }

    pub(super) fn shrink(&mut self) {
        if self.live.is_empty() {
            (self.slots, self.free, self.live) = Default::default();
        }
    }
}
