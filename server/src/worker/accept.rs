//! Accepts connections, and sheds or holds them back under overload.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::{self, RecvFlags, SendFlags, SocketFlags};

use super::shared::Shared;
use super::spread::{Arrival, PATIENCE};
use crate::connection::{self, Options, service};
use crate::drain;
use crate::io::{self, Socket, Tick, Watch};
use crate::stats::{self, Limit};
use crate::throttle::Throttle;

/// Connections accepted in one go before the open ones have their turn.
const BATCH: usize = 64;
/// The pause after an accept failed for want of descriptors or memory.
const BACK_OFF: Duration = Duration::from_millis(50);

/// New connections in a second that a worker looks for a better place for. More even themselves out.
const PLACINGS: u32 = 128;

const FULL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nContent-Type: text/plain\r\n\
    Content-Length: 28\r\nRetry-After: 1\r\nConnection: close\r\n\r\nmax_connections was reached\n";

/// One worker's open connections, and whether it takes more.
pub(super) struct Connections {
    shared: Arc<Shared>,
    index: usize,
    /// When this second began, and the placings in it.
    placings: Cell<(Tick, u32)>,
    open: Cell<usize>,
    is_paused: Cell<bool>,
    on_empty: RefCell<Option<Waker>>,
    warnings: Throttle,
}

/// A place among the connections, given up on drop.
pub(super) struct Ticket(Rc<Connections>);

impl Connections {
    pub(super) fn new(shared: Arc<Shared>, index: usize) -> Rc<Self> {
        Rc::new(Self {
            shared,
            index,
            placings: Cell::new((Tick::ZERO, 0)),
            open: Cell::new(0),
            is_paused: Cell::new(false),
            on_empty: RefCell::new(None),
            warnings: Throttle::default(),
        })
    }

    pub(super) fn set_paused(&self, is_paused: bool) {
        if self.is_paused.replace(is_paused) != is_paused {
            io::wake_all_tasks();
        }
    }

    /// A private listener stays open, so that /ready can say "paused".
    pub(super) fn is_paused_for(&self, options: Options) -> bool {
        self.is_paused.get() && !options.private
    }

    pub(super) fn open(&self) -> usize {
        self.open.get()
    }

    pub(super) fn poll_empty(&self, waker: &Waker) -> Poll<()> {
        self.on_empty.replace(Some(waker.clone()));
        match self.open.get() {
            0 => Poll::Ready(()),
            _ => Poll::Pending,
        }
    }

    /// Accepts from `listener` until the drain.
    pub(super) async fn accept_from(self: Rc<Self>, listener: Rc<Watch>, options: Options) {
        loop {
            poll_fn(|cx| match drain::is_draining() {
                true => Poll::Ready(()),
                false if self.is_paused_for(options) => Poll::Pending,
                false => listener.poll_readable(cx),
            })
            .await;
            loop {
                if drain::is_draining() || self.is_paused_for(options) {
                    listener.presume_readable();
                    break;
                }
                match self.accept_batch(&listener, options) {
                    Ok(true) => break,
                    Ok(false) => io::yield_now().await,
                    Err(errno) => {
                        Limit::Descriptors.count();
                        self.warn(format_args!("cannot accept connections: {errno}"));
                        io::sleep(BACK_OFF).await;
                    }
                }
            }
            if drain::is_draining() {
                return;
            }
        }
    }

