//! The ways in which a socket ends (RFC 6455 §7).

use std::io;
use std::task::Poll;
use std::time::Duration;

use super::Connection;
use super::subscriptions::Subscriptions;
use crate::drain;
use crate::io::Tick;
use crate::stats::Limit;
use crate::websocket::{CloseCode, Closed};

/// How long the client has to answer a Close frame, and the same during a shutdown.
const ANSWER_TIME: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(1)];
/// Closing with input unread sends a reset, which can destroy the Close frame on its way. So the
/// client is read until it ends, or is silent for this long, or for the second during a shutdown.
const LINGER_SILENCE: [Duration; 2] = [Duration::from_secs(2), Duration::from_millis(250)];
const MAX_LINGER: Duration = Duration::from_secs(10);

/// Wherever a phase waits for the client to read, `write_timeout_sec` bounds it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Open,
    /// Our Close frame waits behind messages, and the client's are still decoded.
    Announcing,
    /// It was written at this time, and the client's is due.
    AwaitingAnswer(Tick),
    /// Nothing more is decoded. What is queued goes out, and then our direction ends.
    Flushing,
    /// It ended at this time, and the client's is due to.
    Lingering(Tick),
    Over,
}

impl Connection {
    /// Starts the closing handshake (§7.1.2), unless the socket is closing already.
    pub(in crate::websocket) fn close(&mut self, code: CloseCode, reason: &str) {
        if self.phase == Phase::Open {
            let why = Closed::by_server(code, reason);
            self.outbound.close(&why);
            self.enter(Phase::Announcing, why);
        }
    }

    /// Fails the connection (§7.1.7): the client is told why, and not listened to again.
    pub(super) fn fail(&mut self, code: CloseCode, reason: &str) {
        tracing::debug!("failed a WebSocket with {code}: {reason}");
        self.close(code, reason);
        self.stop_decoding(Closed::by_server(code, reason));
    }

    /// The answer repeats the code (§5.5.1).
    pub(super) fn note_close_frame(&mut self, why: Closed) {
        if self.phase == Phase::Open {
            self.outbound.close(&Closed::by_server(why.code(), ""));
        }
        self.stop_decoding(why);
    }

    pub(super) fn note_end_of_input(&mut self) {
        let reason = "the connection ended without a Close frame";
        self.stop_decoding(Closed::by_server(CloseCode::ABNORMAL, reason));
    }

    #[cold]
    pub(super) fn note_error(&mut self, error: &io::Error) {
        if error.kind() == io::ErrorKind::TimedOut && self.phase != Phase::Over {
            Limit::WriteTimeout.count();
        }
        self.lose(&error.to_string());
    }

    /// Drops a client that seems dead, with a word in case it is not.
    pub(super) fn give_up(&mut self, reason: &str) {
        self.outbound.drop_messages();
        (self.outbound).close(&Closed::by_server(CloseCode::GOING_AWAY, reason));
        self.transmit();
        self.lose(reason);
    }

    /// Lets go of the stream. Whole messages that had arrived can still be received.
    pub(super) fn lose(&mut self, reason: &str) {
        self.outbound.drop_messages();
        self.wire.disconnect();
        self.enter(Phase::Over, Closed::by_server(CloseCode::ABNORMAL, reason));
        // With no stream to wake it, the receiver has to find the end for itself.
        self.inbound.note_disconnection();
        if let Some(receiver) = self.receiver.take() {
            receiver.wake();
        }
    }

    pub(super) fn advance_closing(&mut self) {
        let (now, haste) = (Tick::now(), usize::from(drain::is_draining()));
        loop {
            self.transmit();
            match self.phase {
                Phase::Announcing if self.outbound.is_idle() => {
                    self.phase = Phase::AwaitingAnswer(now);
                }
                Phase::Open | Phase::Announcing | Phase::Over => return,
                Phase::AwaitingAnswer(since) => {
                    let deadline = since.after(ANSWER_TIME[haste]);
                    if now < deadline {
                        return self.liveness.wake_by(deadline, &self.wire.task);
                    }
                    self.inbound.finish();
                    self.phase = Phase::Flushing;
                }
                Phase::Flushing => {
                    // A client may read only once it has got rid of what it is sending.
                    self.discard_input();
                    if self.phase == Phase::Over || !self.outbound.is_idle() {
                        return;
                    }
                    match self.wire.poll_shutdown() {
                        Poll::Pending => return,
                        Poll::Ready(Ok(())) => self.phase = Phase::Lingering(now),
                        Poll::Ready(Err(error)) => self.note_error(&error),
                    }
                }
                Phase::Lingering(since) => {
                    let is_at_end = self.discard_input();
                    let silent_since = self.liveness.silent_since.max(since);
                    let deadline = silent_since.after(LINGER_SILENCE[haste]);
                    let deadline = deadline.min(since.after(MAX_LINGER));
                    if !is_at_end && now < deadline {
                        return self.liveness.wake_by(deadline, &self.wire.task);
                    }
                    self.wire.disconnect();
                    self.phase = Phase::Over;
                }
            }
        }
    }

    fn stop_decoding(&mut self, why: Closed) {
        self.inbound.finish();
        if self.phase != Phase::Over {
            self.enter(Phase::Flushing, why);
        }
    }

    fn enter(&mut self, phase: Phase, why: Closed) {
        self.notify_task();
        self.phase = phase;
        self.closed.get_or_insert(why);
        self.subscriptions = Subscriptions::default();
    }
}
