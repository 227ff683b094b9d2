//! Sends a response body that is large or streamed.

use std::io::ErrorKind;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use reactor_protocol::http1::encode;

use super::head::{self, COPY_LIMIT};
use super::{Outcome, Step, Wire};
use crate::connection::service::Record;
use crate::http::{Body, Error};
use crate::io::HIGH_WATER;

/// Pieces sent in one go before the other connections have their turn.
const PIECES_PER_POLL: usize = 256;

pub(super) struct Download {
    body: Body,
    /// Taken from the body, and not yet sent.
    piece: Bytes,
    is_chunked: bool,
    is_sized: bool,
    then: Option<Outcome>,
}

enum Failure {
    Socket,
    Body(Error),
}

impl From<std::io::Error> for Failure {
    fn from(_: std::io::Error) -> Self {
        Self::Socket
    }
}

impl Download {
    pub(super) fn new(body: Body, is_chunked: bool, then: Option<Outcome>) -> Box<Self> {
        Box::new(Self {
            is_sized: body.length().is_some(),
            body,
            piece: Bytes::new(),
            is_chunked,
            then,
        })
    }

    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire,
        record: &mut Record,
    ) -> Step {
        Poll::Ready(
            match ready!(self.poll_body(cx, wire, &mut record.bytes_sent)) {
                Ok(()) => self.then.take(),
                Err(Failure::Socket) => Some(Outcome::Broken),
                Err(Failure::Body(error)) => {
                    if error.status().is_server_error() {
                        tracing::error!("a response was cut short: {error}");
                    }
                    Some(self.abort(wire))
                }
            },
        )
    }

    /// Ends the response so that the client can tell that it is incomplete.
    pub(super) fn abort(&self, wire: &Wire) -> Outcome {
        if self.is_sized || self.is_chunked {
            return Outcome::Linger;
        }
        wire.connection.stream.socket().reset_on_close();
        Outcome::Broken
    }

    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire,
        sent: &mut u64,
    ) -> Poll<Result<(), Failure>> {
        if !wire.connection.link.is_tls
            && let Some(file) = self.body.as_file()
        {
            wire.flush();
            while file.remaining() > 0 {
                let count = ready!(wire.connection.stream.poll_send_file(cx, file));
                *sent += count.map_err(file_failure)? as u64;
            }
            return Poll::Ready(Ok(()));
        }
        for _ in 0..PIECES_PER_POLL {
            if self.piece.is_empty() {
                ready!(wire.poll_room(cx))?;
                match ready!(self.body.poll_chunk(cx)).map_err(Failure::Body)? {
                    Some(piece) => self.piece = piece,
                    None => {
                        self.write_end(wire);
                        return Poll::Ready(Ok(()));
                    }
                }
            }
            let count = ready!(self.poll_piece(cx, wire))?;
            self.piece.advance(count);
            *sent += count as u64;
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Sends some of the piece, and says how much.
    fn poll_piece(&self, cx: &mut Context<'_>, wire: &mut Wire) -> Poll<std::io::Result<usize>> {
        if !self.is_chunked && self.piece.len() > COPY_LIMIT {
            wire.flush();
            return wire.connection.stream.poll_send_slice(cx, &self.piece);
        }
        ready!(wire.poll_room(cx))?;
        let data = &self.piece[..self.piece.len().min(HIGH_WATER)];
        match self.is_chunked {
            true => encode::chunk(wire.out.reserve(data.len() + 16), data),
            false => wire.out.extend(data),
        }
        Poll::Ready(Ok(data.len()))
    }

    fn write_end(&self, wire: &mut Wire) {
        if self.is_chunked {
            let out = wire.out.writer();
            out.extend_from_slice(encode::LAST_CHUNK);
            if let Some(trailers) = self.body.trailers() {
                head::write_fields(out, trailers);
            }
            out.extend_from_slice(encode::CRLF);
        }
    }
}

/// One system call reads the file and writes the socket, so the error tells which failed.
fn file_failure(error: std::io::Error) -> Failure {
    match error.kind() {
        ErrorKind::BrokenPipe | ErrorKind::ConnectionReset | ErrorKind::TimedOut => Failure::Socket,
        _ => Failure::Body(error.into()),
    }
}
