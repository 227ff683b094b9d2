//! Feeds a request's body to its reader as it arrives.

use std::task::{Context, Poll};

use reactor_protocol::http1::{BodyDecoder, BodyEvent, Framing, Kind, encode};

use super::Wire;
use crate::connection::count_received;
use crate::connection::service::Service;
use crate::http::{Allowance, Body, Error, Headers, Pace, PipeWriter};
use crate::io::{COPY_LIMIT, HIGH_WATER, Tick};

/// How much of a body that nobody wants is read to keep the connection usable.
const DISCARD_LIMIT: u64 = HIGH_WATER as u64;

pub(super) struct Upload {
    decoder: BodyDecoder,
    pipe: PipeWriter,
    owes_continue: bool,
    discarded: u64,
    allowance: Allowance,
    held_since: Option<Tick>,
}

pub(super) enum Progress {
    /// Waiting for the client, until this deadline.
    Receiving(Tick),
    /// Waiting for the reader, since this moment.
    Held(Tick),
    Complete,
    /// Nobody wants the rest, and it is too much to skip.
    Abandoned,
    Failed(Error),
    Broken,
}

impl Upload {
    /// `began` is when the request's first byte arrived.
    pub(super) fn new(
        framing: Framing,
        expects_continue: bool,
        began: Tick,
        service: &Service,
    ) -> (Self, Body) {
        let decoder = BodyDecoder::new(Kind::Request, framing, service.max_header_size());
        let (pipe, body) = Body::pipe(decoder.remaining());
        let upload = Self {
            decoder,
            pipe,
            owes_continue: expects_continue,
            discarded: 0,
            allowance: Pace::new(&service.config).start(began),
            held_since: None,
        };
        (upload, body)
    }

    /// Moves what it can. On failure the body's reader is told as well.
    pub(super) fn advance(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire,
        service: &Service,
    ) -> Progress {
        self.pump(cx, wire, service).unwrap_or_else(|error| {
            self.pipe.fail(error.echo());
            Progress::Failed(error)
        })
    }

    fn pump(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire,
        service: &Service,
    ) -> Result<Progress, Error> {
        self.pipe.register(cx);
        loop {
            if self.decode(&mut wire.connection.input)? {
                return Ok(Progress::Complete);
            }
            if self.pipe.is_abandoned() && !self.may_skip_rest() {
                return Ok(Progress::Abandoned);
            }
            if self.pipe.is_wanted() {
                self.send_continue(wire);
            }
            if self.pipe.is_full() {
                return Ok(self.hold());
            }
            if self.pipe.takes_spliced()
                && let Some(due) = self.decoder.remaining()
                && let Some(spliced) = wire.connection.stream.try_splice(due)
            {
                self.decoder.skip(spliced.len() as u64);
                self.note_arrived(spliced.len());
                self.pipe.push_spliced(spliced);
                continue;
            }
            match wire.poll_input(cx) {
                Poll::Ready(Ok(true)) => {}
                Poll::Ready(Ok(false)) => {
                    let cause = "the connection was closed before the request's body was complete";
                    return Err(Error::bad_request(cause));
                }
                Poll::Ready(Err(_)) => return Ok(Progress::Broken),
                Poll::Pending if self.owes_continue => return Ok(self.hold()),
                Poll::Pending => break,
            }
        }
        if let Some(since) = self.held_since.take() {
            self.allowance.extend(Tick::now().since(since));
        }
        match self.allowance.deadline() {
            deadline if Tick::now() < deadline => Ok(Progress::Receiving(deadline)),
            _ => Err(Error::body_timeout(&service.config)),
        }
    }

    /// Decodes all of `input` that belongs to the body, and says whether that was the last of it.
    fn decode(&mut self, input: &mut crate::io::Buffer) -> Result<bool, Error> {
        loop {
            let (used, event) = self.decoder.decode(input).map_err(Error::from_http1)?;
            let is_complete = match event {
                BodyEvent::Incomplete => Some(false),
                // Much content and nothing else: it changes hands without a copy.
                BodyEvent::Data(data) if data.len() == input.len() && used > COPY_LIMIT => {
                    self.note_arrived(used);
                    self.pipe.push_all(input);
                    continue;
                }
                BodyEvent::Data(data) => {
                    self.note_arrived(data.len());
                    self.pipe.push(data);
                    None
                }
                BodyEvent::End(section, fields) => {
                    let trailers = Some(fields).filter(|fields| !fields.is_empty());
                    let trailers = trailers.map(|fields| Headers::from_section(section, fields));
                    self.pipe.finish(trailers);
                    Some(true)
                }
            };
            input.consume(used);
            if let Some(is_complete) = is_complete {
                return Ok(is_complete);
            }
        }
    }

    fn note_arrived(&mut self, len: usize) {
        // The client has stopped waiting for an invitation.
        self.owes_continue = false;
        self.discarded += u64::from(self.pipe.is_abandoned()) * len as u64;
        self.allowance.earn(len);
        count_received(len);
    }

    /// Called before the response's head. Says whether the connection can outlive this request.
    pub(super) fn before_response(&mut self, wire: &mut Wire) -> bool {
        if self.pipe.is_abandoned() {
            return self.may_skip_rest() && self.decoder.remaining().is_some();
        }
        // Someone will still read the body, and no interim response can follow the final one.
        self.send_continue(wire);
        true
    }

    /// A client that was never invited may or may not send its body, so that cannot be skipped.
    fn may_skip_rest(&self) -> bool {
        let rest = self.decoder.remaining().unwrap_or(0);
        !self.owes_continue && self.discarded.saturating_add(rest) <= DISCARD_LIMIT
    }

    fn send_continue(&mut self, wire: &mut Wire) {
        if std::mem::take(&mut self.owes_continue) {
            wire.out.extend(encode::CONTINUE);
        }
    }

    fn hold(&mut self) -> Progress {
        let since = *self.held_since.get_or_insert(Tick::now());
        // A reader that has taken something is alive, so the handler's timeout starts over.
        if self.pipe.take_consumed() > 0 {
            self.allowance.extend(Tick::now().since(since));
            self.held_since = Some(Tick::now());
        }
        Progress::Held(self.held_since.unwrap_or(since))
    }
}
