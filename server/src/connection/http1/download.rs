//! Sends a response body that is large or streamed.

use std::io::ErrorKind;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use reactor_protocol::http1::encode;

use super::head;
use super::{Outcome, Step, Wire};
use crate::connection::service::{Record, Service};
use crate::http::{Body, Error, Response};
use crate::io::{COPY_LIMIT, HIGH_WATER, Spliced, Tick};

/// Pieces sent in one go before the other connections have their turn.
const PIECES_PER_POLL: usize = 256;

pub(super) struct Download {
    body: Body,
    /// Taken from the body, and not yet sent.
    piece: Bytes,
    spliced: Option<Spliced>,
    is_chunked: bool,
    is_sized: bool,
    /// Whether the body is a file of just the length that the head has stated.
    is_file: bool,
    is_event_stream: bool,
    /// Since when the body has had nothing for a client that has closed its side.
    quiet_since: Option<Tick>,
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
    pub(super) fn new(
        mut response: Response,
        is_chunked: bool,
        then: Option<Outcome>,
    ) -> Box<Self> {
        let mut body = response.take_body();
        let length = body.length();
        Box::new(Self {
            is_sized: length.is_some(),
            is_file: body
                .as_file()
                .is_some_and(|file| Some(file.remaining()) == length),
            is_event_stream: length.is_none() && response.headers().names_event_stream(),
            quiet_since: None,
            body,
            piece: Bytes::new(),
            spliced: None,
            is_chunked,
            then,
        })
    }

    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire,
        service: &Service,
        record: &mut Record,
    ) -> Step {
        Poll::Ready(
            match ready!(self.poll_body(cx, wire, service, &mut record.bytes_sent)) {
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
        service: &Service,
        sent: &mut u64,
    ) -> Poll<Result<(), Failure>> {
        if self.is_file
            && !wire.connection.link.is_tls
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
            if let Some(spliced) = &mut self.spliced {
                wire.flush();
                *sent += ready!(
                    wire.connection
                        .stream
                        .socket()
                        .poll_send_spliced(cx, spliced)
                )? as u64;
                self.spliced.take_if(|it| it.len() == 0);
                continue;
            }
            if self.piece.is_empty() {
                ready!(wire.poll_room(cx))?;
                if self.is_sized
                    && !wire.connection.link.is_tls
                    && let Some(spliced) = self.body.try_splice()
                {
                    (self.spliced, self.quiet_since) = (Some(spliced), None);
                    continue;
                }
                let Poll::Ready(piece) = self.body.poll_chunk(cx) else {
                    return self.poll_desertion(cx, wire, service).map(Err);
                };
                self.quiet_since = None;
                match piece.map_err(Failure::Body)? {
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

    /// A client that has closed its side has most likely left, but only a write would show that.
    /// So a body that has nothing to write is given `handler_timeout_sec`. An event stream is
    /// given no time: it has no end to wait for, and a close is how its client unsubscribes.
    fn poll_desertion(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire,
        service: &Service,
    ) -> Poll<Failure> {
        if !wire.at_end {
            return Poll::Pending;
        }
        if !self.is_event_stream {
            let since = *self.quiet_since.get_or_insert(Tick::now());
            let deadline = since.plus_timeout(service.config.handler_timeout_sec);
            ready!(wire.timer.poll_until(cx, deadline));
        }
        Poll::Ready(Failure::Body(Error::bad_request("the client has left")))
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
