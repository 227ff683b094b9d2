//! The proxy route, between real sockets.

mod balancing;
mod connections;
mod faults;
mod health;
mod http2;
mod messages;
mod options;
mod spellings;
mod streaming;
mod upstream;
mod websockets;

use reactor_tests::{Running, Setup, on_both_backends};
use serde_json::{Value, json};

use self::upstream::Upstream;

/// A one-worker server that proxies everything, with `settings` for the proxy.
fn gateway(upstreams: &[String], mut settings: Value) -> Setup {
    settings["upstreams"] = upstreams.into();
    let route = json!({"path": "/*path", "max_body_size": 0, "proxy": settings});
    Setup::new("fixture_edge").config(json!({"worker_threads": 1, "routes": [route]}))
}

/// Runs `test` on each back end, with a [`gateway`] in front of an upstream of its own.
fn with_gateway(
    upstream: impl Fn() -> Upstream + Sync,
    settings: Value,
    test: impl Fn(&Running, &Upstream) + Sync,
) {
    on_both_backends(|backend| {
        let upstream = upstream();
        let setup = gateway(&[upstream.url()], settings.clone());
        let server = setup.backend(backend).start();
        test(&server, &upstream);
        server.wait_until_idle();
    });
}

/// The head of a request, with further `fields` that each end in CRLF.
fn head(method_and_target: &str, fields: &str) -> String {
    format!("{method_and_target} HTTP/1.1\r\nHost: a.test\r\n{fields}\r\n")
}
