//! Counters. Each worker writes only its own, and readers add them up.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::throttle::Throttle;
use serde::{Deserialize, Serialize};

/// The upper bounds of the latency histogram's buckets, in microseconds. One more has the rest.
pub const LATENCY_BOUNDS_US: [u64; 15] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 10_000_000,
];

pub(crate) static PROCESS: Process = Process {
    limit_outages: AtomicU64::new(0),
    topic_outages: AtomicU64::new(0),
};

/// What belongs to no one worker, and is rare.
pub(crate) struct Process {
    pub(crate) limit_outages: AtomicU64,
    pub(crate) topic_outages: AtomicU64,
}

macro_rules! counters {
    (
        $($(#[$doc:meta])* $name:ident,)* ;
        $($(#[$array_doc:meta])* $array:ident[$len:expr],)*
    ) => {
        /// One worker's counters, or a reading of them.
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        #[serde(default, bound(deserialize = "T: Deserialize<'de> + Default"))]
        #[non_exhaustive]
        pub struct Counters<T = u64> {
            $($(#[$doc])* pub $name: T,)*
            $($(#[$array_doc])* pub $array: [T; $len],)*
        }

        impl<T> Counters<T> {
            fn values(&self) -> impl Iterator<Item = &T> {
                [$(&self.$name),*].into_iter()$(.chain(&self.$array))*
            }

            fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
                [$(&mut self.$name),*].into_iter()$(.chain(&mut self.$array))*
            }
        }
    };
}

counters! {
    /// Connections accepted and not refused.
    connections_accepted,
    /// Connections open now.
    connections_active,
    /// Those of them that speak HTTP/1, or were upgraded from it.
    connections_http1,
    /// Those of them that speak HTTP/2.
    connections_http2,
    /// Those of them that speak HTTP/3.
    connections_http3,
    /// HTTP/2 streams open now.
    h2_streams_active,
    /// HTTP/3 streams open now.
    h3_streams_active,
    /// Requests begun.
    requests_total,
    /// Requests begun whose response has not ended.
    requests_active,
    /// Bytes of request bodies.
    bytes_received,
    /// Bytes of response bodies.
    bytes_sent,
    /// The sum of those latencies, in nanoseconds.
    latency_sum_ns,
    /// Full TLS handshakes.
    tls_handshakes_full,
    /// TLS handshakes that resumed a session.
    tls_handshakes_resumed,
    /// TLS handshakes that failed.
    tls_handshakes_failed,
    /// QUIC handshakes that succeeded.
    quic_handshakes,
    /// QUIC handshakes that failed.
    quic_handshakes_failed,
    /// Retry packets sent.
    quic_retries,
    /// QUIC clients refused because too many handshakes were under way.
    refusals_quic_handshakes,
    /// HTTP/3 connections closed because a budget was empty.
    refusals_http3_budget,
    /// WebSockets opened.
    websockets_total,
    /// WebSockets open now.
    websockets_active,
    /// Failed exchanges with upstream servers.
    upstream_failures,
    /// Times that the worker died and was started again.
    restarts,
    ;
    // No length may change, since `status` and `monitor` can be another version than the server.
    /// HTTP/1 responses by status class, 1xx to 5xx.
    responses_http1[5],
    /// HTTP/2 responses by status class, 1xx to 5xx.
    responses_http2[5],
    /// HTTP/3 responses by status class, 1xx to 5xx.
    responses_http3[5],
    /// Responses by latency, for the buckets of [`LATENCY_BOUNDS_US`]; not cumulative.
    latency_buckets[LATENCY_BOUNDS_US.len() + 1],
    /// Refusals, in the order of [`Limit::ALL`].
    refusals[Limit::ALL.len()],
}

impl Counters {
    /// The sum of several readings.
    pub fn sum<'a>(readings: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut total = Self::default();
        for reading in readings {
            for (sum, value) in total.values_mut().zip(reading.values()) {
                *sum = sum.wrapping_add(*value);
            }
        }
        total
    }

    /// Every kind of refusal, with its name in /stats and /metrics.
    pub(crate) fn named_refusals(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let further = [
            ("http3_budget", self.refusals_http3_budget),
            ("quic_handshakes", self.refusals_quic_handshakes),
        ];
        Limit::ALL
            .iter()
            .map(|it| it.1)
            .zip(self.refusals)
            .chain(further)
    }
}

macro_rules! limits {
    ($($variant:ident $name:literal,)*) => {
        /// A limit that a peer can run into.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Limit {
            $(#[doc = concat!("`", $name, "`")] $variant,)*
        }

        impl Limit {
            /// Every limit, with its name in /stats and /metrics.
            pub const ALL: &[(Self, &str)] = &[$((Self::$variant, $name)),*];
        }
    };
}

limits! {
    Connections "max_connections",
    Descriptors "descriptors",
    HeaderSize "max_header_size",
    BodySize "max_body_size",
    BufferedBodies "max_buffered_body_bytes",
    RequestTimeout "request_timeout",
    WriteTimeout "write_timeout",
    HandlerTimeout "handler_timeout",
    HandshakeTimeout "handshake_timeout",
    Http2Budget "http2_budget",
    Http2Streams "max_concurrent_streams",
    WebSocketMessageSize "max_ws_message_size",
    SlowSubscriber "slow_subscriber",
    Multipart "multipart",
    Rate "rate_limit",
}

impl Limit {
    /// Counts one refusal on this worker.
    pub(crate) fn count(self) {
        with(|counters| counters.refusals[self as usize].add(1));
    }

    /// Also logs it, at a bounded rate. `what` names the setting to raise.
    #[cold]
    pub(crate) fn report(self, what: std::fmt::Arguments<'_>) {
        thread_local!(static THROTTLES: [Throttle; Limit::ALL.len()] = Default::default());
        self.count();
        if let Some(times) = THROTTLES.with(|all| all[self as usize].admit()) {
            tracing::warn!("{what} ({times} since the last such line)");
        }
    }
}

/// A number with one writer, which therefore needs no locked instruction.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub(crate) fn sub(&self, amount: u64) {
        self.add(amount.wrapping_neg());
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A worker's live counters, on cache lines of their own.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct Live(pub(crate) Counters<Counter>);

impl Live {
    pub(crate) fn read(&self) -> Counters {
        let mut reading = Counters::default();
        for (value, counter) in reading.values_mut().zip(self.0.values()) {
            *value = counter.get();
        }
        reading
    }
}

impl Counters<Counter> {
    #[inline]
    pub(crate) fn observe_latency(&self, latency: Duration) {
        let nanos = latency.as_nanos() as u64;
        let bucket = LATENCY_BOUNDS_US
            .iter()
            .take_while(|&&us| nanos > us * 1000);
        self.latency_buckets[bucket.count()].add(1);
        self.latency_sum_ns.add(nanos);
    }
}

thread_local! {
    static LOCAL: RefCell<Option<Arc<Live>>> = const { RefCell::new(None) };
}

/// Makes `live` the counters of this thread.
pub(crate) fn install(live: Arc<Live>) {
    LOCAL.set(Some(live));
}

/// Updates this worker's counters. Elsewhere it does nothing.
#[inline]
pub(crate) fn with(update: impl FnOnce(&Counters<Counter>)) {
    let _ = LOCAL.try_with(|local| local.borrow().as_deref().map(|live| update(&live.0)));
}

/// Holds a gauge one higher for as long as it lives, so that no path can forget to lower it.
pub(crate) struct Gauge(fn(&Counters<Counter>) -> &Counter);

impl Gauge {
    #[inline]
    pub(crate) fn raise(select: fn(&Counters<Counter>) -> &Counter) -> Self {
        with(|counters| select(counters).add(1));
        Self(select)
    }
}

impl Drop for Gauge {
    #[inline]
    fn drop(&mut self) {
        with(|counters| (self.0)(counters).sub(1));
    }
}
