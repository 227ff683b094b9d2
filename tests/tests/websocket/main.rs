//! WebSockets, topics and server-sent events, over real sockets.

mod compression;
mod events;
mod faults;
mod handshake;
mod http2;
mod lifecycle;
mod messages;
mod peer;
mod topics;

use reactor_tests::{Running, Setup, on_both_backends};
use serde_json::Value;

fn fixture(config: Value) -> Setup {
    Setup::new("fixture_websocket").config(config)
}

/// Runs `test` on each back end, and checks that the server is at rest afterwards.
fn with_servers(config: Value, test: impl Fn(&Running) + Sync) {
    on_both_backends(|backend| {
        let server = fixture(config.clone()).backend(backend).start();
        test(&server);
        server.wait_until_idle();
    });
}