    /// Returns whether the queue is empty now.
    pub(super) fn accept_batch(
        self: &Rc<Self>,
        listener: &Watch,
        options: Options,
    ) -> Result<bool, Errno> {
        for _ in 0..BATCH {
            let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
            match listener.with_fd(|fd| net::acceptfrom_with(fd, flags)) {
                Ok((fd, peer)) => {
                    let peer = peer.and_then(|peer| SocketAddr::try_from(peer).ok());
                    self.place(Arrival { fd, peer, options });
                }
                Err(Errno::AGAIN) => return Ok(true),
                // These belong to one connection, which is gone (accept(2)).
                Err(Errno::CONNABORTED | Errno::PROTO | Errno::INTR) => {}
                Err(errno) => return Err(errno),
            }
            if !listener.with_fd(has_pending) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn place(self: &Rc<Self>, arrival: Arrival) {
        let (began, count) = match self.placings.get() {
            (began, _) if Tick::now().since(began).as_secs() > 0 => (Tick::now(), 0),
            current => current,
        };
        if count >= PLACINGS || arrival.options.private {
            return self.admit(arrival.fd, arrival.peer, arrival.options);
        }
        self.placings.set((began, count + 1));
        if let Some(arrival) = self.shared.spread.place(self.index, arrival) {
            return self.take_on(arrival);
        }
        let this = self.clone();
        io::spawn_detached(async move {
            io::sleep(PATIENCE + Duration::from_millis(2)).await;
            this.shared
                .spread
                .reclaim(this.index)
                .into_iter()
                .for_each(|it| this.take_on(it));
        });
    }

    /// Serves what other workers pass to this one, until the drain.
    pub(super) async fn take_arrivals(self: Rc<Self>) {
        struct Closer(Rc<Connections>);

        impl Drop for Closer {
            fn drop(&mut self) {
                let lost = self.0.shared.spread.collect(self.0.index, None).count();
                self.0.spread_count().fetch_sub(lost, Relaxed);
            }
        }

        let closer = Closer(self);
        poll_fn(|cx| match drain::is_draining() {
            true => Poll::Ready(()),
            false => {
                closer.0.admit_arrivals(Some(cx.waker()));
                Poll::Pending
            }
        })
        .await;
    }

    /// Without a `waker`, no more will come.
    pub(super) fn admit_arrivals(self: &Rc<Self>, waker: Option<&Waker>) {
        self.shared
            .spread
            .collect(self.index, waker)
            .for_each(|it| self.take_on(it));
    }

    fn spread_count(&self) -> &AtomicUsize {
        self.shared.spread.count(self.index)
    }

    pub(super) fn admit(self: &Rc<Self>, fd: OwnedFd, peer: Option<SocketAddr>, options: Options) {
        self.spread_count().fetch_add(1, Relaxed);
        self.take_on(Arrival { fd, peer, options });
    }

    /// It is in this worker's count already.
    fn take_on(
        self: &Rc<Self>,
        Arrival {
            fd,
            mut peer,
            options,
        }: Arrival,
    ) {
        let Some(ticket) = self.ticket(options) else {
            return shed(&fd, options);
        };
        if let Some(peer) = &mut peer {
            peer.set_ip(peer.ip().to_canonical());
        }
        match Socket::new(fd) {
            Ok(socket) => service::spawn(connection::serve(socket, peer, options, ticket)),
            Err(error) => self.warn(format_args!("cannot take on a connection: {error}")),
        }
    }

    /// A place for a connection that no other worker could take.
    #[cfg(feature = "http3")]
    pub(super) fn enter(self: &Rc<Self>, options: Options) -> Option<Ticket> {
        self.spread_count().fetch_add(1, Relaxed);
        self.ticket(options)
    }

    /// Whether there would be a place now. If not, that counts as a refusal.
    #[cfg(feature = "http3")]
    pub(super) fn has_room(&self, options: Options) -> bool {
        let has_room = self.shared.connections.0.load(Relaxed) < capacity(options);
        if !has_room {
            self.note_full();
        }
        has_room
    }

    /// For a connection that is in this worker's count already.
    fn ticket(self: &Rc<Self>, options: Options) -> Option<Ticket> {
        let (open, capacity) = (&self.shared.connections.0, capacity(options));
        if open
            .fetch_update(Relaxed, Relaxed, |open| {
                (open < capacity).then_some(open + 1)
            })
            .is_err()
        {
            self.spread_count().fetch_sub(1, Relaxed);
            self.note_full();
            return None;
        }
        self.open.set(self.open.get() + 1);
        stats::with(|counters| {
            counters.connections_accepted.add(1);
            counters.connections_active.add(1);
        });
        Some(Ticket(self.clone()))
    }

    fn note_full(&self) {
        let limit = service::current().config.max_connections;
        Limit::Connections.count();
        self.warn(format_args!(
            "refusing connections: max_connections ({limit}) was reached"
        ));
    }

    fn warn(&self, message: std::fmt::Arguments<'_>) {
        if let Some(times) = self.warnings.admit() {
            tracing::warn!("{message} ({times} since the last such line)");
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let connections = &self.0;
        connections.shared.connections.0.fetch_sub(1, Relaxed);
        connections.spread_count().fetch_sub(1, Relaxed);
        stats::with(|counters| counters.connections_active.sub(1));
        connections.open.set(connections.open.get() - 1);
        if let Some(waker) = connections.on_empty.take() {
            waker.wake();
        }
    }
}

fn capacity(options: Options) -> usize {
    match service::current().config.max_connections {
        0 => usize::MAX,
        // Monitoring is needed most when the server is full, so it has a reserve.
        limit => limit.saturating_add(usize::from(options.private) * BATCH),
    }
}

/// Cheaper than an accept that fails, which has made a socket by the time it finds out.
fn has_pending(listener: BorrowedFd<'_>) -> bool {
    let fds = &mut [PollFd::from_borrowed_fd(listener, PollFlags::IN)];
    rustix::event::poll(fds, Some(&Timespec::default())) != Ok(0)
}

/// Says why, as far as that can be done without keeping the connection for a moment.
fn shed(fd: &OwnedFd, options: Options) {
    if !options.tls {
        // Input left unread would turn the close into a reset.
        let _ = net::recv(fd, &mut [0; 4096], RecvFlags::empty());
        let _ = net::send(fd, FULL, SendFlags::NOSIGNAL);
    }
}
