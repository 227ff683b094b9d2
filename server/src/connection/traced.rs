//! A request's span, by OpenTelemetry's conventions for HTTP servers.

use std::future::poll_fn;
use std::pin::pin;

use http::{StatusCode, Version};

use crate::client::describe_method;
use crate::http::{Request, Response, Result, RouteInfo};
use crate::router::{Middleware, Next};
use crate::trace::{self, Kind, Parent, Span, Tracer};

/// A longer `tracestate` is dropped. W3C asks that 512 bytes be passed on.
const MAX_STATE_BYTES: usize = 2048;

/// Puts the request in its caller's trace, or in a new one. Gives the span and the start of its name,
/// if it is sampled.
#[inline]
pub(super) fn begin(tracer: &Tracer, request: &mut Request) -> Option<(Span, &'static str)> {
    let headers = request.headers();
    let parent = {
        let mut all = headers.values("traceparent");
        all.next()
            .filter(|_| all.next().is_none())
            .and_then(Parent::parse)
    };
    let state = parent.and_then(|_| headers.joined("tracestate"));
    let state = state.filter(|it| (1..=MAX_STATE_BYTES).contains(&it.len()) && it.is_ascii());
    let (context, span) = tracer.begin(Kind::Server, parent, state.map(Into::into));
    request.0.trace = Some(context);
    span.map(|span| describe(span, request))
}

#[inline(never)]
fn describe(mut span: Span, request: &Request) -> (Span, &'static str) {
    let name = describe_method(&mut span, request.method());
    let version = match request.version() {
        Version::HTTP_10 => "1.0",
        Version::HTTP_2 => "2",
        Version::HTTP_3 => "3",
        _ => "1.1",
    };
    let client = request.client_ip().map(|it| it.to_string());
    for (key, value) in [
        ("url.scheme", Some(request.scheme())),
        // What follows a semicolon is a parameter too, such as a session's id.
        ("url.path", request.path().split(';').next()),
        ("server.address", request.host()),
        ("client.address", client.as_deref()),
        ("network.protocol.version", Some(version)),
        ("user_agent.original", request.header("user-agent")),
    ] {
        value.inspect(|it| _ = span.text(key, it));
    }
    (span, name)
}

pub(super) fn routed((mut span, method): (Span, &str), route: Option<&RouteInfo>) -> Span {
    if let Some(route) = route.filter(|it| !it.is_fallback) {
        span.name(format!("{method} {}", route.pattern))
            .text("http.route", &route.pattern);
    }
    span
}

pub(super) fn end(mut span: Span, sent: Option<StatusCode>) {
    let Some(status) = sent else { return };
    span.number("http.response.status_code", status.as_u16().into());
    if status.is_server_error() {
        span.fail(status.as_str());
    }
}

/// Makes the request's trace the current one for all that runs further in.
pub(crate) struct WithinTrace;

impl Middleware for WithinTrace {
    async fn handle(&self, mut request: Request, next: Next) -> Result<Response> {
        let mut context = request.0.trace.take();
        let mut rest = pin!(next.run(request));
        Ok(poll_fn(|cx| trace::within(&mut context, || rest.as_mut().poll(cx))).await)
    }
}
