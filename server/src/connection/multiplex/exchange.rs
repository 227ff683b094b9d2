//! A request and its response, when they take more than one poll.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use reactor_protocol::message::StreamKey;

use super::download::{Download, QUANTUM};
use super::head::Ticket;
use super::upload::{Progress, Upload};
use super::wire::Wire;
use super::{Reset, Transport, tunnel};
use crate::config::Config;
use crate::http::{Body, Error, Headers, Response};
use crate::io::{Tick, Timer};
use crate::router::Reply;
use crate::stats::Limit;

/// Dropping it cancels the handler, fails the request's body and ends the stream's task.
pub(super) struct Exchange {
    state: State,
    /// Present while the request is arriving.
    upload: Option<Upload>,
    /// What the client sends after an extended CONNECT, until the handler has answered that.
    tunnel_input: Option<Body>,
    ticket: Ticket,
    /// Since when the handler has had all that it waits for from the client.
    handling_since: Option<Tick>,
    timer: Timer,
    task: Option<Waker>,
}

pub(super) enum State {
    Handling(Reply),
    Sending(Download),
    Done,
}

impl Exchange {
    pub(super) fn new(
        ticket: Ticket,
        state: State,
        upload: Option<Upload>,
        tunnel_input: Option<Body>,
    ) -> Box<Self> {
        Box::new(Self {
            state,
            upload,
            tunnel_input,
            ticket,
            handling_since: None,
            timer: Timer::default(),
            task: None,
        })
    }

    pub(super) fn key(&self) -> StreamKey {
        self.ticket.key
    }

    /// Names the task to wake when there is something for [`Exchange::poll`] to do.
    pub(super) fn set_task(&mut self, task: &Waker) {
        self.task = Some(task.clone());
    }

    /// Ready once the response has ended or the stream was reset.
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire<impl Transport>,
        config: &Config,
    ) -> Poll<()> {
        loop {
            let response = match (self.poll_upload(cx, wire, config), &self.state) {
                (_, State::Done) => return Poll::Ready(()),
                (Ok(()), State::Handling(_)) => ready!(self.poll_handler(cx, config)),
                (Ok(()), State::Sending(_)) => return self.poll_download(cx, wire, config),
                (Err(error), State::Handling(reply)) => reply.fail(error),
                (Err(_), State::Sending(_)) => {
                    wire.transport.reset(self.key(), Reset::Cancelled);
                    return Poll::Ready(());
                }
            };
            self.respond(response, wire);
        }
    }

    /// Ends an exchange whose response has ended.
    pub(super) fn retire(&self, wire: &mut Wire<impl Transport>) {
        let has_succeeded = self
            .ticket
            .record
            .status
            .is_some_and(|status| status.is_success());
        let is_request = self
            .upload
            .as_ref()
            .is_some_and(|upload| !upload.is_tunnel());
        wire.transport
            .retire(self.key(), has_succeeded && is_request);
    }

    /// Takes a piece of the request's body.
    pub(super) fn receive(&mut self, data: &[u8]) {
        if let Some(upload) = &mut self.upload {
            upload.push(data);
            self.wake();
        }
    }

    pub(super) fn end_request(&mut self, trailers: Option<Headers>) {
        if let Some(upload) = self.upload.take() {
            upload.finish(trailers);
            self.handling_since = None;
            self.wake();
        }
    }

    pub(super) fn window_opened(&mut self, wire: &mut Wire<impl Transport>) {
        if let State::Sending(download) = &mut self.state {
            download.window_opened(wire, self.ticket.key);
        }
    }

    /// Uses the stream's turn to send, and says whether that ended the response.
    pub(super) fn take_turn(&mut self, wire: &mut Wire<impl Transport>) -> bool {
        let State::Sending(download) = &mut self.state else {
            return false;
        };
        let limit = if wire.queue.is_empty() {
            wire.transport.room()
        } else {
            QUANTUM
        };
        download.send(wire, &mut self.ticket, self.upload.as_ref(), limit);
        let has_ended = download.has_ended();
        if download.wants_piece() {
            self.wake();
        }
        has_ended
    }

    /// Fails if the client takes too long over the request.
    fn poll_upload(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire<impl Transport>,
        config: &Config,
    ) -> Result<(), Error> {
        let upload = self.upload.as_mut();
        match upload.map_or(Progress::Unwatched, |upload| {
            upload.advance(cx, wire, self.ticket.key)
        }) {
            Progress::Unwatched => _ = self.handling_since.get_or_insert(Tick::now()),
            Progress::Held(since) => self.handling_since = Some(since),
            Progress::Receiving(deadline) => {
                self.handling_since = None;
                if let Some(upload) = self
                    .upload
                    .take_if(|_| self.timer.poll_until(cx, deadline).is_ready())
                {
                    let error = Error::body_timeout(config);
                    upload.fail(&error);
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    fn poll_handler(&mut self, cx: &mut Context<'_>, config: &Config) -> Poll<Response> {
        let deadline = self.handler_deadline(config);
        let State::Handling(reply) = &mut self.state else {
            return Poll::Pending;
        };
        if let ready @ Poll::Ready(_) = Pin::new(&mut *reply).poll(cx) {
            return ready;
        }
        ready!(self.timer.poll_until(cx, deadline));
        let error = Error::handler_timeout(config.handler_timeout_sec);
        tracing::error!("{} failed: {error}", reply.pattern());
        Poll::Ready(reply.fail(error))
    }

    fn respond(&mut self, mut response: Response, wire: &mut Wire<impl Transport>) {
        // Drops the handler, and with it the request if it still had that.
        self.state = State::Done;
        if let Some(input) = self.tunnel_input.take() {
            response = tunnel::answer(response, input, wire);
        }
        if let Some(upload) = &mut self.upload {
            upload.before_response(wire, self.ticket.key);
        }
        let may_end = Upload::lets_response_end(self.upload.as_ref());
        if let Some(download) = wire.respond(response, &mut self.ticket, may_end) {
            self.state = State::Sending(download);
        }
    }

    fn poll_download(
        &mut self,
        cx: &mut Context<'_>,
        wire: &mut Wire<impl Transport>,
        config: &Config,
    ) -> Poll<()> {
        let reader_deadline = self.handler_deadline(config);
        let State::Sending(download) = &mut self.state else {
            return Poll::Ready(());
        };
        let why = match download.poll(cx, wire, &mut self.ticket, self.upload.as_ref()) {
            Poll::Ready(Ok(())) => return Poll::Ready(()),
            Poll::Ready(Err(error)) if error.status().is_server_error() => {
                tracing::error!("a response was cut short: {error}");
                Reset::Failed
            }
            Poll::Ready(Err(_)) => Reset::Cancelled,
            // Only a stray task can still hold the request's body, and it may not for ever.
            Poll::Pending if download.is_spent() => {
                ready!(self.timer.poll_until(cx, reader_deadline));
                self.upload = None;
                return self.poll_download(cx, wire, config);
            }
            Poll::Pending => {
                let deadline = download
                    .stalled_since(wire)
                    .plus_timeout(config.write_timeout_sec);
                ready!(self.timer.poll_until(cx, deadline));
                Limit::WriteTimeout.count();
                Reset::Cancelled
            }
        };
        wire.transport.reset(self.ticket.key, why);
        Poll::Ready(())
    }

    fn handler_deadline(&self, config: &Config) -> Tick {
        self.handling_since
            .unwrap_or(Tick::NEVER)
            .plus_timeout(config.handler_timeout_sec)
    }

    fn wake(&self) {
        if let Some(task) = &self.task {
            task.wake_by_ref();
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.wake();
    }
}
