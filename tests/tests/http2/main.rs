//! HTTP/2 over real sockets, with the `h2` crate's client and with frames written by hand.

mod client;
mod exchanges;
mod faults;
mod flow;
mod lifecycle;
mod raw;
mod tunnels;
mod uploads;

use reactor_tests::{Running, Setup, on_both_backends};
use serde_json::{Value, json};

fn fixture(config: Value) -> Setup {
    Setup::new("fixture_http2")
        .config(json!({"worker_threads": 1}))
        .config(config)
}

/// Runs `test` on each back end, and checks that it leaves no stream or connection behind.
fn with_server(config: Value, test: impl Fn(&Running) + Sync) {
    on_both_backends(|backend| {
        let server = fixture(config.clone()).backend(backend).start();
        test(&server);
        server.wait_until_idle();
    });
}
