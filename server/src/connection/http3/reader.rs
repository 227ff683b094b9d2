//! Reads request streams, as far as their bodies' readers keep up.

use std::task::Context;

use bytes::Bytes;
use http::Method;
use quinn_proto::{ReadError, RecvStream};
use reactor_protocol::http3::{ConnectionError, Error, ErrorCode, Event, Head, StreamError};
use reactor_protocol::message::{self, StreamKey};

use super::Streams;
use super::table::{Reading, UNREAD_LIMIT, id_of};
use super::transport::Quic;
use crate::connection::multiplex::Incoming;
use crate::connection::service::Service;
use crate::http::Request;
use crate::io::{Buffer, Tick};

/// How much of a request is read after its response has ended.
const MAX_DISCARDED: usize = 256 << 20;

/// What follows the bytes that [`pull`] has taken.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Next {
    NothingYet,
    More,
    End,
    Reset,
}

/// Takes up to `limit` bytes from QUIC, which lets the client send as many more.
pub(super) fn pull(mut stream: RecvStream<'_>, mut limit: usize, into: &mut Vec<Bytes>) -> Next {
    let Ok(mut chunks) = stream.read(true) else {
        return Next::NothingYet;
    };
    loop {
        match chunks.next(limit) {
            Ok(Some(chunk)) if chunk.bytes.is_empty() => return Next::More,
            Ok(Some(chunk)) => {
                limit -= chunk.bytes.len();
                into.push(chunk.bytes);
            }
            Ok(None) => return Next::End,
            Err(ReadError::Blocked) => return Next::NothingYet,
            Err(ReadError::Reset(_)) => return Next::Reset,
        }
    }
}

/// Gives `parse` what was `partial` and then `chunk`, and keeps what it leaves.
#[inline]
pub(super) fn feed<T>(
    partial: &mut Buffer,
    chunk: &[u8],
    parse: impl FnOnce(&mut &[u8]) -> T,
) -> T {
    let is_joined = !partial.is_empty();
    partial.extend(if is_joined { chunk } else { &[] });
    let mut input = if is_joined { &partial[..] } else { chunk };
    let (outcome, left) = (parse(&mut input), input.len());
    match is_joined {
        true => partial.consume(partial.len() - left),
        false => partial.extend(&chunk[chunk.len() - left..]),
    }
    partial.release_if_empty();
    outcome
}

pub(super) fn read(
    streams: &mut Streams,
    key: StreamKey,
    cx: &mut Context<'_>,
    service: &Service,
) -> Result<(), ConnectionError> {
    let quic = &mut streams.wire.transport;
    let Some(stream) = quic
        .table
        .get_mut(key)
        .filter(|it| it.reading() != Reading::Done)
    else {
        return Ok(());
    };
    let (mut chunks, mut partial) = (
        std::mem::take(&mut quic.chunks),
        std::mem::take(&mut stream.partial),
    );
    let limit = (2 * UNREAD_LIMIT).saturating_sub(stream.unread);
    let next = pull(
        quic.session.quic.recv_stream(id_of(key)),
        limit,
        &mut chunks,
    );
    let len = chunks.iter().map(Bytes::len).sum();
    quic.windows.note_read(len);
    if next == Next::Reset && !stream.is_answered {
        return cancelled(streams, key);
    }
    let mut reader = Reader {
        streams,
        key,
        cx,
        service,
    };
    let outcome = (chunks.drain(..))
        .try_for_each(|chunk| feed(&mut partial, &chunk, |input| reader.parse(input)));
    let outcome = outcome.and_then(|()| reader.conclude(next, partial));
    streams.wire.transport.chunks = chunks;
    discard(&mut streams.wire.transport, key, len, next);
    match outcome {
        Ok(()) => Ok(()),
        Err(Error::Stream(error)) => fail(streams, key, error),
        Err(Error::Connection(error)) => Err(error),
    }
}

/// Accounts for what was read, if the stream has been answered.
fn discard(quic: &mut Quic, key: StreamKey, len: usize, next: Next) {
    let Some(stream) = quic.table.get_mut(key) else {
        return;
    };
    let Some((total, allowance)) = &mut stream.discarded else {
        return;
    };
    *total += len;
    allowance.earn(len);
    if stream.outbox.is_empty() && len > 0 {
        stream.moved_at = Tick::now();
    }
    match next {
        Next::End | Next::Reset => quic.table.set_reading(key, Reading::Done),
        _ if *total > MAX_DISCARDED => quic.stop_discarding(key),
        Next::More => quic.table.set_reading(key, Reading::Listed),
        Next::NothingYet => {}
    }
    quic.table.remove_if_done(key);
}

