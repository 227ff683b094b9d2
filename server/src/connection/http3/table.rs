//! The request streams that a connection still reads or writes.

use std::collections::VecDeque;

use bytes::Bytes;
use quinn_proto::{Dir, Side, StreamId};
use reactor_protocol::http3::{Head, RequestStream};
use reactor_protocol::message::StreamKey;
use slab::Slab;

use crate::config::Config;
use crate::http::{Allowance, Headers, Request};
use crate::io::{Buffer, HIGH_WATER, Tick};

/// With this much of a body unread, the rest stays in QUIC, where it holds the client back.
pub(super) const UNREAD_LIMIT: usize = HIGH_WATER;

/// How long the rest of an answered request may pause.
const DISCARD_SILENCE_SEC: u64 = 10;

/// What a stream has waited too long for.
pub(super) enum Overdue {
    Head,
    Room,
    Rest,
}

#[derive(Default)]
pub(super) struct Table {
    slots: Slab<Stream>,
    /// Sorted, since QUIC hands streams over in order.
    live: VecDeque<StreamKey>,
    readable: VecDeque<StreamKey>,
    /// How many have not been passed on as a request yet, and how many are [`Reading::Paused`].
    pub(super) unopened: usize,
    pub(super) paused: usize,
    /// How many have been answered before their request had ended.
    pub(super) discarding: usize,
}

#[derive(Default)]
pub(super) struct Stream {
    pub(super) parser: RequestStream,
    reading: Reading,
    /// The start of a frame.
    pub(super) partial: Buffer,
    /// A head that waits for what follows it, which shows whether there is a body.
    pub(super) head: Option<(Request, Head)>,
    pub(super) is_opened: bool,
    /// They wait for the stream's end.
    pub(super) trailers: Option<Box<Headers>>,
    /// Bytes of the body that were passed on and that its reader has not taken.
    pub(super) unread: usize,
    /// False for a tunnel, and for a client that waits to be invited and so can be told to stop.
    pub(super) is_uploading: bool,
    /// What has come of that body since the response ended, and how long the rest may take.
    pub(super) discarded: Option<(usize, Allowance)>,
    /// What QUIC has had no room for.
    pub(super) outbox: VecDeque<Bytes>,
    pub(super) has_sent_head: bool,
    /// Whether nothing will follow the outbox.
    pub(super) is_answered: bool,
    /// When the stream came, the outbox last moved, or else something was discarded.
    pub(super) moved_at: Tick,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Reading {
    /// QUIC will say when there is more.
    #[default]
    Waiting,
    Listed,
    /// There is more, and the body's reader is behind.
    Paused,
    Done,
}

pub(super) fn id_of(key: StreamKey) -> StreamId {
    StreamId::new(Side::Client, Dir::Bi, key.id().into())
}

impl Stream {
    pub(super) fn reading(&self) -> Reading {
        self.reading
    }

    /// Whether more of the request is expected, and has a use.
    pub(super) fn is_wanted(&self) -> bool {
        self.reading != Reading::Done && !self.is_answered
    }
}

impl Table {
    pub(super) fn len(&self) -> usize {
        self.live.len()
    }

    /// The stream's index must fit a key.
    pub(super) fn insert(&mut self, id: StreamId) {
        let slot = self.slots.insert(Stream {
            moved_at: Tick::now(),
            ..Stream::default()
        });
        let key = StreamKey::new(id.index() as u32, slot as u32);
        self.live.push_back(key);
        self.unopened += 1;
        self.set_reading(key, Reading::Listed);
    }

    pub(super) fn remove(&mut self, key: StreamKey) {
        self.set_reading(key, Reading::Done);
        if let Some(position) = self.position(key.id()) {
            self.live.remove(position);
            let stream = self.slots.remove(key.slot());
            self.unopened -= usize::from(!stream.is_opened);
            self.discarding -= usize::from(stream.discarded.is_some());
        }
    }

    pub(super) fn remove_if_done(&mut self, key: StreamKey) {
        if self
            .get(key)
            .is_some_and(|it| it.is_answered && it.outbox.is_empty() && it.reading == Reading::Done)
        {
            self.remove(key);
        }
    }

    pub(super) fn key_of(&self, id: StreamId) -> Option<StreamKey> {
        self.find(id.index().try_into().ok().filter(|_| id.dir() == Dir::Bi)?)
    }

    pub(super) fn find(&self, id: u32) -> Option<StreamKey> {
        self.position(id).map(|it| self.live[it])
    }

    #[inline]
    pub(super) fn get(&self, key: StreamKey) -> Option<&Stream> {
        self.position(key.id())
            .and_then(|_| self.slots.get(key.slot()))
    }

    #[inline]
    pub(super) fn get_mut(&mut self, key: StreamKey) -> Option<&mut Stream> {
        self.position(key.id())
            .and_then(|_| self.slots.get_mut(key.slot()))
    }

    #[inline]
    fn position(&self, id: u32) -> Option<usize> {
        match self.live.front() {
            Some(first) if first.id() == id => Some(0),
            _ => self.live.binary_search_by_key(&id, |key| key.id()).ok(),
        }
    }

    /// A stream that is done stays so.
    pub(super) fn set_reading(&mut self, key: StreamKey, new: Reading) {
        let stream = self
            .get_mut(key)
            .filter(|it| it.reading != Reading::Done && it.reading != new);
        let Some(old) = stream.map(|it| std::mem::replace(&mut it.reading, new)) else {
            return;
        };
        self.paused =
            self.paused + usize::from(new == Reading::Paused) - usize::from(old == Reading::Paused);
        if new == Reading::Listed {
            self.readable.push_back(key);
        }
    }

    /// A paused stream is looked at too, since the news may be its reset.
    pub(super) fn note_readable(&mut self, id: StreamId) {
        self.key_of(id)
            .inspect(|&key| self.set_reading(key, Reading::Listed));
    }

    pub(super) fn next_readable(&mut self) -> Option<StreamKey> {
        let key = self.readable.pop_front()?;
        self.set_reading(key, Reading::Waiting);
        Some(key)
    }

    pub(super) fn has_readable(&self) -> bool {
        !self.readable.is_empty()
    }

    /// The streams that have waited too long for the client.
    pub(super) fn overdue(&self, config: &Config) -> Vec<(StreamKey, Overdue)> {
        let check = |&key: &StreamKey| {
            let stream = &self.slots[key.slot()];
            let after = |seconds| stream.moved_at.plus_timeout(seconds);
            let (what, deadline) = match stream.is_opened {
                false => (Overdue::Head, after(config.request_timeout_sec)),
                true if !stream.outbox.is_empty() => {
                    (Overdue::Room, after(config.write_timeout_sec))
                }
                true => (
                    Overdue::Rest,
                    stream
                        .discarded?
                        .1
                        .deadline()
                        .min(after(DISCARD_SILENCE_SEC)),
                ),
            };
            (deadline <= Tick::now()).then_some((key, what))
        };
        self.live.iter().filter_map(check).collect()
    }
}
