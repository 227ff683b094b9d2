//! DATA (RFC 9113 §6.1).

use super::{DATA, END_STREAM, Header, SUBSTANTIAL_LEN, take, window_update};
use crate::http2::connection::{Outcome, Reading, Step};
use crate::http2::stream::{Found, State, Stream};
use crate::http2::{Connection, ConnectionError, ErrorCode, Event, StreamError, StreamKey};

/// What is still to come of an accepted frame.
#[derive(Clone, Copy, Debug)]
pub(in crate::http2) struct PartialData {
    key: StreamKey,
    content: u32,
    padding: u32,
    ends_stream: bool,
}

impl Connection {
    /// Judges a frame by its header, so the verdict does not depend on how its bytes arrive.
    pub(in crate::http2) fn handle_data(
        &mut self,
        header: Header,
        payload: &mut &[u8],
        out: &mut Vec<u8>,
    ) -> Outcome<'static> {
        let found = self.streams.find(header.stream_id);
        // §5.1; stream 0 is never opened either.
        if matches!(found, Found::Idle) {
            return Err(ConnectionError::protocol(
                "DATA on a stream that was never opened",
            ));
        }
        let Some((content, padding)) = header.unpad(payload, 0)? else {
            return Ok(Step::Incomplete);
        };
        self.use_connection_window(header.len, out)?;
        self.reading = Reading::Skip(content + padding);
        let ends_stream = header.has(END_STREAM);
        let (key, stream) = match found {
            Found::Live(key) if let Some(stream) = self.streams.get_mut(key) => (key, stream),
            Found::Closed => return self.stream_error(header.stream_id, closed(), out),
            _ => {
                self.budgets
                    .charge_frames((content < SUBSTANTIAL_LEN).into())?;
                return Ok(Step::Continue);
            }
        };
        if let Err(error) = admit(stream, header.len, content, ends_stream) {
            return self.stream_error(header.stream_id, error, out);
        }
        if content > 0 {
            self.budgets.credit_data(0);
        } else if !ends_stream {
            self.budgets.charge_frames(1)?;
        }
        if stream.state == State::Answered {
            if ends_stream {
                self.streams.remove(key);
            }
            return Ok(Step::Continue);
        }
        // The owner never sees the padding, so it cannot release it.
        if !ends_stream {
            self.release(key, (header.len - content) as usize, out);
        }
        self.reading = Reading::Data(PartialData {
            key,
            content,
            padding,
            ends_stream,
        });
        Ok(Step::Continue)
    }

    pub(in crate::http2) fn read_data<'input>(
        &mut self,
        mut partial: PartialData,
        input: &mut &'input [u8],
    ) -> Step<'input> {
        if input.is_empty() && partial.content > 0 {
            return Step::Incomplete;
        }
        let data = take(input, &mut partial.content);
        self.reading = if partial.content > 0 {
            Reading::Data(partial)
        } else {
            Reading::Skip(partial.padding)
        };
        let is_last = partial.ends_stream && partial.content == 0;
        // The owner may have reset or answered the stream since the frame began.
        let is_wanted = self
            .streams
            .get(partial.key)
            .is_some_and(|stream| stream.state == State::Open);
        if is_last {
            self.end_request(partial.key);
        }
        if is_wanted && (is_last || !data.is_empty()) {
            Step::Emit(Event::Data {
                stream: partial.key,
                data,
                is_last,
            })
        } else {
            Step::Continue
        }
    }

    pub(super) fn end_request(&mut self, key: StreamKey) {
        match self.streams.get_mut(key) {
            Some(stream) if stream.state == State::Open => stream.state = State::Received,
            _ => self.streams.remove(key),
        }
    }

    /// §6.9: every frame counts, whatever becomes of it.
    fn use_connection_window(
        &mut self,
        len: u32,
        out: &mut Vec<u8>,
    ) -> Result<(), ConnectionError> {
        let left = self.receive_window.checked_sub(len);
        self.receive_window = left.ok_or(ConnectionError::flow_control(
            "DATA exceeds the connection's window",
        ))?;
        self.refill_connection_window(out);
        Ok(())
    }

    pub(super) fn refill_connection_window(&mut self, out: &mut Vec<u8>) {
        if self.receive_window <= self.full_window / 2 {
            window_update::encode(0, self.full_window - self.receive_window, out);
            self.receive_window = self.full_window;
        }
    }
}

fn admit(
    stream: &mut Stream,
    len: u32,
    content: u32,
    ends_stream: bool,
) -> Result<(), StreamError> {
    if stream.state == State::Received {
        return Err(closed());
    }
    // §6.9.1: an empty frame needs no window.
    if len > 0 && i64::from(len) > stream.receive_window {
        return Err(StreamError::new(
            ErrorCode::FLOW_CONTROL_ERROR,
            "DATA exceeds the stream's window",
        ));
    }
    stream.receive_window -= i64::from(len);
    // §8.1.1
    if let Some(expected) = &mut stream.expected {
        *expected = expected
            .checked_sub(content.into())
            .ok_or(StreamError::protocol(
                "the body is longer than content-length",
            ))?;
    }
    if ends_stream {
        check_complete(stream.expected)
    } else {
        Ok(())
    }
}

/// §8.1.1: a request may only end once its declared length has arrived.
#[inline]
pub(super) fn check_complete(expected: Option<u64>) -> Result<(), StreamError> {
    match expected {
        Some(1..) => Err(StreamError::protocol(
            "the body is shorter than content-length",
        )),
        _ => Ok(()),
    }
}

fn closed() -> StreamError {
    StreamError::new(
        ErrorCode::STREAM_CLOSED,
        "DATA follows the end of its stream",
    )
}

#[inline]
pub(in crate::http2) fn encode(stream_id: u32, payload: &[u8], is_last: bool, out: &mut Vec<u8>) {
    super::encode(
        DATA,
        if is_last { END_STREAM } else { 0 },
        stream_id,
        payload,
        out,
    );
}
