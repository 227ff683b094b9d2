//! What all streams of a connection write to.

use std::collections::VecDeque;
use std::rc::Rc;
use std::task::Waker;
use std::time::Duration;

use reactor_protocol::http2::{Connection as Engine, ErrorCode, Settings, StreamKey};

use crate::config::Config;
use crate::http::Link;
use crate::io::{Buffer, HIGH_WATER, Task, Tick};

/// Input is read until this much output waits. Bodies stop at half of it, so a large download
/// never keeps resets, uploads or new requests from being seen.
pub(super) const OUTPUT_LIMIT: usize = 2 * HIGH_WATER;
/// Asking for this much takes the buffer from the pool of large ones, where it will be returned.
const OUTPUT_RESERVE: usize = 4096;
/// How long a client has to stop sending a request that was refused.
const REFUSED_GRACE: Duration = Duration::from_secs(1);
/// How long and how much a client may go on sending a request that succeeded without being read.
/// Some clients insist on finishing then: curl 7.88 hangs if it is reset instead.
const UNREAD_GRACE: Duration = Duration::from_secs(10);
const UNREAD_BYTES: u32 = 256 << 20;
/// How long the first GOAWAY of a drain waits for its round trip.
const DRAIN_GRACE: Duration = Duration::from_secs(1);
/// A client may answer the PING ahead of requests that it had already queued, and send those in a
/// write of their own. Most close the connection themselves when they have their responses.
const QUEUED_GRACE: Duration = Duration::from_millis(100);

pub(super) struct Wire {
    pub(super) engine: Engine,
    /// Frames that the socket has not been given yet.
    pub(super) out: Buffer,
    pub(super) link: Rc<Link>,
    /// The connection's task.
    pub(super) driver: Waker,
    /// Streams that have body bytes and a window of their own, in the order of their turns.
    pub(super) queue: VecDeque<StreamKey>,
    /// When a queued stream last had its turn.
    pub(super) queue_moved_at: Tick,
    /// The tasks that speak on accepted tunnels. One may outlive its stream.
    pub(super) tunnels: Vec<Task<()>>,
    /// Streams whose response has ended before their request, in the order of when they are reset.
    answered: VecDeque<(StreamKey, Tick)>,
    /// When a drain stops waiting for requests that are on their way.
    last_call: Option<Tick>,
}

impl Wire {
    pub(super) fn new(link: Rc<Link>, config: &Config) -> Self {
        let settings = Settings {
            max_concurrent_streams: config.http2.max_concurrent_streams,
            initial_window_size: config.http2.initial_window_size,
            max_frame_size: config.http2.max_frame_size,
            max_header_list_size: config.http2.max_header_list_size,
        };
        let mut out = Buffer::default();
        Self {
            engine: Engine::new(settings, out.reserve(OUTPUT_RESERVE)),
            out,
            link,
            driver: Waker::noop().clone(),
            queue: VecDeque::new(),
            queue_moved_at: Tick::now(),
            tunnels: Vec::new(),
            answered: VecDeque::new(),
            last_call: None,
        }
    }

    /// The engine, and the output that most of its methods take.
    #[inline]
    pub(super) fn parts(&mut self) -> (&mut Engine, &mut Vec<u8>) {
        (&mut self.engine, self.out.reserve(OUTPUT_RESERVE))
    }

    /// A client that does not read its responses is not read either.
    #[inline]
    pub(super) fn may_read(&self) -> bool {
        self.out.len() < OUTPUT_LIMIT
    }

    /// How many body bytes may be written now, by all streams together.
    #[inline]
    pub(super) fn room(&self) -> usize {
        match self.out.len() < HIGH_WATER {
            true => self
                .engine
                .connection_window()
                .min(HIGH_WATER * 3 / 2 - self.out.len()),
            false => 0,
        }
    }

    pub(super) fn reset(&mut self, key: StreamKey, code: ErrorCode) {
        let (engine, out) = self.parts();
        engine.reset(key, code, out);
    }

    pub(super) fn enqueue(&mut self, key: StreamKey) {
        if self.is_mostly_stale(self.queue.len()) {
            self.queue.retain(|&key| self.engine.is_open(key));
        }
        self.queue.push_back(key);
    }

    /// Notes that we are done with a stream, though the client may not be.
    #[inline]
    pub(super) fn retire(&mut self, key: StreamKey, may_finish: bool) {
        if !self.engine.is_open(key) {
            return;
        }
        if may_finish {
            let (engine, out) = self.parts();
            engine.discard_rest(key, UNREAD_BYTES, out);
        }
        if self.is_mostly_stale(self.answered.len()) {
            self.answered.retain(|&(key, _)| self.engine.is_open(key));
        }
        let deadline = Tick::now().after(if may_finish {
            UNREAD_GRACE
        } else {
            REFUSED_GRACE
        });
        let position = self.answered.partition_point(|entry| entry.1 <= deadline);
        self.answered.insert(position, (key, deadline));
    }

    /// Closed streams leave the lists in batches, which keeps both time and memory linear.
    fn is_mostly_stale(&self, len: usize) -> bool {
        len > 2 * self.engine.open_streams()
    }

    pub(super) fn begin_drain(&mut self) {
        if self.last_call.is_none() {
            self.last_call = Some(Tick::now().after(DRAIN_GRACE));
            let (engine, out) = self.parts();
            engine.begin_drain(out);
        }
    }

    /// Ends the graces that have run out.
    #[inline]
    pub(super) fn expire(&mut self) {
        let now = Tick::now();
        while let Some((key, _)) = self.answered.pop_front_if(|(_, deadline)| *deadline <= now) {
            self.reset(key, ErrorCode::NO_ERROR);
        }
        if let Some(deadline) = &mut self.last_call
            && self.engine.is_drain_acknowledged()
        {
            *deadline = now.after(QUEUED_GRACE).min(*deadline);
        }
        if self.last_call.is_some_and(|deadline| deadline <= now) {
            self.last_call = Some(Tick::NEVER);
            let (engine, out) = self.parts();
            engine.refuse_new_streams(out);
        }
    }

    /// When [`Wire::expire`] next has work.
    #[inline]
    pub(super) fn next_expiry(&self) -> Tick {
        let answered = self.answered.front().map_or(Tick::NEVER, |entry| entry.1);
        answered.min(self.last_call.unwrap_or(Tick::NEVER))
    }

    /// No stream may be open.
    pub(super) fn shrink(&mut self) {
        self.engine.shrink();
        (self.queue, self.answered) = Default::default();
        self.tunnels.retain(|tunnel| !tunnel.is_finished());
        self.tunnels.shrink_to_fit();
    }
}
