//! Sends a request's body.

use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::Method;
use reactor_protocol::http1::encode;

use super::{Error, ErrorKind, trailers};
use crate::http::Body;
use crate::io::{Buffer, COPY_LIMIT, Duplex, HIGH_WATER, Spliced, Stream};

/// Pieces sent in one go before the other connections have their turn.
const PIECES_PER_POLL: usize = 64;

#[derive(Default)]
pub(crate) struct Upload {
    body: Body,
    length: Option<u64>,
    state: State,
    /// How much has been sent of a body in memory. It stays whole, so that it can be sent again.
    offset: usize,
    /// Taken from a streamed body, and not yet sent.
    piece: Bytes,
    spliced: Option<Spliced>,
    /// Whether anything has been taken from a streamed body.
    is_spent: bool,
    /// Why the body could not be read.
    failure: Option<crate::http::Error>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum State {
    /// The connection is what holds it up.
    Sending,
    /// The body has nothing more for now.
    Starved,
    /// All of it has been queued.
    #[default]
    Done,
    /// The server takes no more. It may have answered all the same.
    Refused,
}

impl Upload {
    #[inline]
    pub(crate) fn new(body: Body) -> Self {
        Self {
            length: body.length(),
            body,
            ..Self::default()
        }
    }

    /// Whether it can be sent from its beginning.
    #[inline]
    pub(crate) fn is_intact(&self) -> bool {
        !self.is_spent
    }

    /// Whether it is waiting for more of the body.
    pub(crate) fn is_starved(&self) -> bool {
        self.state == State::Starved
    }

    /// The body's own error, after an exchange has failed with [`ErrorKind::Request`].
    pub(crate) fn take_failure(&mut self) -> Option<crate::http::Error> {
        self.failure.take()
    }

    /// Whether it will still be intact after it has been sent.
    #[inline]
    pub(super) fn is_repeatable(&self) -> bool {
        self.length == Some(0) || self.body.as_bytes().is_some()
    }

    #[inline]
    pub(super) fn state(&self) -> State {
        self.state
    }

    /// Ends the head in `out` with the field that frames the body, and adds a short body.
    #[inline]
    pub(super) fn begin(&mut self, method: &Method, out: &mut Buffer) {
        let head = out.writer();
        match self.length {
            // RFC 9110 §8.6: only where content has a meaning is its absence stated.
            Some(0) if !matches!(*method, Method::POST | Method::PUT | Method::PATCH) => {}
            Some(length) => encode::content_length(head, length),
            None => encode::field(head, b"Transfer-Encoding", b"chunked"),
        }
        head.extend_from_slice(encode::CRLF);
        (self.state, self.offset) = (State::Sending, 0);
        let short = self.body.as_bytes().filter(|all| all.len() <= HIGH_WATER);
        if short.is_some() || self.length == Some(0) {
            out.extend(short.unwrap_or_default());
            self.state = State::Done;
        }
    }

    /// Sends what it can, and says whether the wait for the server starts anew.
    #[inline]
    pub(super) fn advance(&mut self, cx: &mut Context<'_>, to: &mut Stream) -> Result<bool, Error> {
        if matches!(self.state, State::Done | State::Refused) {
            return Ok(false);
        }
        let mut moved = self.state == State::Starved;
        for _ in 0..PIECES_PER_POLL {
            self.state = match self.poll_direct(cx, to) {
                Poll::Ready(Ok(true)) => State::Sending,
                Poll::Ready(Ok(false)) => self.send_piece(cx, to)?,
                Poll::Ready(Err(_)) => State::Refused,
                Poll::Pending => {
                    self.state = State::Sending;
                    return Ok(moved);
                }
            };
            moved = true;
            if self.state != State::Sending {
                return Ok(true);
            }
        }
        cx.waker().wake_by_ref();
        Ok(true)
    }

    /// Sends some of a large piece without copying it, and says whether there was one. If not, there
    /// is room in the queue.
    fn poll_direct(
        &mut self,
        cx: &mut Context<'_>,
        to: &mut Stream,
    ) -> Poll<std::io::Result<bool>> {
        ready!(to.poll_writable(cx))?;
        if self.spliced.is_none()
            && self.piece.is_empty()
            && self.length.is_some()
            && to.tls().is_none()
        {
            self.spliced = self.body.try_splice();
        }
        if let Some(spliced) = &mut self.spliced {
            self.is_spent = true;
            ready!(to.socket().poll_send_spliced(cx, spliced))?;
            self.spliced.take_if(|it| it.len() == 0);
        } else if self.is_large() {
            let count = ready!(to.poll_send_slice(cx, &self.piece))?;
            self.piece.advance(count);
        } else {
            return Poll::Ready(Ok(false));
        }
        Poll::Ready(Ok(true))
    }

    fn is_large(&self) -> bool {
        self.length.is_some() && self.piece.len() > COPY_LIMIT
    }

    fn send_piece(&mut self, cx: &mut Context<'_>, to: &mut Stream) -> Result<State, Error> {
        let mut out = Buffer::default();
        let state = match self.body.as_bytes() {
            Some(all) => {
                let end = all.len().min(self.offset + HIGH_WATER);
                out.extend(&all[std::mem::replace(&mut self.offset, end)..end]);
                match end == all.len() {
                    true => State::Done,
                    false => State::Sending,
                }
            }
            None => self.write_streamed(cx, &mut out)?,
        };
        to.send(&mut out);
        Ok(state)
    }

    fn write_streamed(&mut self, cx: &mut Context<'_>, out: &mut Buffer) -> Result<State, Error> {
        if self.piece.is_empty() {
            match self.body.poll_chunk(cx) {
                Poll::Pending => return Ok(State::Starved),
                Poll::Ready(Ok(Some(piece))) => (self.piece, self.is_spent) = (piece, true),
                Poll::Ready(Ok(None)) => {
                    self.write_end(out);
                    return Ok(State::Done);
                }
                Poll::Ready(Err(failure)) => {
                    let message = format!("the request's body failed: {failure}");
                    self.failure = Some(failure);
                    return Err(Error::new(ErrorKind::Request, message));
                }
            }
        }
        if self.is_large() {
            return Ok(State::Sending);
        }
        let data = &self.piece[..self.piece.len().min(HIGH_WATER)];
        match self.length {
            Some(_) => out.extend(data),
            None => encode::chunk(out.reserve(data.len() + 16), data),
        }
        self.piece.advance(data.len());
        Ok(State::Sending)
    }

    fn write_end(&self, out: &mut Buffer) {
        if self.length.is_some() {
            return;
        }
        let out = out.writer();
        out.extend_from_slice(encode::LAST_CHUNK);
        for (name, value) in self.body.trailers().iter().flat_map(|all| all.iter()) {
            if trailers::may_pass(name.as_bytes()) {
                encode::field(out, name.as_bytes(), value);
            }
        }
        out.extend_from_slice(encode::CRLF);
    }
}