/// Ends a stream for the client's fault.
pub(super) fn fail(
    streams: &mut Streams,
    key: StreamKey,
    error: StreamError,
) -> Result<(), ConnectionError> {
    streams.wire.transport.abort(key, error.code);
    streams.cancel(key, error.reason);
    streams.wire.transport.engine.charge_reset()
}

/// Ends a stream of which the client has given up one direction.
pub(super) fn cancelled(streams: &mut Streams, key: StreamKey) -> Result<(), ConnectionError> {
    let quic = &mut streams.wire.transport;
    // A client that has seen a response's head and wants no more has wasted nothing.
    match quic.table.get(key).is_some_and(|it| it.has_sent_head) {
        true => quic.engine.charge_frames(1)?,
        false => quic.engine.charge_reset()?,
    }
    quic.abort(key, ErrorCode::REQUEST_CANCELLED);
    streams.cancel(key, "the client cancelled it");
    Ok(())
}

/// A handler runs in the middle of this, so the stream may be gone after any step.
struct Reader<'a, 'cx> {
    streams: &'a mut Streams,
    key: StreamKey,
    cx: &'a mut Context<'cx>,
    service: &'a Service,
}

impl Reader<'_, '_> {
    fn parse(&mut self, input: &mut &[u8]) -> Result<(), Error> {
        let mut incoming = Incoming::default();
        while !input.is_empty() {
            let quic = &mut self.streams.wire.transport;
            let Some(stream) = quic.table.get_mut(self.key).filter(|it| it.is_wanted()) else {
                *input = &[];
                break;
            };
            match quic
                .engine
                .handle_request(&mut stream.parser, input, &mut incoming)?
            {
                None => break,
                Some(Event::Head(head)) => stream.head = Some((incoming.take_request(), head)),
                Some(Event::Trailers) => stream.trailers = incoming.take_trailers().map(Box::new),
                Some(Event::Data(data)) => {
                    stream.unread += data.len();
                    self.open(false);
                    self.streams
                        .receive(self.key, data, false, self.cx, self.service);
                }
            }
        }
        Ok(())
    }

    fn conclude(&mut self, next: Next, partial: Buffer) -> Result<(), Error> {
        let (table, key) = (&mut self.streams.wire.transport.table, self.key);
        let Some(stream) = table.get_mut(key).filter(|it| it.is_wanted()) else {
            return Ok(());
        };
        if next != Next::End {
            stream.partial = partial;
            let (is_behind, is_due) = (
                stream.unread >= UNREAD_LIMIT,
                stream.head.as_ref().is_some_and(may_have_body),
            );
            if next == Next::More {
                table.set_reading(
                    key,
                    if is_behind {
                        Reading::Paused
                    } else {
                        Reading::Listed
                    },
                );
            }
            if is_due {
                self.open(false);
            }
            return Ok(());
        }
        stream.parser.handle_end(&partial)?;
        let (trailers, is_opened) = (stream.trailers.take().map(|it| *it), stream.is_opened);
        table.set_reading(key, Reading::Done);
        self.open(trailers.is_none());
        match trailers {
            Some(_) => self
                .streams
                .receive_trailers(key, trailers, self.cx, self.service),
            None if is_opened => self.streams.receive(key, &[], true, self.cx, self.service),
            None => {}
        }
        Ok(())
    }

    /// Passes the request on, unless that has been done.
    fn open(&mut self, is_complete: bool) {
        let table = &mut self.streams.wire.transport.table;
        let Some(stream) = table.get_mut(self.key) else {
            return;
        };
        let Some((request, head)) = stream.head.take() else {
            return;
        };
        stream.is_opened = true;
        stream.is_uploading = !request.0.wants_upgrade && !head.expects_continue;
        table.unopened -= 1;
        let head = message::Request {
            stream: self.key,
            is_complete,
            content_length: head.content_length,
            expects_continue: head.expects_continue && !is_complete,
            is_oversized: head.is_oversized,
        };
        self.streams.open(request, head, self.cx, self.service);
    }
}

/// The end of a plain GET often comes in a packet of its own. Were it not waited for, a proxy would
/// send the request on with a chunked body, and could not repeat it.
fn may_have_body((request, head): &(Request, Head)) -> bool {
    let is_plain =
        matches!(*request.method(), Method::GET | Method::HEAD) && !request.0.wants_upgrade;
    !is_plain
        || head.is_oversized
        || head.expects_continue
        || head.content_length.is_some_and(|it| it > 0)
}
