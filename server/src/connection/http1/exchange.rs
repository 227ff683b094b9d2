//! A request and its response, when they take more than one poll.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::thread::LocalKey;

use http::StatusCode;

use super::download::Download;
use super::head::Terms;
use super::upload::{Progress, Upload};
use super::{Outcome, Step, Wire};
use crate::connection::linger;
use crate::connection::service::{Record, Service};
use crate::http::recycle::{Pool, Recycle, Recycled};
use crate::http::{Error, Response};
use crate::io::{HIGH_WATER, Tick};
use crate::router::Reply;

pub(super) struct Exchange {
    state: State,
    /// Present while the request's body is arriving.
    upload: Option<Upload>,
    terms: Terms,
    record: Record,
    /// Since when the handler has had all that it waits for from the client.
    handling_since: Option<Tick>,
    /// Input that was dropped because no further request will be read.
    skipped: usize,
}

enum State {
    Handling(Reply),
    Sending(Box<Download>),
    /// The response is out, and the connection goes on once the request's body is in.
    Responded,
}

impl Exchange {
    pub(super) fn handling(
        reply: Reply,
        upload: Option<Upload>,
        terms: Terms,
        record: Record,
    ) -> Self {
        Self {
            state: State::Handling(reply),
            upload,
            terms,
            record,
            handling_since: Some(Tick::now()),
            skipped: 0,
        }
    }

    pub(super) fn sending(download: Box<Download>, terms: Terms, record: Record) -> Self {
        Self {
            state: State::Sending(download),
            upload: None,
            terms,
            record,
            handling_since: None,
            skipped: 0,
        }
    }

    pub(super) fn park(self) -> Parked {
        let mut parked = Parked(Recycled::default());
        *parked.0 = Some(self);
        parked
    }

    fn poll(&mut self, cx: &mut Context<'_>, wire: &mut Wire, service: &Service) -> Step {
        loop {
            let response = match (self.receive(cx, wire, service), &mut self.state) {
                (Err(None), _) => return Poll::Ready(Some(Outcome::Broken)),
                (Err(Some(error)), State::Handling(reply)) => reply.fail(error),
                (Err(Some(_)), State::Sending(download)) => {
                    return Poll::Ready(Some(download.abort(wire)));
                }
                (_, State::Responded) if self.upload.is_some() => return Poll::Pending,
                (_, State::Responded) => {
                    return Poll::Ready(self.terms.must_close.then_some(Outcome::Linger));
                }
                (Ok(()), State::Handling(_)) => ready!(self.poll_handler(cx, wire, service)),
                (Ok(()), State::Sending(download)) => {
                    match ready!(download.poll(cx, wire, service, &mut self.record)) {
                        None => self.state = State::Responded,
                        Some(outcome) => return Poll::Ready(Some(self.last(outcome))),
                    }
                    continue;
                }
            };
            // Drops the handler, and with it the request if it still had that.
            self.state = State::Responded;
            if let Some(upload) = &mut self.upload {
                let status = response.status();
                self.terms.must_close |= !upload.before_response(wire)
                    || status == StatusCode::PAYLOAD_TOO_LARGE
                    || status == StatusCode::SWITCHING_PROTOCOLS;
            }
            match wire.respond(response, self.terms, &mut self.record) {
                Ok(None) => {}
                Ok(Some(outcome)) => return Poll::Ready(Some(self.last(outcome))),
                Err(download) => self.state = State::Sending(download),
            }
        }
    }

    fn last(&self, outcome: Outcome) -> Outcome {
        match outcome {
            Outcome::Close if self.upload.is_some() || self.terms.must_close => Outcome::Linger,
            outcome => outcome,
        }
    }

    /// Attends to the input. Fails with the answer to a bad body, or with none if the client left.
    fn receive(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire,
        service: &Service,
    ) -> Result<(), Option<Error>> {
        if let Some(upload) = &mut self.upload {
            let progress = upload.advance(cx, wire, service);
            match progress {
                Progress::Receiving(deadline) => {
                    let _ = wire.timer.poll_until(cx, deadline);
                    self.handling_since = None;
                    return Ok(());
                }
                // With the response out, only a stray task can hold the body. It may not for ever.
                Progress::Held(since) => {
                    self.handling_since = Some(since);
                    let deadline = since.plus_timeout(service.config.handler_timeout_sec);
                    let is_responded = matches!(self.state, State::Responded);
                    if !is_responded || wire.timer.poll_until(cx, deadline).is_pending() {
                        return Ok(());
                    }
                }
                _ => self.handling_since = Some(Tick::now()),
            }
            self.upload = None;
            self.terms.must_close |= !matches!(progress, Progress::Complete);
            match progress {
                Progress::Failed(error) => return Err(Some(error)),
                Progress::Broken => return Err(None),
                _ => {}
            }
        }
        // Reading ahead is how a reset is noticed. The end of input is not one: a client may
        // half-close and still wait for its response.
        loop {
            let input = &mut wire.connection.input;
            // A client may not read its response before it has sent a body that nobody wants.
            if self.terms.must_close && self.skipped < linger::MAX_BYTES {
                self.skipped += input.len();
                input.release();
            }
            if input.len() >= HIGH_WATER {
                break;
            }
            match wire.poll_input(cx) {
                Poll::Ready(Ok(true)) => {}
                Poll::Ready(Err(_)) => return Err(None),
                Poll::Ready(Ok(false)) | Poll::Pending => break,
            }
        }
        Ok(())
    }

    fn poll_handler(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire,
        service: &Service,
    ) -> Poll<Response> {
        let State::Handling(reply) = &mut self.state else {
            return Poll::Pending;
        };
        if let ready @ Poll::Ready(_) = Pin::new(&mut *reply).poll(cx) {
            return ready;
        }
        if wire.poll_room(cx).is_ready() {
            wire.write_hints(cx.waker(), self.terms);
        }
        let seconds = service.config.handler_timeout_sec;
        let since = self.handling_since.unwrap_or(Tick::NEVER);
        ready!(wire.timer.poll_until(cx, since.plus_timeout(seconds)));
        let error = Error::handler_timeout(seconds);
        tracing::error!("{} failed: {error}", reply.pattern());
        Poll::Ready(reply.fail(error))
    }
}

/// An exchange in pooled storage, which keeps it out of an idle connection's footprint.
pub(super) struct Parked(Recycled<Option<Exchange>>);

impl Parked {
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire,
        service: &Service,
    ) -> Step {
        match &mut *self.0 {
            Some(exchange) => exchange.poll(cx, wire, service),
            None => Poll::Ready(None),
        }
    }
}

impl Recycle for Option<Exchange> {
    fn pool() -> &'static LocalKey<Pool<Self>> {
        thread_local!(static POOL: Pool<Option<Exchange>> = const { Pool::new(Vec::new()) });
        &POOL
    }

    fn reset(&mut self) -> bool {
        *self = None;
        true
    }
}
