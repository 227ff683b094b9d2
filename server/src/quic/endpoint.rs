//! One worker's connections on one address.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Waker;

use quinn_proto::{
    ConnectionEvent, ConnectionHandle, ConnectionId, DatagramEvent, EcnCodepoint, EndpointEvent,
    Incoming, Transmit,
};

use super::ids::{Destination, Issuer};
use super::{Session, Settings, settings};
use crate::io::clock;
use crate::io::udp::{Datagram, Udp};
use crate::stats;

/// Datagrams that may wait for a connection's task. It takes all of them in each turn.
const MAX_WAITING: usize = 4096;
/// RFC 9000 §8.1
const AMPLIFICATION: usize = 3;

/// What becomes of a client's first packet.
pub(crate) enum Verdict {
    Accept,
    /// The client must first show that it receives at its address.
    Retry,
    Refuse,
    /// The client will try again.
    Ignore,
}

pub(crate) struct Endpoint {
    inner: RefCell<quinn_proto::Endpoint>,
    pub(super) socket: Arc<Udp>,
    issuer: Issuer,
    /// By the connection's handle.
    inboxes: RefCell<Vec<Option<Rc<Inbox>>>>,
    pub(super) is_abandoned: Cell<bool>,
    /// The connections of the whole process.
    census: Arc<AtomicUsize>,
}

/// What has arrived for one connection. Its own task applies that, so a panic ends it alone.
pub(super) struct Inbox {
    pub(super) events: RefCell<VecDeque<ConnectionEvent>>,
    pub(super) task: Cell<Option<Waker>>,
    /// What may still be sent to an address that is not known to be the client's. quinn-proto
    /// has the same limit, but exceeds it by up to a datagram.
    pub(super) credit: Cell<Option<usize>>,
    first_id: ConnectionId,
}

impl Endpoint {
    pub(crate) fn new(socket: Arc<Udp>, issuer: Issuer, census: Arc<AtomicUsize>) -> Rc<Self> {
        let inner = quinn_proto::Endpoint::new(settings::for_endpoint(issuer), None, true, None);
        Rc::new(Self {
            inner: RefCell::new(inner),
            socket,
            issuer,
            inboxes: RefCell::default(),
            is_abandoned: Cell::new(false),
            census,
        })
    }

    /// Applies to the connections that start from now on.
    pub(crate) fn configure(&self, settings: &Settings) {
        self.inner
            .borrow_mut()
            .set_server_config(Some(settings.0.clone()));
    }

    /// Gives a datagram to its connection, or answers it. If it is a client's first, `judge` is told
    /// whether the address has been validated.
    pub(crate) fn handle(
        self: &Rc<Self>,
        datagram: Datagram<'_>,
        judge: impl FnOnce(bool) -> Verdict,
    ) -> Option<Box<Session>> {
        let (
            Datagram {
                remote,
                local_ip,
                ecn,
                bytes,
            },
            mut answer,
        ) = (datagram, Vec::new());
        // A copy of its own, since a stream may keep a little of it for long.
        let event = self.inner.borrow_mut().handle(
            crate::io::turn_instant(),
            remote,
            local_ip,
            EcnCodepoint::from_bits(ecn),
            bytes.into(),
            &mut answer,
        );
        match event? {
            DatagramEvent::ConnectionEvent(handle, event) => self.deliver(handle, event, bytes),
            DatagramEvent::Response(transmit) => _ = self.send(&transmit, &answer),
            DatagramEvent::NewConnection(incoming) => {
                let verdict = judge(incoming.remote_address_validated());
                return self.admit(incoming, verdict, bytes.len());
            }
        }
        None
    }

    /// Ends every connection, since nothing more will arrive for them.
    pub(crate) fn abandon(&self) {
        self.is_abandoned.set(true);
        self.inboxes
            .borrow()
            .iter()
            .flatten()
            .filter_map(|it| it.task.take())
            .for_each(Waker::wake);
    }

    fn deliver(&self, handle: ConnectionHandle, event: ConnectionEvent, datagram: &[u8]) {
        let inboxes = self.inboxes.borrow();
        let Some(Some(inbox)) = inboxes.get(handle.0) else {
            return;
        };
        if let Some(credit) = inbox.credit.get() {
            // §8.1: only a client that has had our answer knows an id of ours.
            let has_answer = Destination::of(datagram)
                .is_some_and(|it| it.0 != &*inbox.first_id && it.is_from(self.issuer.process));
            inbox
                .credit
                .set((!has_answer).then_some(credit + AMPLIFICATION * datagram.len()));
        }
        let mut events = inbox.events.borrow_mut();
        if events.len() < MAX_WAITING {
            events.push_back(event);
        }
        inbox.task.take().into_iter().for_each(Waker::wake);
    }

    fn admit(
        self: &Rc<Self>,
        incoming: Incoming,
        verdict: Verdict,
        len: usize,
    ) -> Option<Box<Session>> {
        let (mut inner, mut answer) = (self.inner.borrow_mut(), Vec::new());
        let transmit = match verdict {
            Verdict::Ignore => {
                inner.ignore(incoming);
                None
            }
            Verdict::Refuse => Some(inner.refuse(incoming, &mut answer)),
            Verdict::Retry => {
                stats::with(|counters| counters.quic_retries.add(1));
                inner
                    .retry(incoming, &mut answer)
                    .map_err(|it| inner.ignore(it.into_incoming()))
                    .ok()
            }
            Verdict::Accept => {
                let inbox = Rc::new(Inbox {
                    events: RefCell::default(),
                    task: Cell::new(None),
                    credit: Cell::new(
                        (!incoming.remote_address_validated()).then_some(AMPLIFICATION * len),
                    ),
                    first_id: *incoming.orig_dst_cid(),
                });
                match inner.accept(incoming, clock::instant(), &mut answer, None) {
                    Ok((handle, connection)) => {
                        let mut inboxes = self.inboxes.borrow_mut();
                        let len = inboxes.len().max(handle.0 + 1);
                        inboxes.resize(len, None);
                        inboxes[handle.0] = Some(inbox.clone());
                        self.census.fetch_add(1, Relaxed);
                        return Some(Session::new(connection, handle, self.clone(), inbox));
                    }
                    // Without a response it was no QUIC packet at all.
                    Err(error) => error.response.inspect(|_| {
                        stats::with(|counters| counters.quic_handshakes_failed.add(1));
                        tracing::debug!("a QUIC handshake failed: {}", error.cause);
                    }),
                }
            }
        };
        self.send(&transmit?, &answer);
        None
    }

    /// False if the socket is full.
    pub(super) fn send(&self, transmit: &Transmit, buffer: &[u8]) -> bool {
        let datagram = Datagram {
            remote: transmit.destination,
            local_ip: transmit.src_ip,
            ecn: transmit.ecn.map_or(0, |it| it as u8),
            bytes: &buffer[..transmit.size],
        };
        self.socket.send(datagram, transmit.segment_size)
    }

    pub(super) fn notify(
        &self,
        handle: ConnectionHandle,
        event: EndpointEvent,
    ) -> Option<ConnectionEvent> {
        self.inner.borrow_mut().handle_event(handle, event)
    }

    pub(super) fn forget(&self, handle: ConnectionHandle) {
        self.inboxes.borrow_mut()[handle.0] = None;
        self.census.fetch_sub(1, Relaxed);
        self.notify(handle, EndpointEvent::drained());
    }
}
