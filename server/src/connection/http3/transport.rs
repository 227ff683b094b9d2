//! HTTP/3 as the streams' transport: it frames responses and gives them to QUIC.
//!
//! What QUIC has no room for waits in its stream's outbox, and the outboxes take turns. Left to
//! itself, quinn-proto would always offer new room to the stream that had the last.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use http::Version;
use quinn_proto::{SendStream, StreamId};
use reactor_protocol::http3::{Connection as Engine, ErrorCode, encode_data_header, encode_head};
use reactor_protocol::message::StreamKey;

use super::table::{Reading, Table, UNREAD_LIMIT, id_of};
use super::windows::Windows;
use crate::config::Config;
use crate::connection::multiplex::{Reset, Transport};
use crate::http::Pace;
use crate::io::Tick;
use crate::quic::Session;
use crate::stats::Gauge;

/// The most of a body that goes into an outbox at once.
const PIECE: usize = 256 * 1024;
/// Heads and short bodies go ahead of waiting streams, unless none of those has moved for this long.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Quic {
    pub(super) session: Box<Session>,
    pub(super) engine: Engine,
    pub(super) table: Table,
    pub(super) windows: Windows,
    /// Streams whose outbox is not empty, in the order of their turns.
    waiting: VecDeque<StreamKey>,
    /// When one of them last moved, or the first began to wait.
    moved_at: Tick,
    pace: Pace,
    /// Working memory for writing and for reading.
    frames: Vec<u8>,
    pub(super) chunks: Vec<Bytes>,
    pub(super) is_dirty: bool,
    pub(super) is_draining: bool,
}

impl Quic {
    pub(super) fn new(session: Box<Session>, engine: Engine, config: &Config) -> Self {
        Self {
            session,
            engine,
            table: Table::default(),
            windows: Windows::new(config),
            waiting: VecDeque::new(),
            moved_at: Tick::ZERO,
            pace: Pace::new(config),
            frames: Vec::new(),
            chunks: Vec::new(),
            is_dirty: false,
            is_draining: false,
        }
    }

    /// Gives each outbox a turn, and names the streams that can take more of their bodies.
    pub(super) fn flush(&mut self) -> Vec<StreamKey> {
        let (mut emptied, mut index) = (Vec::new(), 0);
        for _ in 0..self.waiting.len() {
            let key = self.waiting[index];
            let Some(stream) = self.table.get_mut(key) else {
                break;
            };
            if !write(
                self.session.quic.send_stream(id_of(key)),
                stream.outbox.make_contiguous(),
            ) {
                index += 1;
                continue;
            }
            (stream.moved_at, self.moved_at) = (Tick::now(), Tick::now());
            stream.outbox.retain(|chunk| !chunk.is_empty());
            self.waiting.remove(index);
            match (stream.outbox.is_empty(), stream.is_answered) {
                (false, _) => self.waiting.push_back(key),
                (true, false) => emptied.push(key),
                (true, true) => self.finish(key),
            }
        }
        emptied
    }

    pub(super) fn waits_for_client(&self) -> bool {
        self.table.unopened + self.table.discarding > 0 || !self.waiting.is_empty()
    }

    pub(super) fn adjust_windows(&mut self) {
        self.windows.adjust(
            &mut self.session.quic,
            self.table.paused,
            !self.waiting.is_empty(),
        );
    }

    /// Ends both directions of a stream.
    pub(super) fn abort(&mut self, key: StreamKey, code: ErrorCode) {
        if self.is_open(key) {
            self.abort_stream(id_of(key), code);
            self.table.remove(key);
            self.waiting.retain(|&it| it != key);
        }
    }

    /// The same for one that is not in the table.
    pub(super) fn abort_stream(&mut self, id: StreamId, code: ErrorCode) {
        let _ = self.session.quic.send_stream(id).reset(code.0.into());
        self.stop(id, code);
        self.is_dirty = true;
    }

    fn stop(&mut self, id: StreamId, code: ErrorCode) {
        let mut stream = self.session.quic.recv_stream(id);
        // quinn-proto would give the client credit for what a reset has discarded a second time.
        if stream.received_reset() == Ok(None) {
            let _ = stream.stop(code.0.into());
        }
    }

    /// Sends what is in `frames` and then `data`, or keeps them for later.
    fn send(&mut self, key: StreamKey, data: Bytes, is_last: bool) {
        let mut chunks = [Bytes::copy_from_slice(&self.frames), data];
        self.frames.clear();
        let Some(stream) = self.table.get_mut(key).filter(|it| !it.is_answered) else {
            return;
        };
        (stream.is_answered, self.is_dirty) = (is_last, true);
        let was_empty = stream.outbox.is_empty();
        if was_empty {
            write(self.session.quic.send_stream(id_of(key)), &mut chunks);
            stream.moved_at = Tick::now();
        }
        chunks
            .into_iter()
            .filter(|it| !it.is_empty())
            .for_each(|it| stream.outbox.push_back(it));
        let (is_empty, is_arriving) = (stream.outbox.is_empty(), stream.reading() != Reading::Done);
        if was_empty && !is_empty {
            if self.waiting.is_empty() {
                self.moved_at = Tick::now();
            }
            self.waiting.push_back(key);
        }
        // RFC 9114 §4.1 lets us stop an upload here, but Chromium 156 then hangs and never shows the
        // response. So the rest is read and thrown away.
        if is_last && is_arriving && stream.is_uploading {
            (stream.discarded, stream.unread) = (Some((0, self.pace.start(Tick::now()))), 0);
            self.table.discarding += 1;
            self.table.set_reading(key, Reading::Listed);
        } else if is_last && is_arriving {
            self.stop_reading(key);
        }
        if is_last && is_empty {
            self.finish(key);
        }
    }

