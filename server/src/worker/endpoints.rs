//! The built-in routes: /health, /ready, /stats and /metrics.

use std::future::ready;
use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use serde_json::{Map, Value, json};

use super::shared::Shared;
use super::{Phase, metrics};
use crate::config::{Config, Exposure};
use crate::http::{Body, Response, Result};
use crate::io::{self, Buffer};
use crate::router::{Handler, Router};
use crate::site::BuiltIn;

/// What ordinary listeners serve, and the routes for private ones.
pub(super) fn routers(shared: &Arc<Shared>, config: &Config) -> (BuiltIn, Router) {
    let with_shared = |path, answer: fn(&Shared) -> Result<Response>| {
        let shared = shared.clone();
        Router::new().get(path, move |_| ready(answer(&shared)))
    };
    let (places, has_private) = (
        &config.endpoints,
        config.listeners.iter().any(|it| it.private),
    );
    let probes = [
        (
            shared.health,
            places.health,
            Router::new().get("/health", health(shared.started)),
        ),
        (
            shared.health,
            places.ready,
            with_shared("/ready", readiness),
        ),
    ];
    let figures = [
        (shared.stats, places.stats, with_shared("/stats", stats)),
        (
            config.metrics.enabled,
            places.metrics,
            with_shared("/metrics", |it| Ok(metrics::render(it))),
        ),
    ];
    let mut private = Router::new();
    let mut share_out = |endpoints: [(bool, Exposure, Router); 2], is_public_by_default| {
        let served = endpoints
            .into_iter()
            .filter(|it| places.enabled && it.0 && it.1 != Exposure::Off);
        served.fold(Router::new(), |public, (_, place, route)| {
            private = std::mem::take(&mut private).merge(route.clone());
            match place == Exposure::Public || place == Exposure::Auto && is_public_by_default {
                true => public.merge(route),
                false => public,
            }
        })
    };
    let public = BuiltIn {
        probes: share_out(probes, true),
        figures: share_out(figures, !has_private),
        tls_port: shared.tls_port,
    };
    (public, private)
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
    let refusals = Map::from_iter(
        total
            .named_refusals()
            .map(|(name, count)| (name.into(), Value::from(count))),
    );
    Response::json(&json!({
        "uptime_seconds": report.uptime_seconds,
        "connections": {
            "active": total.connections_active,
            "active_http1": total.connections_http1,
            "active_http2": total.connections_http2,
            "active_http3": total.connections_http3,
            "active_h2_streams": total.h2_streams_active,
            "active_h3_streams": total.h3_streams_active,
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
            "http3_enabled": config.http3.enabled,
            "io_backend": report.backend,
        },
    }))
}
