//! One QUIC connection, with its way to the socket.

use std::cell::RefCell;
use std::rc::Rc;
use std::task::Context;
use std::time::Duration;

use bytes::Bytes;
use quinn_proto::{Connection, ConnectionHandle, Transmit};
use reactor_protocol::http3::{ConnectionError, ErrorCode};

use super::congestion;
use super::endpoint::{Endpoint, Inbox};
use crate::io::{Tick, clock};

/// What one send may hold, a little under UDP's limit.
const MAX_SEND_BYTES: usize = 65_000;
/// Datagrams applied before their events are taken. quinn-proto queues one for every frame, and
/// never gives that room back.
const DATAGRAMS_PER_STEP: usize = 32;
/// Sends in one go before other tasks have their turn.
const SENDS_PER_POLL: usize = 16;
/// A full socket is tried again after this. Asking the kernel to say when there is room would wake
/// the worker for every datagram that leaves.
const FULL_PAUSE: Duration = Duration::from_millis(1);

thread_local! {
    static OUTPUT: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Dropping it tells the client, if that can be done at once.
pub(crate) struct Session {
    pub(crate) quic: Connection,
    handle: ConnectionHandle,
    endpoint: Rc<Endpoint>,
    inbox: Rc<Inbox>,
    /// What the socket had no room for.
    unsent: Option<(Transmit, Vec<u8>)>,
}

impl Session {
    pub(super) fn new(
        quic: Connection,
        handle: ConnectionHandle,
        endpoint: Rc<Endpoint>,
        inbox: Rc<Inbox>,
    ) -> Box<Self> {
        Box::new(Self {
            quic,
            handle,
            endpoint,
            inbox,
            unsent: None,
        })
    }

    /// Applies some of the datagrams that have come, and says how many. The caller takes the events, and
    /// calls again while it [`has_input`](Self::has_input). The task is woken by the next to come.
    pub(crate) fn receive(&mut self, cx: &Context<'_>) -> usize {
        self.inbox.task.set(Some(cx.waker().clone()));
        let mut events = self.inbox.events.borrow_mut();
        let count = events.len().min(DATAGRAMS_PER_STEP);
        events
            .drain(..count)
            .for_each(|event| self.quic.handle_event(event));
        if !events.is_empty() {
            return count;
        }
        events.shrink_to(2 * DATAGRAMS_PER_STEP);
        drop(events);
        let now = crate::io::turn_instant();
        if self.quic.poll_timeout().is_some_and(|it| it <= now) {
            self.quic.handle_timeout(now);
        }
        while let Some(event) = self.quic.poll_endpoint_events() {
            // The handle stays ours until the drop.
            if !event.is_drained()
                && let Some(answer) = self.endpoint.notify(self.handle, event)
            {
                self.quic.handle_event(answer);
            }
        }
        if self.endpoint.is_abandoned.get() {
            self.close(going_away());
        }
        count
    }

    pub(crate) fn has_input(&self) -> bool {
        !self.inbox.events.borrow().is_empty()
    }

    /// Sends what is due, and says when the task must call again.
    pub(crate) fn transmit(&mut self, cx: &Context<'_>) -> Tick {
        if (0..SENDS_PER_POLL).all(|_| self.send_next()) || self.has_input() {
            cx.waker().wake_by_ref();
        }
        match self.unsent {
            Some(_) => Tick::now().after(FULL_PAUSE),
            None => self.quic.poll_timeout().map_or(Tick::NEVER, Tick::at),
        }
    }

    /// Does nothing if it is closed already.
    pub(crate) fn close(&mut self, ConnectionError { code, reason }: ConnectionError) {
        self.quic.close(
            clock::instant(),
            code.0.into(),
            Bytes::from_static(reason.as_bytes()),
        );
    }

    /// Says whether there may be more to send.
    fn send_next(&mut self) -> bool {
        if let Some((transmit, bytes)) = &self.unsent {
            if !self.endpoint.send(transmit, bytes) {
                return false;
            }
            self.unsent = None;
        }
        let credit = self.inbox.credit.get();
        let room = credit.unwrap_or(usize::MAX).min(MAX_SEND_BYTES);
        let datagrams =
            (room / usize::from(self.quic.current_mtu())).min(self.endpoint.socket.max_segments());
        datagrams > 0
            && OUTPUT.with_borrow_mut(|out| {
                out.clear();
                let is_closed = self.quic.is_closed();
                let mut poll = || self.quic.poll_transmit(clock::instant(), datagrams, out);
                let Some(transmit) = (if is_closed {
                    congestion::lifted(poll)
                } else {
                    poll()
                }) else {
                    return false;
                };
                self.inbox
                    .credit
                    .set(credit.map(|it| it.saturating_sub(transmit.size)));
                if !self.endpoint.send(&transmit, out) {
                    self.unsent = Some((transmit, out.clone()));
                }
                self.unsent.is_none()
            })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.endpoint.forget(self.handle);
        if !std::thread::panicking() {
            self.close(going_away());
            self.send_next();
        }
    }
}

fn going_away() -> ConnectionError {
    ErrorCode::REQUEST_CANCELLED.closes("the server is going away")
}
