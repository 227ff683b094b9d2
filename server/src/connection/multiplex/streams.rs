//! The streams that a connection is working on, and what each event means for them.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};

use reactor_protocol::message::{self, StreamKey};

use super::exchange::{Exchange, State};
use super::head::Ticket;
use super::upload::Upload;
use super::wire::Wire;
use super::{Reset, SHRINK_AFTER, Transport, incoming};
use crate::connection::count_received;
use crate::connection::service::{self, Service};
use crate::http::{Body, Error, Headers, Link, Request};
use crate::io::{Buffer, Tick};
use crate::router::Reply;
use crate::stats::Limit;

pub(in crate::connection) struct Streams<T> {
    pub(in crate::connection) wire: Wire<T>,
    /// By [`StreamKey::slot`]. A request that is answered at once never enters it.
    slots: Vec<Slot>,
    /// The streams that began to gather during this poll.
    gathering: Vec<StreamKey>,
    idle_since: Option<Tick>,
    this: Weak<RefCell<Self>>,
}

#[derive(Default)]
enum Slot {
    #[default]
    Free,
    Gathering(Gathering),
    Running(Box<Exchange>),
}

/// A request that waits until the input at hand has been read. Its whole body is often in there,
/// and then it needs neither a pipe nor a task.
struct Gathering {
    request: Request,
    head: message::Request,
    body: Buffer,
}

impl<T: Transport> Streams<T> {
    pub(in crate::connection) fn new(transport: T, link: Rc<Link>) -> Rc<RefCell<Self>> {
        Rc::new_cyclic(|this| {
            RefCell::new(Self {
                wire: Wire::new(transport, link),
                slots: Vec::new(),
                gathering: Vec::new(),
                idle_since: None,
                this: this.clone(),
            })
        })
    }

    /// Ends a request with its trailers.
    pub(in crate::connection) fn receive_trailers(
        &mut self,
        key: StreamKey,
        trailers: Option<Headers>,
        cx: &mut Context<'_>,
        service: &Service,
    ) {
        self.start_streaming(key, cx, service);
        if let Some(exchange) = running(&mut self.slots, key) {
            exchange.end_request(trailers);
        }
    }

    /// Drops the work on a stream that has ended early.
    pub(in crate::connection) fn cancel(&mut self, key: StreamKey, reason: &str) {
        tracing::debug!("{:?} stream {} ended early: {reason}", T::VERSION, key.id());
        self.vacate(key);
    }

    pub(in crate::connection) fn window_opened(&mut self, key: StreamKey) {
        if let Some(exchange) = running(&mut self.slots, key) {
            exchange.window_opened(&mut self.wire);
        }
    }

    pub(in crate::connection) fn all_windows_opened(&mut self) {
        for slot in &mut self.slots {
            if let Slot::Running(exchange) = slot {
                exchange.window_opened(&mut self.wire);
            }
        }
    }

    /// Starts the requests whose bodies were not all in the input.
    #[inline]
    pub(in crate::connection) fn start_gathered(
        &mut self,
        cx: &mut Context<'_>,
        service: &Service,
    ) {
        for index in 0..self.gathering.len() {
            self.start_streaming(self.gathering[index], cx, service);
        }
        self.gathering.clear();
    }

    /// Gives the queued streams a turn each, round and round, while there is room.
    #[inline]
    pub(in crate::connection) fn send_queued(&mut self) {
        while self.wire.transport.room() > 0
            && let Some(key) = self.wire.queue.pop_front()
        {
            self.wire.queue_moved_at = Tick::now();
            if running(&mut self.slots, key)
                .is_some_and(|exchange| exchange.take_turn(&mut self.wire))
            {
                self.finish(key);
            }
        }
    }

    /// Since when no stream has been open, if none is. Only requests count; PING and the like do not.
    #[inline]
    pub(in crate::connection) fn idle_since(&mut self) -> Option<Tick> {
        match self.wire.transport.open_streams() {
            0 => Some(*self.idle_since.get_or_insert(Tick::now())),
            _ => self.idle_since.take().and(None),
        }
    }

