//! What connections serve: a worker's routes and settings, replaced whole by a reload.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use http::{StatusCode, Version};

use super::{access_log, forwarded, traced};
use crate::config::Config;
use crate::http::{Error, Link, Request, Response};
use crate::router::{Reply, Table};
use crate::trace::{self, Span, Tracer};
use crate::{io, stats};

thread_local! {
    static CURRENT: RefCell<Option<Rc<Service>>> = const { RefCell::new(None) };
    static MEASURE_LATENCY: Cell<bool> = const { Cell::new(false) };
}

pub(crate) struct Service {
    pub(crate) config: Rc<Config>,
    pub(crate) routes: Table,
    /// What private listeners serve.
    pub(crate) private_routes: Table,
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
    #[cfg(feature = "http3")]
    pub(crate) quic: Option<crate::quic::Settings>,
    pub(crate) tracer: Option<Tracer>,
    /// Whether it is a `LocalServer`'s, and so one of any number on this thread.
    pub(crate) is_local: bool,
}

/// Starts a task that serves for the current service.
#[inline]
pub(crate) fn spawn(task: impl Future<Output = ()> + 'static) {
    match current() {
        service if service.is_local => spawn_for(&service, Box::pin(task)),
        _ => io::spawn_detached(task),
    }
}

/// Starts a task that finds `service` current, and that ends when it is next polled without it.
#[cold]
pub(crate) fn spawn_for(service: &Rc<Service>, mut task: Pin<Box<dyn Future<Output = ()>>>) {
    let service = Rc::downgrade(service);
    io::spawn_detached(poll_fn(move |cx| match service.upgrade() {
        Some(service) => within(service, || task.as_mut().poll(cx)),
        None => Poll::Ready(()),
    }));
}

pub(crate) fn within<T>(service: Rc<Service>, work: impl FnOnce() -> T) -> T {
    struct Outer(Option<Rc<Service>>);

    impl Drop for Outer {
        fn drop(&mut self) {
            drop(CURRENT.replace(self.0.take()));
        }
    }

    let _outer = Outer(CURRENT.replace(Some(service)));
    work()
}

pub(crate) fn is_installed() -> bool {
    CURRENT.with_borrow(Option::is_some)
}

/// Makes `service` the one for every request from now on, or takes the last one down.
pub(crate) fn install(service: Option<Service>) {
    if let Some(Service { config, tracer, .. }) = &service {
        trace::install(tracer.clone());
        io::set_write_timeout(config.write_timeout_sec);
    }
    // Dropped outside the borrow, since that runs the application's destructors.
    drop(CURRENT.replace(service.map(Rc::new)));
}

/// Fills the latency histogram even where metrics are off.
pub(crate) fn measure_latency(on: bool) {
    MEASURE_LATENCY.set(on);
}

#[inline]
pub(crate) fn current() -> Rc<Service> {
    CURRENT.with_borrow(|service| {
        service
            .clone()
            .expect("a worker installs its service first")
    })
}

/// A 400 in the application's format, from a driver that no longer knows the route.
#[cold]
pub(super) fn bad_request(message: &'static str) -> Response {
    current().routes.answer(Error::bad_request(message))
}

impl Service {
    /// Starts on a request whose head is complete and whose `link` is set.
    #[inline]
    pub(super) fn call(&self, mut request: Request) -> (Reply, Record) {
        if !self.config.trusted_proxies.is_empty() {
            forwarded::resolve(&mut request, &self.config);
        }
        let is_private = request.0.link.as_ref().is_some_and(|link| link.is_private);
        let tracer = self.tracer.as_ref().filter(|_| !is_private);
        let span = tracer.and_then(|it| traced::begin(it, &mut request));
        let mut record = self.record(&request);
        let routes = match is_private {
            true => &self.private_routes,
            false => &self.routes,
        };
        let reply = routes.dispatch(request);
        if let Some(span) = span {
            record.span = Some(traced::routed(span, reply.route()));
        }
        (reply, record)
    }

    /// Starts the record of a request that was refused before it could be read.
    pub(super) fn record_unreadable(&self, link: &Rc<Link>, version: Version) -> Record {
        let mut request = Request::blank();
        (request.0.link, request.0.version) = (Some(link.clone()), version);
        self.record(&request)
    }

    #[inline]
    fn record(&self, request: &Request) -> Record {
        stats::with(|counters| {
            counters.requests_total.add(1);
            counters.requests_active.add(1);
        });
        let access = &self.config.log.access;
        let is_timed = self.config.metrics.enabled || MEASURE_LATENCY.get();
        Record {
            version: request.version(),
            status: None,
            bytes_sent: 0,
            span: None,
            started: request.0.arrived.filter(|_| is_timed),
            log: (access.enabled).then(|| access_log::Entry::begin(request, access)),
        }
    }

    /// `max_header_size`, where 0 is as much as the parser allows.
    #[inline]
    pub(super) fn max_header_size(&self) -> usize {
        match self.config.max_header_size {
            0 => usize::MAX,
            limit => usize::try_from(limit).unwrap_or(usize::MAX),
        }
    }
}

/// Accounts for one request. Dropping it, on whatever path, ends the request in the counters, the
/// access log and its trace.
pub(super) struct Record {
    version: Version,
    /// The status that was sent, if one was.
    pub(super) status: Option<StatusCode>,
    /// Bytes of the response's body.
    pub(super) bytes_sent: u64,
    started: Option<Instant>,
    log: Option<access_log::Entry>,
    span: Option<Span>,
}

/// What nginx logs when the client leaves before the response.
const CLIENT_LEFT: u16 = 499;

impl Drop for Record {
    #[inline]
    fn drop(&mut self) {
        let status = self.status.map_or(CLIENT_LEFT, |status| status.as_u16());
        stats::with(|counters| {
            counters.requests_active.sub(1);
            counters.bytes_sent.add(self.bytes_sent);
            let responses = match self.version {
                Version::HTTP_2 => &counters.responses_http2,
                Version::HTTP_3 => &counters.responses_http3,
                _ => &counters.responses_http1,
            };
            responses[usize::from(status / 100).clamp(1, 5) - 1].add(1);
            if let Some(started) = self.started {
                counters.observe_latency(started.elapsed());
            }
        });
        if let Some(entry) = &self.log {
            entry.finish(status, self.bytes_sent);
        }
        if let Some(span) = self.span.take() {
            traced::end(span, self.status);
        }
    }
}
