//! Sends a response body that is large or streamed, taking turns with the other streams.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use reactor_protocol::message::StreamKey;

use super::Transport;
use super::head::{self, Ticket};
use super::upload::Upload;
use super::wire::Wire;
use crate::http::{Body, Headers, Result};
use crate::io::Tick;

/// What a stream sends in one turn while others wait: one full frame.
pub(in crate::connection) const QUANTUM: usize = 16 * 1024;
/// Pieces taken from a body in one go before other tasks have their turn.
const PIECES_PER_POLL: usize = 64;

pub(super) struct Download {
    /// Dropped at its end, since it may hold the request's body.
    body: Option<Body>,
    /// Taken from the body, and not yet sent.
    piece: Bytes,
    trailers: Option<Headers>,
    state: State,
    /// When the piece was taken, or some of it sent.
    moved_at: Tick,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The stream's task has the next move.
    Fetching,
    /// The piece waits for its turn.
    Queued,
    /// The piece waits for the stream's window.
    Shut,
    Ended,
}

impl Download {
    pub(super) fn new(body: Body) -> Self {
        Self {
            body: Some(body),
            piece: Bytes::new(),
            trailers: None,
            state: State::Fetching,
            moved_at: Tick::now(),
        }
    }

    /// Ready once the response has ended.
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire<impl Transport>,
        ticket: &mut Ticket,
        upload: Option<&Upload>,
    ) -> Poll<Result<()>> {
        for _ in 0..PIECES_PER_POLL {
            match self.state {
                State::Fetching => ready!(self.poll_fetch(cx))?,
                State::Queued | State::Shut => return Poll::Pending,
                State::Ended => return Poll::Ready(Ok(())),
            }
            if !self.piece.is_empty() {
                let limit = if wire.queue.is_empty() {
                    wire.transport.room()
                } else {
                    0
                };
                self.send(wire, ticket, upload, limit);
            } else if Upload::lets_response_end(upload) {
                self.end(wire, ticket.key);
            } else {
                return Poll::Pending;
            }
            if self.has_ended() {
                return Poll::Ready(Ok(()));
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Takes the next piece, unless the body is at its end.
    fn poll_fetch(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let Some(body) = &mut self.body else {
            return Poll::Ready(Ok(()));
        };
        let piece = ready!(body.poll_chunk(cx))?;
        // Knowing that a piece is the last saves an empty frame.
        if piece.is_none() || (body.length() == Some(0) && body.poll_chunk(cx)?.is_ready()) {
            self.trailers = body
                .trailers()
                .filter(|trailers| !trailers.is_empty())
                .cloned();
            self.body = None;
        }
        (self.piece, self.moved_at) = (piece.unwrap_or_default(), Tick::now());
        Poll::Ready(Ok(()))
    }

    /// Sends up to `limit` bytes of the piece, and leaves the rest waiting for what it lacks.
    pub(super) fn send(
        &mut self,
        wire: &mut Wire<impl Transport>,
        ticket: &mut Ticket,
        upload: Option<&Upload>,
        limit: usize,
    ) {
        let is_final_piece =
            self.body.is_none() && self.trailers.is_none() && Upload::lets_response_end(upload);
        let len = self.piece.len();
        wire.transport
            .send_piece(ticket.key, &mut self.piece, limit, is_final_piece);
        let sent = len - self.piece.len();
        ticket.record.bytes_sent += sent as u64;
        if sent > 0 {
            self.moved_at = Tick::now();
        }
        self.state = match self.piece.is_empty() {
            true if is_final_piece => State::Ended,
            true => State::Fetching,
            false => State::Shut,
        };
        self.window_opened(wire, ticket.key);
    }

    /// Joins the queue, if the stream's window was all that the piece lacked.
    pub(super) fn window_opened(&mut self, wire: &mut Wire<impl Transport>, key: StreamKey) {
        if self.state == State::Shut && wire.transport.has_window(key) {
            self.state = State::Queued;
            wire.enqueue(key);
        }
    }

    fn end(&mut self, wire: &mut Wire<impl Transport>, key: StreamKey) {
        wire.transport
            .send_end(key, self.trailers.as_ref().map(head::unframed));
        self.state = State::Ended;
    }

    pub(super) fn has_ended(&self) -> bool {
        self.state == State::Ended
    }

    /// Whether only the end of the response is left to send.
    pub(super) fn is_spent(&self) -> bool {
        self.body.is_none() && self.piece.is_empty()
    }

    pub(super) fn wants_piece(&self) -> bool {
        self.state == State::Fetching
    }

    /// Since when the client has kept a piece waiting by opening no window. A socket that is merely
    /// full has a timeout of its own, and a stream in a queue that moves is not stalled.
    pub(super) fn stalled_since<T: Transport>(&self, wire: &Wire<T>) -> Tick {
        match self.state {
            _ if T::TIMES_STALLS => Tick::NEVER,
            State::Shut => self.moved_at,
            State::Queued if !wire.transport.is_starved() => Tick::now(),
            State::Queued => self.moved_at.max(wire.queue_moved_at),
            State::Fetching | State::Ended => Tick::NEVER,
        }
    }
}
