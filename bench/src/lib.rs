//! What the peers and generators agree on.

use std::net::SocketAddr;

/// As long as the body of our /health.
pub const BODY: &str = r#"{"status":"ok","pid":12345,"uptime_seconds":1}"#;

/// What a browser sends with a navigation, one `name: value` a line.
const BROWSER: &str = include_str!("../browser-headers.txt");

/// The names and values of a browser's request headers.
pub fn browser_headers() -> impl Iterator<Item = (&'static str, &'static str)> {
    BROWSER.lines().filter_map(|line| line.split_once(": "))
}

/// Benchmarks use loopback only.
pub fn loopback(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

/// The address of a peer, whose first argument is its port.
pub fn address_from_args() -> SocketAddr {
    let port = std::env::args().nth(1).and_then(|port| port.parse().ok());
    loopback(port.expect("the first argument is a port"))
}
