//! Feeds a request's body to its reader, and opens the stream's window as that reads.

use std::task::Context;
use std::time::Duration;

use reactor_protocol::message::{self, StreamKey};

use super::Transport;
use super::wire::Wire;
use crate::config::Config;
use crate::http::{Allowance, Body, Error, Headers, Pace, PipeWriter};
use crate::io::Tick;

/// A window grows this many times over in a round trip, so that it stays ahead of TCP's own.
const GROWTH: usize = 8;
/// Enough for a gigabit a second at 60 ms, though up to half of it waits to be announced.
const MAX_WINDOW: usize = 16 << 20;
/// A client that takes longer over half a window is not held back by it.
const ROUND: Duration = Duration::from_secs(1);

pub(super) struct Upload {
    pipe: PipeWriter,
    owes_continue: bool,
    /// A tunnel's input is not part of the request, and may take as long as it likes.
    is_tunnel: bool,
    allowance: Allowance,
    held_since: Option<Tick>,
    /// What the reader has caught up with since `round_began`.
    round_bytes: usize,
    round_began: Tick,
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
    pub(super) fn new(head: &message::Request, is_tunnel: bool, config: &Config) -> (Self, Body) {
        let (pipe, body) = Body::pipe(head.content_length);
        let upload = Self {
            pipe,
            owes_continue: head.expects_continue,
            is_tunnel,
            allowance: Pace::new(config).start(Tick::now()),
            held_since: None,
            round_bytes: 0,
            round_began: Tick::now(),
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
        self.allowance.earn(data.len());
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
        wire: &mut Wire<impl Transport>,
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
            wire.transport
                .release(key, consumed, self.pipe.unreserve(consumed));
        }
        if self.is_tunnel {
            return Progress::Unwatched;
        }
        self.grow_window(wire, key);
        let is_held = self.owes_continue || wire.transport.is_holding_back(key);
        // A reader that has taken something is alive, so its wait starts over.
        if let Some(since) = self.held_since.take_if(|_| consumed > 0 || !is_held) {
            self.allowance.extend(Tick::now().since(since));
        }
        match is_held {
            true => Progress::Held(*self.held_since.get_or_insert(Tick::now())),
            false => Progress::Receiving(self.allowance.deadline()),
        }
    }

    /// Widens the window if it, and not the reader or the client, sets the pace.
    fn grow_window(&mut self, wire: &mut Wire<impl Transport>, key: StreamKey) {
        let Some(window) = wire.transport.window_size(key) else {
            return;
        };
        self.round_bytes += self.pipe.take_caught_up();
        if self.round_bytes < window / 2 {
            return;
        }
        if Tick::now().since(self.round_began) <= ROUND {
            let wanted = (window * GROWTH).min(MAX_WINDOW);
            let granted = self.pipe.reserve(window, wanted);
            wire.transport.widen(key, granted);
        }
        (self.round_bytes, self.round_began) = (0, Tick::now());
    }

    /// No interim response can follow the final one, so a body that is still wanted is invited now.
    pub(super) fn before_response(&mut self, wire: &mut Wire<impl Transport>, key: StreamKey) {
        if !self.pipe.is_abandoned() {
            self.send_continue(wire, key);
        }
    }

    /// Clients stop sending when the response ends, so its end waits while the body has a reader.
    pub(super) fn lets_response_end(upload: Option<&Self>) -> bool {
        upload.is_none_or(|upload| upload.is_tunnel || upload.pipe.is_abandoned())
    }

    fn send_continue(&mut self, wire: &mut Wire<impl Transport>, key: StreamKey) {
        if std::mem::take(&mut self.owes_continue) {
            wire.transport.send_head(key, 100, std::iter::empty(), None);
        }
    }
}