    /// QUIC has all of the response, and sees to the rest.
    fn finish(&mut self, key: StreamKey) {
        let _ = self.session.quic.send_stream(id_of(key)).finish();
        self.table.remove_if_done(key);
    }

    fn stop_reading(&mut self, key: StreamKey) {
        self.stop(id_of(key), ErrorCode::NO_ERROR);
        self.table.set_reading(key, Reading::Done);
    }

    /// Gives up on the rest of an answered request. The connection's end frees a client that hangs.
    pub(super) fn stop_discarding(&mut self, key: StreamKey) {
        self.stop_reading(key);
        self.table.remove_if_done(key);
        self.begin_drain();
    }
}

/// Empties the chunks as far as QUIC takes them, and says whether it took any. It announces new room
/// only after a write that it has refused.
fn write(mut stream: SendStream<'_>, chunks: &mut [Bytes]) -> bool {
    let mut has_moved = false;
    while chunks.iter().any(|it| !it.is_empty()) && stream.write_chunks(chunks).is_ok() {
        has_moved = true;
    }
    has_moved
}

impl Transport for Quic {
    const VERSION: Version = Version::HTTP_3;
    const TIMES_STALLS: bool = true;

    #[inline]
    fn gauge() -> Gauge {
        Gauge::raise(|counters| &counters.h3_streams_active)
    }

    fn is_open(&self, key: StreamKey) -> bool {
        self.table.get(key).is_some()
    }

    fn open_streams(&self) -> usize {
        self.table.len()
    }

    fn find(&self, id: u32) -> Option<StreamKey> {
        self.table.find(id)
    }

    fn send_head<'a>(
        &mut self,
        key: StreamKey,
        status: u16,
        fields: impl Iterator<Item = (&'a [u8], &'a [u8])>,
        whole: Option<&[u8]>,
    ) {
        let Some(stream) = self.table.get_mut(key).filter(|it| !it.has_sent_head) else {
            return;
        };
        match status {
            // Hints are optional, and must not pile up.
            103 if !stream.outbox.is_empty() => return,
            ..200 => {}
            _ => {
                stream.has_sent_head = true;
                self.engine.credit_response();
            }
        }
        encode_head(Some(status), fields, &mut self.frames);
        if let Some(body @ [_, ..]) = whole {
            encode_data_header(body.len(), &mut self.frames);
            self.frames.extend_from_slice(body);
            self.engine.credit_data(body.len());
        }
        if status >= 200 && (self.waiting.is_empty() || Tick::now().since(self.moved_at) < PATIENCE)
        {
            self.session.quic.set_send_window(u64::MAX);
        }
        self.send(key, Bytes::new(), whole.is_some());
        self.session
            .quic
            .set_send_window(self.windows.for_sending());
    }

    fn takes_short(&self, _: StreamKey, _: usize, _: usize) -> bool {
        true
    }

    fn send_piece(&mut self, key: StreamKey, piece: &mut Bytes, limit: usize, is_last: bool) {
        if limit > 0 && self.has_window(key) {
            let data = piece.split_to(piece.len().min(limit));
            encode_data_header(data.len(), &mut self.frames);
            self.engine.credit_data(data.len());
            self.send(key, data, is_last && piece.is_empty());
        }
    }

    fn send_end<'a>(
        &mut self,
        key: StreamKey,
        trailers: Option<impl Iterator<Item = (&'a [u8], &'a [u8])>>,
    ) {
        trailers
            .into_iter()
            .for_each(|it| encode_head(None, it, &mut self.frames));
        self.send(key, Bytes::new(), true);
    }

    fn room(&self) -> usize {
        PIECE
    }

    fn has_window(&self, key: StreamKey) -> bool {
        self.table.get(key).is_some_and(|it| it.outbox.is_empty())
    }

    fn needs_driver(&self) -> bool {
        self.is_dirty || self.table.has_readable()
    }

    fn release(&mut self, key: StreamKey, len: usize, _: usize) {
        let Some(stream) = self.table.get_mut(key) else {
            return;
        };
        stream.unread = stream.unread.saturating_sub(len);
        if stream.reading() == Reading::Paused && stream.unread < UNREAD_LIMIT {
            self.table.set_reading(key, Reading::Listed);
        }
    }

    fn is_holding_back(&self, key: StreamKey) -> bool {
        self.table
            .get(key)
            .is_some_and(|it| it.unread >= UNREAD_LIMIT)
    }

    fn reset(&mut self, key: StreamKey, why: Reset) {
        let code = match why {
            Reset::Refused => ErrorCode::REQUEST_REJECTED,
            Reset::Cancelled => ErrorCode::REQUEST_CANCELLED,
            Reset::Failed => ErrorCode::INTERNAL_ERROR,
        };
        self.abort(key, code);
    }

    /// The end of the response has seen to the rest of the request.
    fn retire(&mut self, _: StreamKey, _: bool) {}

    fn begin_drain(&mut self) {
        (self.is_draining, self.is_dirty) = (true, true);
    }

    fn shrink(&mut self) {
        self.engine.shrink();
        (self.table, self.waiting, self.frames, self.chunks) = Default::default();
    }
}
