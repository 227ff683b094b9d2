//! HTTP/1.0 and 1.1 over real sockets, on both back ends.

mod bad_input;
mod bodies;
mod endings;
mod limits;
mod messages;
mod pace;
mod redirects;
mod routes;
mod versus_hyper;

use reactor_tests::{Running, Setup, on_both_backends};
use serde_json::{Value, json};

/// Runs `test` against the fixture on each back end, and then checks that nothing is left open.
fn with_server(config: Value, test: impl Fn(&Running) + Sync) {
    on_both_backends(|backend| {
        let base = json!({"worker_threads": 1, "routes": [{"path": "/echo", "echo": {}}]});
        let setup = Setup::new("fixture_http").backend(backend).config(base);
        let server = setup.config(config.clone()).start();
        let descriptors = server.descriptors();
        test(&server);
        server.wait_until_idle();
        reactor_tests::until("descriptors return", || server.descriptors() <= descriptors);
    });
}

fn with_defaults(test: impl Fn(&Running) + Sync) {
    with_server(json!({}), test);
}

/// A request's head, with a Host and `fields`.
fn head(line: &str, fields: &str) -> String {
    format!("{line} HTTP/1.1\r\nHost: h\r\n{fields}\r\n")
}

const CHUNKED: &str = "Transfer-Encoding: chunked\r\n";
