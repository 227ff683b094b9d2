//! The HTTP client, as a handler uses it.

mod failures;
mod messages;
#[path = "../proxy/upstream.rs"]
#[allow(dead_code, reason = "the proxy's tests use the rest")]
mod upstream;

use reactor_tests::{Running, Setup, on_both_backends};
use serde_json::{Value, json};

fn fixture() -> Setup {
    Setup::new("fixture_edge").config(json!({"worker_threads": 1, "max_body_size": 0}))
}

fn with_fixture(test: impl Fn(&Running) + Sync) {
    on_both_backends(|backend| test(&fixture().backend(backend).start()));
}

/// Has the fixture make the request that `order` describes, and returns what it saw.
fn fetch(server: &Running, order: Value) -> Value {
    let order = order.to_string();
    let reply = server
        .connect()
        .request("POST", "/fetch", &[], order.as_bytes());
    reply.json()
}
