//! Feeds a request's body to its reader, and opens the stream's window as that reads.

use std::task::Context;

use reactor_protocol::http2::{self, StreamKey};

use super::wire::Wire;
use crate::config::Config;
use crate::http::{Body, Error, Headers, PipeWriter};
use crate::io::Tick;

pub(super) struct Upload {
    pipe: PipeWriter,
    owes_continue: bool,
    /// A tunnel's input is not part of the request, and may take as long as it likes.
    is_tunnel: bool,
    /// When `request_timeout_sec` runs out. Time that the client spends waiting for us is added.
    deadline: Tick,
    held_since: Option<Tick>,
}

/// Whose move it is.
pub(super) enum Progress {
    /// The client's, until this deadline.
    Receiving(Tick),
    /// The reader's, since this moment.
    Held(Tick),
    /// Nobody waits for anybody.
    Unwatched,
}

impl Upload {
    pub(super) fn new(head: &http2::Request, is_tunnel: bool, config: &Config) -> (Self, Body) {
        let (pipe, body) = Body::pipe(head.content_length);
        let upload = Self {
            pipe,
            owes_continue: head.expects_continue,
            is_tunnel,
            deadline: Tick::now().plus_timeout(config.request_timeout_sec),
            held_since: None,
        };
        (upload, body)
    }

    pub(super) fn is_tunnel(&self) -> bool {
        self.is_tunnel
    }

    pub(super) fn push(&mut self, data: &[u8]) {
        // A client that sends has stopped waiting for an invitation.
        self.owes_continue &= data.is_empty();
        self.pipe.push(data);
    }

    pub(super) fn finish(self, trailers: Option<Headers>) {
        self.pipe.finish(trailers);
    }

    pub(super) fn fail(self, error: &Error) {
        self.pipe.fail(error.echo());
    }

    /// Tells the client what the reader has done since the last call. A body that nobody wants
    /// gets no more window while the response is under way.
    pub(super) fn advance(
        &mut self,
        cx: &Context<'_>,
        wire: &mut Wire,
        key: StreamKey,
    ) -> Progress {
        self.pipe.register(cx);
        if self.pipe.is_abandoned() {
            return Progress::Unwatched;
        }
        if self.pipe.is_wanted() {
            self.send_continue(wire, key);
        }
        let consumed = self.pipe.take_consumed();
        if consumed > 0 {
            let (engine, out) = wire.parts();
            engine.release(key, consumed, out);
        }
        if self.is_tunnel {
            return Progress::Unwatched;
        }
        let is_held = self.owes_continue || wire.engine.is_holding_back(key);
        // A reader that has taken something is alive, so its wait starts over.
        if let Some(since) = self.held_since.take_if(|_| consumed > 0 || !is_held) {
            self.deadline = self.deadline.after(Tick::now().since(since));
        }
        match is_held {
            true => Progress::Held(*self.held_since.get_or_insert(Tick::now())),
            false => Progress::Receiving(self.deadline),
        }
    }

    /// No interim response can follow the final one, so a body that is still wanted is invited now.
    pub(super) fn before_response(&mut self, wire: &mut Wire, key: StreamKey) {
        if !self.pipe.is_abandoned() {
            self.send_continue(wire, key);
        }
    }

    /// Clients stop sending when the response ends, so its end waits while the body has a reader.
    pub(super) fn lets_response_end(upload: Option<&Self>) -> bool {
        upload.is_none_or(|upload| upload.is_tunnel || upload.pipe.is_abandoned())
    }

    fn send_continue(&mut self, wire: &mut Wire, key: StreamKey) {
        if std::mem::take(&mut self.owes_continue) {
            let (engine, out) = wire.parts();
            engine.send_head(key, 100, [], false, out);
        }
    }
}
