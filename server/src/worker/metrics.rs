//! /metrics, in Prometheus's text format. No label takes its value from a request.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{PoisonError, RwLock};

use super::shared::Shared;
use super::{Phase, Report};
use crate::http::Response;
use crate::stats::{Counters, LATENCY_BOUNDS_US, PROCESS};
use crate::trace::{DROPPED, EXPORTED};

type Source = Box<dyn Fn() -> String + Send + Sync>;

static SOURCES: RwLock<Vec<Source>> = RwLock::new(Vec::new());

/// Adds what `render` gives, whole lines in Prometheus's text format, to every /metrics page of this
/// process. It runs on a worker at each scrape, so it must be quick.
///
/// ```
/// reactor_server::add_metrics(|| "# TYPE shop_orders_total counter\nshop_orders_total 7\n".into());
/// ```
pub fn add_metrics(render: impl Fn() -> String + Send + Sync + 'static) {
    let sources = SOURCES.write();
    (sources.unwrap_or_else(PoisonError::into_inner)).push(Box::new(render));
}

pub(super) fn render(shared: &Shared) -> Response {
    let (report, mut page) = (shared.report(), Page::default());
    let total = report.totals();
    requests(&mut page, &total);
    connections(&mut page, &report, &total);
    process(&mut page, shared, &report, &total);
    upstreams(&mut page, &report);
    certificates(&mut page, &report);
    other_servers(&mut page);
    let sources = SOURCES.read().unwrap_or_else(PoisonError::into_inner);
    page.text.extend(sources.iter().map(|render| render()));
    Response::typed("text/plain; version=0.0.4; charset=utf-8", page.text.into())
}

fn requests(page: &mut Page, total: &Counters) {
    page.counter("http_requests_total", "Requests that have ended.");
    for (protocol, classes) in [
        ("http1", total.responses_http1),
        ("http2", total.responses_http2),
        ("http3", total.responses_http3),
    ] {
        for (class, count) in (1..).zip(classes) {
            page.sample(
                format_args!("{{protocol=\"{protocol}\",status=\"{class}xx\"}}"),
                count,
            );
        }
    }
    page.gauge("http_requests_active", "Requests in progress.")
        .sample("", total.requests_active);

    let help = "Time from a request's arrival until the last of its response is queued.";
    page.family("http_request_duration_seconds", "histogram", help);
    let bounds = LATENCY_BOUNDS_US
        .iter()
        .map(|&us| (us as f64 / 1e6).to_string());
    let mut count = 0;
    for (bound, in_bucket) in bounds.chain(["+Inf".into()]).zip(total.latency_buckets) {
        count += in_bucket;
        page.sample(format_args!("_bucket{{le=\"{bound}\"}}"), count);
    }
    page.sample("_sum", total.latency_sum_ns as f64 / 1e9)
        .sample("_count", count);

    page.counter("http_request_body_bytes_total", "Bytes of request bodies.")
        .sample("", total.bytes_received);
    page.counter(
        "http_response_body_bytes_total",
        "Bytes of response bodies.",
    )
    .sample("", total.bytes_sent);
    page.counter(
        "upstream_failures_total",
        "Failed exchanges with upstream servers.",
    )
    .sample("", total.upstream_failures);
    page.counter("refusals_total", "Times that a peer ran into a limit.");
    for (limit, count) in total.named_refusals() {
        page.sample(format_args!("{{limit=\"{limit}\"}}"), count);
    }
}

fn connections(page: &mut Page, report: &Report, total: &Counters) {
    page.gauge("connections_active", "Open connections.")
        .per_worker(report, |counters| counters.connections_active);
    page.counter("connections_accepted_total", "Connections accepted.")
        .per_worker(report, |counters| counters.connections_accepted);
    page.gauge("http2_streams_active", "Open HTTP/2 streams.")
        .sample("", total.h2_streams_active);
    page.counter("tls_handshakes_total", "TLS handshakes.")
        .sample("{result=\"full\"}", total.tls_handshakes_full)
        .sample("{result=\"resumed\"}", total.tls_handshakes_resumed)
        .sample("{result=\"failed\"}", total.tls_handshakes_failed);
    page.gauge("http3_streams_active", "Open HTTP/3 streams.")
        .sample("", total.h3_streams_active);
    page.counter("quic_handshakes_total", "QUIC handshakes.")
        .sample("{result=\"ok\"}", total.quic_handshakes)
        .sample("{result=\"failed\"}", total.quic_handshakes_failed);
    page.counter(
        "quic_retries_total",
        "Times that a QUIC client was asked to prove its address.",
    )
    .sample("", total.quic_retries);
    page.gauge("websockets_active", "Open WebSockets.")
        .sample("", total.websockets_active);
    page.counter("websockets_total", "WebSockets opened.")
        .sample("", total.websockets_total);
}

