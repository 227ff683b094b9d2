//! The streams that a connection is working on, and what each event means for them.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};

use http::Version;
use reactor_protocol::http2::{self, ErrorCode, Event, StreamKey};

use super::exchange::{Exchange, State};
use super::head::Ticket;
use super::incoming::{self, Incoming};
use super::upload::Upload;
use super::wire::Wire;
use crate::connection::count_received;
use crate::connection::service::{self, Service};
use crate::http::{Body, Error, Request};
use crate::io::{self, Buffer, Task};
use crate::router::Reply;
use crate::stats::Limit;

pub(super) struct Streams {
    pub(super) wire: Wire,
    /// By [`StreamKey::slot`]. A request that is answered at once never enters it.
    slots: Vec<Slot>,
    /// The streams that began to gather during this poll.
    gathering: Vec<StreamKey>,
    was_active: bool,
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
    head: http2::Request,
    body: Buffer,
}

impl Streams {
    pub(super) fn new(wire: Wire) -> Rc<RefCell<Self>> {
        Rc::new_cyclic(|this| {
            RefCell::new(Self {
                wire,
                slots: Vec::new(),
                gathering: Vec::new(),
                was_active: false,
                this: this.clone(),
            })
        })
    }

    #[inline]
    pub(super) fn handle(
        &mut self,
        event: Event<'_>,
        incoming: &mut Incoming,
        cx: &mut Context<'_>,
        service: &Service,
    ) {
        match event {
            Event::Request(head) => self.open(incoming.take_request(), head, cx, service),
            Event::Data {
                stream,
                data,
                is_last,
            } => self.receive(stream, data, is_last, cx, service),
            Event::Trailers(key) => {
                self.start_streaming(key, cx, service);
                if let Some(exchange) = running(&mut self.slots, key) {
                    exchange.end_request(incoming.take_trailers());
                }
            }
            Event::Reset(key, error) => {
                tracing::debug!("HTTP/2 stream {} ended early: {}", key.id(), error.reason);
                self.vacate(key);
            }
            Event::Rejected(error) => {
                if error.code == ErrorCode::REFUSED_STREAM {
                    Limit::Http2Streams.count();
                }
                tracing::debug!("refused an HTTP/2 stream: {}", error.reason);
            }
            Event::WindowOpened(key) => {
                if let Some(exchange) = running(&mut self.slots, key) {
                    exchange.window_opened(&mut self.wire);
                }
            }
            Event::AllWindowsOpened => {
                for slot in &mut self.slots {
                    if let Slot::Running(exchange) = slot {
                        exchange.window_opened(&mut self.wire);
                    }
                }
            }
        }
    }

    /// Starts the requests whose bodies were not all in the input.
    #[inline]
    pub(super) fn start_gathered(&mut self, cx: &mut Context<'_>, service: &Service) {
        for index in 0..self.gathering.len() {
            self.start_streaming(self.gathering[index], cx, service);
        }
        self.gathering.clear();
    }

    /// Gives the queued streams a turn each, round and round, while there is room.
    #[inline]
    pub(super) fn send_queued(&mut self) {
        while self.wire.room() > 0
            && let Some(key) = self.wire.queue.pop_front()
        {
            self.wire.queue_moved_at = io::Tick::now();
            if running(&mut self.slots, key)
                .is_some_and(|exchange| exchange.take_turn(&mut self.wire))
            {
                self.finish(key);
            }
        }
    }

    /// Whether a request has arrived since the last call.
    pub(super) fn take_activity(&mut self) -> bool {
        std::mem::take(&mut self.was_active)
    }

    pub(super) fn take_tunnels(&mut self) -> Vec<Task<()>> {
        std::mem::take(&mut self.wire.tunnels)
    }

    /// No stream may be open.
    pub(super) fn shrink(&mut self) {
        (self.slots, self.gathering) = Default::default();
        self.wire.shrink();
    }

    #[inline]
    fn open(
        &mut self,
        mut request: Request,
        head: http2::Request,
        cx: &mut Context<'_>,
        service: &Service,
    ) {
        let key = head.stream;
        self.was_active = true;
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

    fn receive(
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
        let (mut ticket, mut reply) = Ticket::issue(key, request, |request| service.call(request));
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
            let (ticket, reply) = Ticket::issue(key, request, |request| service.call(request));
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
        head: http2::Request,
        cx: &mut Context<'_>,
        service: &Service,
    ) {
        // A tunnel's task outlives a reset of its stream, so it is counted apart.
        self.wire.tunnels.retain(|tunnel| !tunnel.is_finished());
        if self.wire.tunnels.len() >= service.config.http2.max_concurrent_streams as usize {
            Limit::Http2Streams.count();
            return self.wire.reset(head.stream, ErrorCode::REFUSED_STREAM);
        }
        let (upload, input) = Upload::new(&head, true, &service.config);
        let (ticket, reply) = Ticket::issue(head.stream, request, |request| service.call(request));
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
        let record = service.record_unreadable(&self.wire.link, Version::HTTP_2);
        let (ticket, reply) = Ticket::issue(key, request, |_| {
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
struct StreamTask {
    streams: Weak<RefCell<Streams>>,
    key: StreamKey,
}

impl Future for StreamTask {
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
        if poll.is_ready() || !streams.wire.out.is_empty() || !streams.wire.queue.is_empty() {
            streams.wire.driver.wake_by_ref();
        }
        poll
    }
}

/// A task that ends before its exchange has panicked, and the client must not wait for it.
impl Drop for StreamTask {
    fn drop(&mut self) {
        if let Some(streams) = self.streams.upgrade()
            && let Ok(mut streams) = streams.try_borrow_mut()
            && running(&mut streams.slots, self.key).is_some()
        {
            streams.wire.reset(self.key, ErrorCode::INTERNAL_ERROR);
            streams.wire.driver.wake_by_ref();
            streams.vacate(self.key);
        }
    }
}
