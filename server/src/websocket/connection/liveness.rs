//! Finds clients that are dead, idle, or too slow with a message.

use std::task::{Context, Waker};
use std::time::Duration;

use reactor_protocol::websocket::frame::{Head, Opcode};

use super::{Connection, Terms};
use crate::io::{Tick, Timer};
use crate::stats::Limit;
use crate::websocket::CloseCode;

pub(super) struct Liveness {
    keep_alive: Option<Duration>,
    idle_timeout_sec: u64,
    /// When the client was last heard or pinged.
    pub(super) silent_since: Tick,
    is_pinged: bool,
    timer: Timer,
    /// When the timer fires. A later deadline leaves it alone, so a message costs no timer work.
    alarm: Tick,
}

impl Connection {
    /// For an open socket.
    #[inline]
    pub(super) fn check_liveness(&mut self) {
        let now = Tick::now();
        let message_due = (self.inbound.allowance).map_or(Tick::NEVER, |it| it.deadline());
        if now >= message_due {
            return self.refuse_slow_message();
        }
        if now >= self.liveness.silence_due() {
            self.break_silence();
        }
        let deadline = message_due.min(self.liveness.silence_due());
        self.liveness.wake_by(deadline, &self.wire.task);
    }

    #[cold]
    fn refuse_slow_message(&mut self) {
        let seconds = self.inbound.pace.timeout_sec;
        let reason = format!(
            "the message fell behind min_body_rate by more than request_timeout_sec ({seconds})"
        );
        Limit::RequestTimeout.report(format_args!("closed a WebSocket: {reason}"));
        self.fail(CloseCode::POLICY_VIOLATION, &reason);
    }

    #[cold]
    fn break_silence(&mut self) {
        self.liveness.silent_since = Tick::now();
        let has_room = match self.wire.has_room() {
            Ok(has_room) => has_room,
            Err(error) => return self.note_error(&error),
        };
        // An answer cannot be expected while a queue is full in either direction. If the client has
        // stopped reading, `write_timeout_sec` ends it.
        let can_answer = has_room && !self.inbound.is_held_up();
        if self.liveness.keep_alive.is_none() {
            if can_answer {
                let seconds = self.liveness.idle_timeout_sec;
                let reason = format!("nothing came within idle_timeout_sec ({seconds})");
                self.close(CloseCode::GOING_AWAY, &reason);
            }
        } else if self.liveness.is_pinged && can_answer {
            self.give_up("the keep-alive ping was not answered");
        } else {
            self.liveness.is_pinged = can_answer;
            if has_room {
                self.wire.out.extend(&Head::whole(Opcode::Ping, 0));
            }
        }
    }
}

impl Liveness {
    pub(super) fn new(terms: &Terms) -> Self {
        Self {
            keep_alive: terms.keep_alive,
            idle_timeout_sec: terms.idle_timeout_sec,
            silent_since: Tick::now(),
            is_pinged: false,
            timer: Timer::default(),
            alarm: Tick::NEVER,
        }
    }

    /// Any bytes show that the client lives, not only a Pong.
    #[inline]
    pub(super) fn note_input(&mut self) {
        (self.silent_since, self.is_pinged) = (Tick::now(), false);
    }

    /// Has `task` woken no later than `deadline`, which must lie ahead.
    #[inline]
    pub(super) fn wake_by(&mut self, deadline: Tick, task: &Waker) {
        if deadline < self.alarm || self.alarm <= Tick::now() {
            self.alarm = deadline;
            let _ = (self.timer).poll_until(&mut Context::from_waker(task), deadline);
        }
    }

    #[inline]
    fn silence_due(&self) -> Tick {
        match self.keep_alive {
            Some(interval) => self.silent_since.after(interval),
            None => self.silent_since.plus_timeout(self.idle_timeout_sec),
        }
    }
}
