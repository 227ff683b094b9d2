//! WINDOW_UPDATE (RFC 9113 §6.9).

use super::{Header, WINDOW_UPDATE, take_array, u31};
use crate::http2::connection::{Outcome, Step};
use crate::http2::settings::MAX_WINDOW;
use crate::http2::stream::{Found, State};
use crate::http2::{Connection, ConnectionError, ErrorCode, Event, StreamError, StreamKey};

impl Connection {
    /// Says that `len` bytes of a request body have been read, so the peer may send as many more.
    /// The peer is told once half a window has gathered.
    pub fn release(&mut self, key: StreamKey, len: usize, out: &mut Vec<u8>) {
        let Some(stream) = self
            .streams
            .get_mut(key)
            .filter(|stream| stream.state == State::Open)
        else {
            return;
        };
        let unread = i64::from(self.stream_receive_window + stream.growth)
            - stream.receive_window
            - i64::from(stream.released);
        stream.released += len.min(unread as usize) as u32;
        if stream.released >= (self.settings.initial_window_size + stream.growth).div_ceil(2) {
            encode(key.id(), stream.released, out);
            stream.receive_window += i64::from(stream.released);
            stream.released = 0;
        }
    }

    /// How many bytes of the stream's request body may be unread.
    pub fn window_size(&self, key: StreamKey) -> usize {
        let growth = self.streams.get(key).map_or(0, |stream| stream.growth);
        (self.settings.initial_window_size + growth) as usize
    }

    /// Lets `len` more bytes of a request body be unread from now on. The connection's window grows
    /// to stay ahead of the stream's.
    pub fn widen(&mut self, key: StreamKey, len: usize, out: &mut Vec<u8>) {
        let Some(stream) = self.streams.get_mut(key) else {
            return;
        };
        let size = self.stream_receive_window + stream.growth;
        let len = len.min((MAX_WINDOW - size) as usize) as u32;
        if len == 0 || stream.state != State::Open {
            return;
        }
        let increment = len + std::mem::take(&mut stream.released);
        stream.growth += len;
        stream.receive_window += i64::from(increment);
        let wanted = (size + len).saturating_mul(2).min(MAX_WINDOW);
        self.full_window = self.full_window.max(wanted);
        self.refill_connection_window(out);
        encode(key.id(), increment, out);
    }

    /// Counts `len` bytes as read without letting the peer send them again, and so undoes that much
    /// of [`Connection::widen`].
    pub fn narrow(&mut self, key: StreamKey, len: usize) {
        if let Some(stream) = self.streams.get_mut(key) {
            let unread = i64::from(self.stream_receive_window + stream.growth)
                - stream.receive_window
                - i64::from(stream.released);
            stream.growth -= len.min(stream.growth as usize).min(unread.max(0) as usize) as u32;
        }
    }

    /// Lets the peer send up to `len` more bytes of a request that has been answered. They are
    /// thrown away. Both windows open at once, since some clients read nothing after the response.
    pub fn discard_rest(&mut self, key: StreamKey, len: u32, out: &mut Vec<u8>) {
        if let Some(stream) = self.streams.get_mut(key)
            && stream.state == State::Answered
        {
            let len = len.min(MAX_WINDOW / 2);
            if self.receive_window < len {
                encode(0, len - self.receive_window, out);
                self.receive_window = len;
            }
            let window = i64::from(len);
            if stream.receive_window < window {
                encode(key.id(), (window - stream.receive_window) as u32, out);
                stream.receive_window = window;
            }
        }
    }

    /// Whether so much of a request body is unread that the peer may be waiting for window. It
    /// never is once everything has been released.
    pub fn is_holding_back(&self, key: StreamKey) -> bool {
        let half = (self.window_size(key) / 2) as i64;
        self.streams
            .get(key)
            .is_some_and(|stream| stream.receive_window <= half)
    }

    pub(in crate::http2) fn handle_window_update(
        &mut self,
        header: Header,
        payload: &mut &[u8],
        out: &mut Vec<u8>,
    ) -> Outcome<'static> {
        if header.len != 4 {
            return Err(ConnectionError::frame_size(
                "WINDOW_UPDATE is not 4 bytes long",
            ));
        }
        let Some(increment) = take_array(payload).map(u31) else {
            return Ok(Step::Incomplete);
        };
        self.budgets.charge_frames(1)?;
        if header.stream_id == 0 {
            widen(&mut self.send_window, increment)
                .map_err(|error| ConnectionError::new(error.code, error.reason))?;
            return Ok(Step::Continue);
        }
        let (key, stream) = match self.streams.find(header.stream_id) {
            Found::Idle => {
                return Err(ConnectionError::protocol(
                    "WINDOW_UPDATE on a stream that was never opened",
                ));
            }
            Found::Live(key) if let Some(stream) = self.streams.get_mut(key) => (key, stream),
            // §5.1: it may have crossed the end of the stream.
            _ => return Ok(Step::Continue),
        };
        let was_shut = stream.send_window <= 0 && stream.state != State::Answered;
        match widen(&mut stream.send_window, increment) {
            Ok(()) if was_shut && stream.send_window > 0 => {
                Ok(Step::Emit(Event::WindowOpened(key)))
            }
            Ok(()) => Ok(Step::Continue),
            Err(error) => self.stream_error(header.stream_id, error, out),
        }
    }
}

fn widen(window: &mut i64, increment: u32) -> Result<(), StreamError> {
    if increment == 0 {
        return Err(StreamError::protocol("WINDOW_UPDATE adds nothing"));
    }
    // §6.9.1
    if *window + i64::from(increment) > MAX_WINDOW.into() {
        return Err(StreamError::new(
            ErrorCode::FLOW_CONTROL_ERROR,
            "WINDOW_UPDATE overflows a window",
        ));
    }
    *window += i64::from(increment);
    Ok(())
}

pub(in crate::http2) fn encode(stream_id: u32, increment: u32, out: &mut Vec<u8>) {
    super::encode(WINDOW_UPDATE, 0, stream_id, &increment.to_be_bytes(), out);
}
