//! Sending responses (RFC 9113 §8.1).

use super::settings::MIN_FRAME_SIZE;
use super::stream::State;
use super::{Connection, StreamKey, frame};

impl Connection {
    /// Sends a response's head, or an informational one if `status` is below 200.
    #[inline(always)]
    pub fn send_head<'a>(
        &mut self,
        key: StreamKey,
        status: u16,
        fields: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
        is_last: bool,
        out: &mut Vec<u8>,
    ) {
        let Some(stream) = self
            .streams
            .get_mut(key)
            .filter(|stream| !stream.has_sent_head)
        else {
            return;
        };
        let is_final = status >= 200;
        if is_final {
            stream.has_sent_head = true;
            self.budgets.credit_response();
        }
        let is_last = is_last && is_final;
        frame::headers::encode(key.id(), is_last, out, |out| {
            self.encoder.encode(Some(status), fields, out)
        });
        if is_last {
            self.end_response(key);
        }
    }

    /// Sends as much of `data` as the windows allow, and returns how much that is. The response
    /// ends if `is_last` is set and all of `data` went. Ending with no data needs no window.
    #[inline]
    pub fn send_data(
        &mut self,
        key: StreamKey,
        data: &[u8],
        is_last: bool,
        out: &mut Vec<u8>,
    ) -> usize {
        if !self.is_sending_body(key) {
            return 0;
        }
        let len = data
            .len()
            .min(self.stream_window(key))
            .min(self.connection_window());
        let is_last = is_last && len == data.len();
        if len == 0 && !is_last {
            return 0;
        }
        let mut rest = &data[..len];
        loop {
            let (payload, after) = rest.split_at(rest.len().min(MIN_FRAME_SIZE as usize));
            frame::data::encode(key.id(), payload, is_last && after.is_empty(), out);
            self.budgets.credit_data(payload.len());
            rest = after;
            if rest.is_empty() {
                break;
            }
        }
        self.send_window -= len as i64;
        if let Some(stream) = self.streams.get_mut(key) {
            stream.send_window -= len as i64;
        }
        if is_last {
            self.end_response(key);
        }
        len
    }

    /// Ends a response with trailers.
    pub fn send_trailers<'a>(
        &mut self,
        key: StreamKey,
        fields: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
        out: &mut Vec<u8>,
    ) {
        if self.is_sending_body(key) {
            frame::headers::encode(key.id(), true, out, |out| {
                self.encoder.encode(None, fields, out)
            });
            self.end_response(key);
        }
    }

    /// How many body bytes the peer allows on this stream, leaving the connection's window aside.
    #[inline]
    pub fn stream_window(&self, key: StreamKey) -> usize {
        self.streams
            .get(key)
            .map_or(0, |stream| stream.send_window.max(0) as usize)
    }

    /// How many body bytes the peer allows on all streams together.
    #[inline]
    pub fn connection_window(&self) -> usize {
        self.send_window as usize
    }

    /// Whether the stream is not closed yet. After its response it stays open, with no further
    /// events, until the request ends or the owner calls [`reset`](Self::reset).
    #[inline]
    pub fn is_open(&self, key: StreamKey) -> bool {
        self.streams.get(key).is_some()
    }

    #[inline]
    fn is_sending_body(&self, key: StreamKey) -> bool {
        self.streams
            .get(key)
            .is_some_and(|stream| stream.has_sent_head && stream.state != State::Answered)
    }

    /// §8.1 allows a reset here if the request is still arriving, but some clients lose a response
    /// that one follows closely. So when to give up on the request is left to the owner.
    #[inline]
    fn end_response(&mut self, key: StreamKey) {
        match self.streams.get_mut(key) {
            Some(stream) if stream.state == State::Open => stream.state = State::Answered,
            _ => self.streams.remove(key),
        }
    }
}