    /// Gives working memory back if it is time to, or else says when that is.
    pub(in crate::connection) fn shrink_in_time(&mut self, idle_since: Tick) -> Tick {
        let shrink_at = idle_since.after(SHRINK_AFTER);
        if shrink_at > Tick::now() {
            return shrink_at;
        }
        (self.slots, self.gathering) = Default::default();
        self.wire.shrink();
        Tick::NEVER
    }

    /// Cancels the handlers that still run. The result ends when the last tunnel has: those keep
    /// the connection's place under `max_connections`, as they would on HTTP/1.
    pub(in crate::connection) fn close(&mut self) -> impl Future<Output = ()> + use<T> {
        self.slots.clear();
        let tunnels = std::mem::take(&mut self.wire.tunnels);
        async {
            for tunnel in tunnels {
                let _ = tunnel.await;
            }
        }
    }

    #[inline]
    pub(in crate::connection) fn open(
        &mut self,
        mut request: Request,
        head: message::Request,
        cx: &mut Context<'_>,
        service: &Service,
    ) {
        let key = head.stream;
        self.idle_since = None;
        request.0.version = T::VERSION;
        (request.0.link, request.0.number) = (Some(self.wire.link.clone()), key.id());
        if let Some(error) = incoming::refusal(&request, &head) {
            self.refuse(key, request, error, cx, service);
        } else if request.0.wants_upgrade {
            self.start_tunnel(request, head, cx, service);
        } else if head.is_complete {
            self.start_whole(key, request, cx, service);
        } else {
            let body = Buffer::default();
            self.occupy(
                key,
                Slot::Gathering(Gathering {
                    request,
                    head,
                    body,
                }),
            );
            self.gathering.push(key);
        }
    }

    pub(in crate::connection) fn receive(
        &mut self,
        key: StreamKey,
        data: &[u8],
        is_last: bool,
        cx: &mut Context<'_>,
        service: &Service,
    ) {
        count_received(data.len());
        match self.slots.get_mut(key.slot()) {
            Some(Slot::Running(exchange)) => {
                exchange.receive(data);
                if is_last {
                    exchange.end_request(None);
                }
            }
            Some(Slot::Gathering(gathering)) => {
                gathering.body.extend(data);
                if is_last
                    && let Slot::Gathering(Gathering {
                        mut request, body, ..
                    }) = self.vacate(key)
                {
                    request.0.body = Body::from_buffer(body);
                    self.start_whole(key, request, cx, service);
                }
            }
            Some(Slot::Free) | None => {}
        }
    }

    /// Starts a request that has arrived in full.
    #[inline]
    fn start_whole(
        &mut self,
        key: StreamKey,
        request: Request,
        cx: &mut Context<'_>,
        service: &Service,
    ) {
        let (mut ticket, mut reply) =
            Ticket::issue::<T>(key, request, |request| service.call(request));
        let Poll::Ready(response) = Pin::new(&mut reply).poll(cx) else {
            return self.park(Exchange::new(ticket, State::Handling(reply), None, None));
        };
        if let Some(download) = self.wire.respond(response, &mut ticket, true) {
            self.run(
                Exchange::new(ticket, State::Sending(download), None, None),
                cx,
                service,
            );
        }
    }

    /// Starts a gathering request, whose body will go on arriving.
    fn start_streaming(&mut self, key: StreamKey, cx: &mut Context<'_>, service: &Service) {
        let slot = self.slots.get(key.slot());
        if matches!(slot, Some(Slot::Gathering(gathering)) if gathering.head.stream == key)
            && let Slot::Gathering(Gathering {
                mut request,
                head,
                body,
            }) = self.vacate(key)
        {
            let mut upload;
            (upload, request.0.body) = Upload::new(&head, false, &service.config);
            upload.push(&body);
            let (ticket, reply) = Ticket::issue::<T>(key, request, |request| service.call(request));
            self.run(
                Exchange::new(ticket, State::Handling(reply), Some(upload), None),
                cx,
                service,
            );
        }
    }

