//! The built-in routes: /health, /ready, /stats and /metrics.

use std::future::ready;
use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use serde_json::{Map, Value, json};

use super::shared::Shared;
use super::{Phase, metrics};
use crate::config::Config;
use crate::http::{Body, Response, Result};
use crate::io::{self, Buffer};
use crate::router::{Handler, Router};
use crate::stats::Limit;

/// The routes for ordinary listeners, and those for private ones.
pub(super) fn routers(shared: &Arc<Shared>, config: &Config) -> (Router, Router) {
    let with_shared = |answer: fn(&Shared) -> Result<Response>| {
        let shared = shared.clone();
        move |_| ready(answer(&shared))
    };
    let (mut probes, mut figures) = (Router::new(), Router::new());
    if shared.health {
        probes = probes.get("/health", health(shared.started));
        probes = probes.get("/ready", with_shared(readiness));
    }
    if shared.stats {
        figures = figures.get("/stats", with_shared(stats));
    }
    if config.metrics.enabled {
        figures = figures.get(
            "/metrics",
            with_shared(|shared| Ok(metrics::render(shared))),
        );
    }
    let all = probes.clone().merge(figures);
    match config.listeners.iter().any(|listener| listener.private) {
        true => (probes, all),
        false => (all, Router::new()),
    }
}

fn health(started: Instant) -> impl Handler {
    let pid = std::process::id();
    let start = format!(r#"{{"status":"ok","pid":{pid},"uptime_seconds":"#);
    move |_| {
        let uptime = (io::turn_instant() - started).as_secs();
        let mut body = Buffer::copy_of(start.as_bytes());
        let text = body.writer();
        text.extend_from_slice(itoa::Buffer::new().format(uptime).as_bytes());
        text.push(b'}');
        ready(Response::typed("application/json", Body::from_buffer(body)))
    }
}

/// A server that is handing over stays ready: its successor answers at the same address.
fn readiness(shared: &Shared) -> Result<Response> {
    let state = shared.state();
    if state.phase() == Phase::Serving || state.drain == Some(crate::drain::Drain::Handover) {
        return Response::json(&json!({"status": "ready"}));
    }
    let response = Response::json(&json!({"status": state.phase()}))?;
    Ok(response.with_status(StatusCode::SERVICE_UNAVAILABLE))
}

/// Anyone may read this, so it has no PID, no path and no TLS detail.
fn stats(shared: &Shared) -> Result<Response> {
    let (report, snapshot) = (shared.report(), shared.state().snapshot.clone());
    let (total, config) = (report.totals(), snapshot.config());
    let configured = (config.bind_host, config.bind_port).into();
    let address = shared.local_addr.unwrap_or(configured);
    let refusals = Limit::ALL.iter().zip(total.refusals);
    let refusals: Map<_, _> = refusals
        .map(|(limit, count)| (limit.1.into(), Value::from(count)))
        .collect();
    Response::json(&json!({
        "uptime_seconds": report.uptime_seconds,
        "connections": {
            "active": total.connections_active,
            "active_http1": total.connections_http1,
            "active_http2": total.connections_http2,
            "active_h2_streams": total.h2_streams_active,
            "active_websockets": total.websockets_active,
            "total_accepted": total.connections_accepted,
        },
        "requests": {"total": total.requests_total, "active": total.requests_active},
        "refusals": refusals,
        "config": {
            "bind_host": address.ip(),
            "bind_port": address.port(),
            "worker_threads": report.workers.len(),
            "max_connections": config.max_connections,
            "idle_timeout_sec": config.idle_timeout_sec,
            "request_timeout_sec": config.request_timeout_sec,
            "tls_enabled": config.tls.enabled,
            "http2_enabled": config.http2.enabled,
            "io_backend": report.backend,
        },
    }))
}
