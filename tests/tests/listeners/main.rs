//! Further listeners, and what a handler learns of a client behind a proxy.

mod addresses;
mod forwarded;
mod proxy_protocol;

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use reactor_tests::{Client, PATIENCE, Setup};
use serde_json::Value;

fn fixture(config: Value) -> Setup {
    Setup::new("fixture_edge").config(config)
}

/// The client's address and the scheme, as the handler sees them.
fn seen(client: &mut Client<impl Read + Write>, headers: &[(&str, &str)]) -> String {
    let view = client.request("GET", "/whoami", headers, b"").json();
    let (ip, scheme) = (view["ip"].as_str(), view["scheme"].as_str());
    format!("{} {}", ip.unwrap_or("none"), scheme.unwrap())
}

fn connect_unix(path: &Path) -> Client<UnixStream> {
    let socket = UnixStream::connect(path).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    Client::over(socket)
}