fn process(page: &mut Page, shared: &Shared, report: &Report, total: &Counters) {
    let process = &shared.process;
    page.gauge("uptime_seconds", "Time since this process began to serve.")
        .sample("", report.uptime_seconds);
    page.gauge("ready", "1 unless paused or draining.")
        .sample("", u8::from(report.phase == Phase::Serving));
    page.counter("reloads_total", "Reloads of the configuration.")
        .sample("{result=\"ok\"}", process.reloads_ok.load(Relaxed))
        .sample("{result=\"failed\"}", process.reloads_failed.load(Relaxed));
    page.counter(
        "log_lines_dropped_total",
        "Log lines that could not be written.",
    )
    .sample("", process.dropped_log_lines.load(Relaxed));
    page.counter(
        "worker_restarts_total",
        "Workers that died and were restarted.",
    )
    .sample("", total.restarts);
    let snapshot = shared.state().snapshot.clone();
    if !snapshot.certificate_expiries().is_empty() {
        let help = "When each certificate expires, numbered in the order of the configuration.";
        page.gauge("tls_certificate_expiry_timestamp_seconds", help);
    }
    for (index, expiry) in snapshot.certificate_expiries().iter().enumerate() {
        page.sample(format_args!("{{certificate=\"{index}\"}}"), expiry);
    }
}

fn other_servers(page: &mut Page) {
    page.counter(
        "redis_outages_total",
        "Times that the process had to do without Redis.",
    )
    .sample("{use=\"rate_limit\"}", PROCESS.limit_outages.load(Relaxed))
    .sample("{use=\"topics\"}", PROCESS.topic_outages.load(Relaxed));
    page.counter(
        "spans_total",
        "Sampled spans that have left the process, or never will.",
    )
    .sample("{result=\"exported\"}", EXPORTED.load(Relaxed))
    .sample("{result=\"dropped\"}", DROPPED.load(Relaxed));
}

fn upstreams(page: &mut Page, Report { upstreams, .. }: &Report) {
    if upstreams.is_empty() {
        return;
    }
    let label = |name: &str| {
        name.replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace('\n', "\\n")
    };
    page.gauge(
        "upstream_state",
        "1 for the state that each upstream is in.",
    );
    for it in upstreams {
        for state in ["up", "resting", "down"] {
            page.sample(
                format_args!("{{upstream=\"{}\",state=\"{state}\"}}", label(&it.name)),
                u8::from(it.state == state),
            );
        }
    }
}

fn certificates(page: &mut Page, Report { certificates, .. }: &Report) {
    if certificates.is_empty() {
        return;
    }
    page.gauge(
        "acme_certificate_expiry_timestamp_seconds",
        "When each name's certificate expires; 0 if it has none.",
    );
    for it in certificates {
        page.sample(
            format_args!("{{domain=\"{}\"}}", it.domain),
            it.expires.unwrap_or(0),
        );
    }
    page.gauge(
        "acme_failures",
        "Orders in a row that have failed for each name.",
    );
    for it in certificates {
        page.sample(format_args!("{{domain=\"{}\"}}", it.domain), it.failures);
    }
}

#[derive(Default)]
struct Page {
    text: String,
    /// The family that samples are being added to.
    name: &'static str,
}

impl Page {
    fn counter(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.family(name, "counter", help)
    }

    fn gauge(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.family(name, "gauge", help)
    }

    fn family(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        self.name = name;
        let _ = writeln!(
            self.text,
            "# HELP reactor_{name} {help}\n# TYPE reactor_{name} {kind}"
        );
        self
    }

    fn sample(&mut self, suffix: impl Display, value: impl Display) -> &mut Self {
        let _ = writeln!(self.text, "reactor_{}{suffix} {value}", self.name);
        self
    }

    fn per_worker(&mut self, report: &Report, read: fn(&Counters) -> u64) {
        for worker in &report.workers {
            self.sample(
                format_args!("{{worker=\"{}\"}}", worker.index),
                read(&worker.counters),
            );
        }
    }
}
