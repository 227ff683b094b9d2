//! RST_STREAM (RFC 9113 §6.4).

use super::{Header, RST_STREAM, take_array};
use crate::http2::connection::{Outcome, Step};
use crate::http2::stream::{Found, State};
use crate::http2::{Connection, ConnectionError, ErrorCode, Event, StreamError, StreamKey};

impl Connection {
    /// Ends a stream at once. Frames of it that are still on their way will be ignored.
    pub fn reset(&mut self, key: StreamKey, code: ErrorCode, out: &mut Vec<u8>) {
        if self.is_open(key) {
            self.streams.remove(key);
            self.send_reset(key.id(), code, out);
        }
    }

    pub(in crate::http2) fn handle_rst_stream(
        &mut self,
        header: Header,
        payload: &mut &[u8],
    ) -> Outcome<'static> {
        if header.len != 4 {
            return Err(ConnectionError::frame_size(
                "RST_STREAM is not 4 bytes long",
            ));
        }
        let Some(code) = take_array(payload) else {
            return Ok(Step::Incomplete);
        };
        let key = match self.streams.find(header.stream_id) {
            Found::Idle => {
                return Err(ConnectionError::protocol(
                    "RST_STREAM on a stream that was never opened",
                ));
            }
            Found::Live(key) => Some(key),
            Found::Closed | Found::Abandoned => None,
        };
        // A client that has seen a response's head and wants no more has wasted nothing.
        let is_unanswered = key
            .and_then(|key| self.streams.get(key))
            .is_some_and(|stream| !stream.has_sent_head);
        if is_unanswered || header.stream_id > self.highest_id_before_read {
            self.budgets.charge_reset()?;
        } else {
            self.budgets.charge_frames(1)?;
        }
        let error = StreamError::new(
            ErrorCode(u32::from_be_bytes(code)),
            "the client reset the stream",
        );
        Ok(key
            .and_then(|key| self.abort(key, error))
            .map_or(Step::Continue, Step::Emit))
    }

    /// §5.4.2: answers a fault that concerns one stream.
    #[cold]
    pub(super) fn stream_error(
        &mut self,
        id: u32,
        error: StreamError,
        out: &mut Vec<u8>,
    ) -> Outcome<'static> {
        self.budgets.charge_reset()?;
        let event = match self.streams.find(id) {
            // §6.4: an idle stream cannot be reset.
            Found::Idle => return Err(ConnectionError::new(error.code, error.reason)),
            Found::Live(key) => self.abort(key, error),
            Found::Closed | Found::Abandoned => None,
        };
        self.send_reset(id, error.code, out);
        Ok(Step::Emit(event.unwrap_or(Event::Rejected(error))))
    }

    /// Removes a stream, with an event if the owner is still working on it.
    fn abort(&mut self, key: StreamKey, error: StreamError) -> Option<Event<'static>> {
        let is_answered = self.streams.get(key)?.state == State::Answered;
        self.streams.remove(key);
        (!is_answered).then_some(Event::Reset(key, error))
    }

    fn send_reset(&mut self, id: u32, code: ErrorCode, out: &mut Vec<u8>) {
        self.streams.remember_reset(id);
        super::encode(RST_STREAM, 0, id, &code.0.to_be_bytes(), out);
    }
}
