//! HTTP/2 as the streams' transport: the engine, and the frames that it has written.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::Version;
use reactor_protocol::http2::{Connection as Engine, ErrorCode, Settings, StreamKey};

use crate::config::Config;
use crate::connection::multiplex::{QUANTUM, Reset, Transport};
use crate::io::{Buffer, HIGH_WATER, Tick};
use crate::stats::Gauge;

/// Input is read until this much output waits. Bodies stop at half of it, so a large download
/// never keeps resets, uploads or new requests from being seen.
const OUTPUT_LIMIT: usize = 2 * HIGH_WATER;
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

pub(super) struct Frames {
    pub(super) engine: Engine,
    /// Frames that the socket has not been given yet.
    pub(super) out: Buffer,
    /// Streams whose response has ended before their request, in the order of when they are reset.
    answered: VecDeque<(StreamKey, Tick)>,
    /// When a drain stops waiting for requests that are on their way.
    last_call: Option<Tick>,
}

impl Frames {
    pub(super) fn new(config: &Config) -> Self {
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

    /// Ends the graces that have run out.
    #[inline]
    pub(super) fn expire(&mut self) {
        let now = Tick::now();
        while let Some((key, _)) = self.answered.pop_front_if(|(_, deadline)| *deadline <= now) {
            let (engine, out) = self.parts();
            engine.reset(key, ErrorCode::NO_ERROR, out);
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

    /// When [`Frames::expire`] next has work.
    #[inline]
    pub(super) fn next_expiry(&self) -> Tick {
        let answered = self.answered.front().map_or(Tick::NEVER, |entry| entry.1);
        answered.min(self.last_call.unwrap_or(Tick::NEVER))
    }
}

impl Transport for Frames {
    const VERSION: Version = Version::HTTP_2;
    const TIMES_STALLS: bool = false;

    #[inline]
    fn gauge() -> Gauge {
        Gauge::raise(|counters| &counters.h2_streams_active)
    }

    fn is_open(&self, key: StreamKey) -> bool {
        self.engine.is_open(key)
    }

    fn open_streams(&self) -> usize {
        self.engine.open_streams()
    }

    fn find(&self, id: u32) -> Option<StreamKey> {
        self.engine.stream(id)
    }

    #[inline]
    fn send_head<'a>(
        &mut self,
        key: StreamKey,
        status: u16,
        fields: impl Iterator<Item = (&'a [u8], &'a [u8])>,
        whole: Option<&[u8]>,
    ) {
        let (engine, out) = self.parts();
        engine.send_head(
            key,
            status,
            fields,
            whole.is_some_and(<[u8]>::is_empty),
            out,
        );
        if let Some(body @ [_, ..]) = whole {
            let (engine, out) = self.parts();
            engine.send_data(key, body, true, out);
        }
    }

    #[inline]
    fn takes_short(&self, key: StreamKey, len: usize, reserved: usize) -> bool {
        len <= self.engine.stream_window(key)
            && len + reserved <= self.engine.connection_window()
            && self.may_read()
    }

    fn send_piece(&mut self, key: StreamKey, piece: &mut Bytes, limit: usize, is_last: bool) {
        let data = &piece[..piece.len().min(limit)];
        if data.len() >= QUANTUM {
            // Growing step by step would copy it again and again.
            self.out
                .reserve(OUTPUT_LIMIT.saturating_sub(self.out.len()));
        }
        let (engine, out) = self.parts();
        let sent = engine.send_data(key, data, is_last && data.len() == piece.len(), out);
        piece.advance(sent);
    }

    fn send_end<'a>(
        &mut self,
        key: StreamKey,
        trailers: Option<impl Iterator<Item = (&'a [u8], &'a [u8])>>,
    ) {
        let (engine, out) = self.parts();
        match trailers {
            Some(trailers) => engine.send_trailers(key, trailers, out),
            None => _ = engine.send_data(key, &[], true, out),
        }
    }

    #[inline]
    fn room(&self) -> usize {
        match self.out.len() < HIGH_WATER {
            true => self
                .engine
                .connection_window()
                .min(HIGH_WATER * 3 / 2 - self.out.len()),
            false => 0,
        }
    }

    fn has_window(&self, key: StreamKey) -> bool {
        self.engine.stream_window(key) > 0
    }

    fn is_starved(&self) -> bool {
        self.engine.connection_window() == 0
    }

    fn needs_driver(&self) -> bool {
        !self.out.is_empty()
    }

    fn release(&mut self, key: StreamKey, len: usize, yielded: usize) {
        let (engine, out) = self.parts();
        engine.narrow(key, yielded);
        engine.release(key, len - yielded, out);
    }

    fn is_holding_back(&self, key: StreamKey) -> bool {
        self.engine.is_holding_back(key)
    }

    fn window_size(&self, key: StreamKey) -> Option<usize> {
        Some(self.engine.window_size(key))
    }

    fn widen(&mut self, key: StreamKey, len: usize) {
        let (engine, out) = self.parts();
        engine.widen(key, len, out);
    }

    fn reset(&mut self, key: StreamKey, why: Reset) {
        let code = match why {
            Reset::Refused => ErrorCode::REFUSED_STREAM,
            Reset::Cancelled => ErrorCode::CANCEL,
            Reset::Failed => ErrorCode::INTERNAL_ERROR,
        };
        let (engine, out) = self.parts();
        engine.reset(key, code, out);
    }

    #[inline]
    fn retire(&mut self, key: StreamKey, may_finish: bool) {
        if !self.engine.is_open(key) {
            return;
        }
        if may_finish {
            let (engine, out) = self.parts();
            engine.discard_rest(key, UNREAD_BYTES, out);
        }
        // Closed streams leave in batches, which keeps both time and memory linear.
        if self.answered.len() > 2 * self.engine.open_streams() {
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

    fn begin_drain(&mut self) {
        if self.last_call.is_none() {
            self.last_call = Some(Tick::now().after(DRAIN_GRACE));
            let (engine, out) = self.parts();
            engine.begin_drain(out);
        }
    }

    fn shrink(&mut self) {
        self.engine.shrink();
        self.answered = VecDeque::new();
    }
}
