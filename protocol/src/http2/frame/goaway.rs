//! GOAWAY (RFC 9113 §6.8).

use super::{GOAWAY, Header, PING, header_bytes};
use crate::http2::connection::{Outcome, Reading};
use crate::http2::{Connection, ConnectionError, ErrorCode};

/// The answer to this PING shows that the peer has seen the first GOAWAY.
pub(super) const DRAIN_PING: [u8; 8] = *b"draining";

const FIXED_LEN: usize = 8;
const ANY_STREAM: u32 = (1 << 31) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::http2) enum Shutdown {
    Serving,
    /// The peer was told to open no more streams. Those on their way are still taken.
    Announced,
    /// The peer has seen that. Requests that it had queued may still follow its answer.
    Acknowledged,
    /// The peer was told which stream is the last.
    Final,
}

impl Connection {
    /// Begins a shutdown that loses no request. Call
    /// [`refuse_new_streams`](Self::refuse_new_streams) a little after
    /// [`is_drain_acknowledged`](Self::is_drain_acknowledged), or if that takes too long.
    pub fn begin_drain(&mut self, out: &mut Vec<u8>) {
        if self.shutdown == Shutdown::Serving {
            self.shutdown = Shutdown::Announced;
            encode(ANY_STREAM, ErrorCode::NO_ERROR, "", out);
            super::encode(PING, 0, 0, &DRAIN_PING, out);
        }
    }

    /// Whether the peer has seen the start of the drain, and has not been told the last stream yet.
    pub fn is_drain_acknowledged(&self) -> bool {
        self.shutdown == Shutdown::Acknowledged
    }

    /// Names the last stream that will be served. Open streams go on.
    pub fn refuse_new_streams(&mut self, out: &mut Vec<u8>) {
        if self.shutdown != Shutdown::Final {
            self.shutdown = Shutdown::Final;
            encode(self.streams.cut_off(), ErrorCode::NO_ERROR, "", out);
        }
    }

    /// Whether no stream is open and none will be.
    pub fn is_drained(&self) -> bool {
        self.shutdown == Shutdown::Final && self.streams.len() == 0
    }

    /// Ends the connection at once, telling the peer why.
    #[cold]
    pub fn close(&mut self, code: ErrorCode, reason: &'static str, out: &mut Vec<u8>) {
        if !matches!(self.reading, Reading::Failed(_)) {
            self.reading = Reading::Failed(ConnectionError::new(code, reason));
            self.shutdown = Shutdown::Final;
            encode(self.streams.cut_off(), code, reason, out);
        }
    }

    /// A client's GOAWAY only concerns pushed streams, and there are none. Its own streams go on,
    /// and it closes the connection when it is done.
    pub(in crate::http2) fn handle_goaway(&mut self, header: Header) -> Outcome<'static> {
        if header.stream_id != 0 {
            return Err(ConnectionError::protocol("GOAWAY on a stream"));
        }
        if (header.len as usize) < FIXED_LEN {
            return Err(ConnectionError::frame_size(
                "GOAWAY is shorter than 8 bytes",
            ));
        }
        self.ignore_frame(header)
    }
}

fn encode(last_stream_id: u32, code: ErrorCode, reason: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(&header_bytes(FIXED_LEN + reason.len(), GOAWAY, 0, 0));
    out.extend_from_slice(&last_stream_id.to_be_bytes());
    out.extend_from_slice(&code.0.to_be_bytes());
    out.extend_from_slice(reason.as_bytes());
}