    #[cold]
    fn start_tunnel(
        &mut self,
        request: Request,
        head: message::Request,
        cx: &mut Context<'_>,
        service: &Service,
    ) {
        // A tunnel's task outlives a reset of its stream, so it is counted apart.
        self.wire.tunnels.retain(|tunnel| !tunnel.is_finished());
        if self.wire.tunnels.len() >= service.config.http2.max_concurrent_streams as usize {
            Limit::Http2Streams.count();
            return self.wire.transport.reset(head.stream, Reset::Refused);
        }
        let (upload, input) = Upload::new(&head, true, &service.config);
        let (ticket, reply) =
            Ticket::issue::<T>(head.stream, request, |request| service.call(request));
        let mut exchange = Exchange::new(ticket, State::Handling(reply), Some(upload), Some(input));
        if head.is_complete {
            exchange.end_request(None);
        }
        self.run(exchange, cx, service);
    }

    #[cold]
    fn refuse(
        &mut self,
        key: StreamKey,
        request: Request,
        error: Error,
        cx: &mut Context<'_>,
        service: &Service,
    ) {
        tracing::debug!("refused a request: {error}");
        let record = service.record_unreadable(&self.wire.link, T::VERSION);
        let (ticket, reply) = Ticket::issue::<T>(key, request, |_| {
            (Reply::ready(service.routes.answer(error)), record)
        });
        self.run(
            Exchange::new(ticket, State::Handling(reply), None, None),
            cx,
            service,
        );
    }

    /// Polls an exchange in place, and parks it unless that was enough.
    fn run(&mut self, mut exchange: Box<Exchange>, cx: &mut Context<'_>, service: &Service) {
        match exchange.poll(cx, &mut self.wire, &service.config) {
            Poll::Ready(()) => exchange.retire(&mut self.wire),
            Poll::Pending => self.park(exchange),
        }
    }

    fn park(&mut self, exchange: Box<Exchange>) {
        let key = exchange.key();
        self.occupy(key, Slot::Running(exchange));
        service::spawn(StreamTask {
            streams: self.this.clone(),
            key,
        });
    }

    fn finish(&mut self, key: StreamKey) {
        if let Slot::Running(exchange) = self.vacate(key) {
            exchange.retire(&mut self.wire);
        }
    }

    fn occupy(&mut self, key: StreamKey, slot: Slot) {
        if self.slots.len() <= key.slot() {
            self.slots.resize_with(key.slot() + 1, Slot::default);
        }
        self.slots[key.slot()] = slot;
    }

    fn vacate(&mut self, key: StreamKey) -> Slot {
        self.slots
            .get_mut(key.slot())
            .map(std::mem::take)
            .unwrap_or_default()
    }
}

fn running(slots: &mut [Slot], key: StreamKey) -> Option<&mut Exchange> {
    match slots.get_mut(key.slot())? {
        Slot::Running(exchange) if exchange.key() == key => Some(exchange),
        _ => None,
    }
}

/// Lends a parked exchange a waker of its own. The exchange stays in the table, so that a reset
/// can drop it on the spot.
struct StreamTask<T: Transport> {
    streams: Weak<RefCell<Streams<T>>>,
    key: StreamKey,
}

impl<T: Transport> Future for StreamTask<T> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Some(streams) = self.streams.upgrade() else {
            return Poll::Ready(());
        };
        let streams = &mut *streams.borrow_mut();
        let Some(exchange) = running(&mut streams.slots, self.key) else {
            return Poll::Ready(());
        };
        exchange.set_task(cx.waker());
        let poll = exchange.poll(cx, &mut streams.wire, &service::current().config);
        if poll.is_ready() {
            streams.finish(self.key);
        }
        if poll.is_ready()
            || streams.wire.transport.needs_driver()
            || !streams.wire.queue.is_empty()
        {
            streams.wire.driver.wake_by_ref();
        }
        poll
    }
}

/// A task that ends before its exchange has panicked, and the client must not wait for it.
impl<T: Transport> Drop for StreamTask<T> {
    fn drop(&mut self) {
        if let Some(streams) = self.streams.upgrade()
            && let Ok(mut streams) = streams.try_borrow_mut()
            && running(&mut streams.slots, self.key).is_some()
        {
            streams.wire.transport.reset(self.key, Reset::Failed);
            streams.wire.driver.wake_by_ref();
            streams.vacate(self.key);
        }
    }
}
