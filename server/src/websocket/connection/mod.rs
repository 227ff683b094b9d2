//! The state that a socket's task and its two halves share.
//!
//! A half does its work in place, so an echo costs one poll of one task. But the stream, the timer
//! and the topics only ever wake the socket's own task, which does whatever the halves left undone
//! and then wakes those that can go on. So a half may be in any task, or idle, or gone.

mod closing;
mod inbound;
mod liveness;
mod outbound;
mod subscriptions;
mod wire;

use std::cell::RefCell;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use reactor_protocol::websocket::deflate::{Agreement, Workspace};

use self::closing::Phase;
use self::inbound::Inbound;
use self::liveness::Liveness;
use self::outbound::Outbound;
use self::subscriptions::Subscriptions;
use self::wire::Wire;
use super::{CloseCode, Closed, Compression, Message};
use crate::drain;
use crate::http::{Pace, Result, Tunnel};
use crate::topic::Topic;

/// The work that each direction may do before the other connections have their turn, in bytes.
const WORK_PER_POLL: usize = 256 * 1024;
/// What a frame counts for besides its bytes, so that empty ones are not free.
const WORK_PER_FRAME: usize = 128;

thread_local! {
    static WORKSPACE: RefCell<Workspace> = RefCell::default();
}

/// What the handshake settled, and the settings in force at the time.
pub(super) struct Terms {
    pub(super) protocol: Option<Rc<str>>,
    pub(super) deflate: Option<(Agreement, Compression)>,
    pub(super) max_message_size: u64,
    pub(super) keep_alive: Option<Duration>,
    pub(super) idle_timeout_sec: u64,
    pub(super) pace: Pace,
}

pub(super) struct Connection {
    wire: Wire,
    inbound: Inbound,
    outbound: Outbound,
    subscriptions: Subscriptions,
    liveness: Liveness,
    phase: Phase,
    /// The first cause. Present in every phase but the open one.
    closed: Option<Closed>,
    /// Whether the socket's task is being polled, and so will call [`Connection::end_poll`].
    is_polling: bool,
    has_sender: bool,
    sender: Option<(Waker, Awaited)>,
    receiver: Option<Waker>,
}

#[derive(Clone, Copy)]
enum Awaited {
    Room,
    Closing,
}

/// What the socket's task calls.
impl Connection {
    pub(super) fn new(tunnel: Tunnel, terms: &Terms) -> Self {
        Self {
            wire: Wire::new(tunnel.stream),
            inbound: Inbound::new(tunnel.received, terms),
            outbound: Outbound::new(terms),
            subscriptions: Subscriptions::default(),
            liveness: Liveness::new(terms),
            phase: Phase::Open,
            closed: None,
            is_polling: false,
            has_sender: true,
            sender: None,
            receiver: None,
        }
    }

    #[inline]
    pub(super) fn begin_poll(&mut self, task: &Waker) {
        self.is_polling = true;
        self.wire.task.clone_from(task);
        self.inbound.begin_poll();
        self.outbound.begin_poll();
    }

    /// Ready once the connection is gone.
    #[inline]
    pub(super) fn end_poll(&mut self) -> Poll<()> {
        if self.closed.is_none() {
            if drain::is_draining() {
                self.close(CloseCode::GOING_AWAY, "the server is shutting down");
            } else if !self.has_sender && !self.inbound.is_wanted {
                self.close(CloseCode::NORMAL, "");
            }
        }
        self.receive();
        self.transmit();
        if !self.subscriptions.is_empty() {
            self.forward();
        }
        if self.closed.is_none() {
            self.check_liveness();
        }
        if self.closed.is_some() {
            self.advance_closing();
        }
        self.wire.flush();
        self.wake_halves();
        self.is_polling = false;
        match self.phase {
            Phase::Over => Poll::Ready(()),
            _ => Poll::Pending,
        }
    }

    /// For when the task is dropped.
    pub(super) fn abort(&mut self) {
        self.lose("the connection was dropped");
        self.inbound.finish();
        self.wake_halves();
    }

    #[inline]
    fn wake_halves(&mut self) {
        let can_receive = self.inbound.ready.is_some() || self.inbound.is_finished;
        if let Some(receiver) = self.receiver.take_if(|_| can_receive) {
            receiver.wake();
        }
        let sender = self.sender.take_if(|(_, awaited)| match awaited {
            Awaited::Room => self.outbound.can_accept(),
            Awaited::Closing => self.closed.is_some(),
        });
        if let Some((sender, _)) = sender {
            sender.wake();
        }
    }
}

/// What the halves call.
impl Connection {
    #[inline]
    pub(super) fn poll_recv(&mut self, cx: &Context<'_>) -> Poll<Option<Message>> {
        self.notify_task();
        if self.inbound.ready.is_none() {
            self.receive();
        }
        let message = self.inbound.ready.take();
        if message.is_none() && !self.inbound.is_finished {
            self.receiver = Some(cx.waker().clone());
            return Poll::Pending;
        }
        self.receiver = None;
        Poll::Ready(message)
    }

    /// Takes `message` as soon as it can, and is ready once that has begun to go out.
    #[inline]
    pub(super) fn poll_send(
        &mut self,
        cx: &Context<'_>,
        message: &mut Option<Message>,
    ) -> Poll<Result<(), Closed>> {
        self.notify_task();
        self.sender = None;
        self.transmit();
        if message.is_some() && self.closed.is_some() {
            return Poll::Ready(Err(self.why_closed()));
        }
        if let Some(message) = message.take_if(|_| self.outbound.can_accept()) {
            self.outbound.accept(message);
            self.transmit();
        }
        if self.outbound.has_dropped_messages {
            return Poll::Ready(Err(self.why_closed()));
        }
        if self.outbound.can_accept() {
            return Poll::Ready(Ok(()));
        }
        self.sender = Some((cx.waker().clone(), Awaited::Room));
        Poll::Pending
    }

    pub(super) fn poll_closed(&mut self, cx: &Context<'_>) -> Poll<Closed> {
        self.sender = (self.closed.is_none()).then(|| (cx.waker().clone(), Awaited::Closing));
        self.closed.clone().map_or(Poll::Pending, Poll::Ready)
    }

    pub(super) fn why_closed(&self) -> Closed {
        let lost = || Closed::by_server(CloseCode::ABNORMAL, "");
        self.closed.clone().unwrap_or_else(lost)
    }

    pub(super) fn subscribe(&mut self, topic: &Topic) -> Result<()> {
        self.notify_task();
        match self.closed {
            None => self.subscriptions.add(topic),
            Some(_) => Ok(()),
        }
    }

    pub(super) fn unsubscribe(&mut self, topic: &Topic) {
        self.subscriptions.remove(topic);
    }

    pub(super) fn drop_sender(&mut self) {
        self.notify_task();
        (self.has_sender, self.sender) = (false, None);
    }

    pub(super) fn drop_receiver(&mut self) {
        self.notify_task();
        self.receiver = None;
        self.inbound.discard_messages();
    }

    /// Sees to it that [`Connection::end_poll`] runs after a change.
    #[inline]
    fn notify_task(&self) {
        if !self.is_polling {
            self.wire.task.wake_by_ref();
        }
    }
}
