//! WebSockets against the Autobahn cases and a browser. Needs `chromium`, and a `python3` with
//! `kosoku` and `playwright`.
#![cfg(feature = "interop")]

use std::process::Command;

use reactor_tests::{Authority, Setup, output_of, repository, until};
use serde_json::json;

const CORRECTNESS: &[&str] = &["1.*", "2.*", "3.*", "4.*", "5.*", "6.*", "7.*", "10.*"];
/// Each kind of content and each offer, and a few large or fragmented messages.
const SAMPLE: &[&str] = &["9.1.3", "9.4.5", "12.*.2", "12.1.11", "13.*.3"];

#[test]
fn autobahn_correctness() {
    for backend in ["auto", "epoll"] {
        autobahn(backend, CORRECTNESS);
    }
}

#[test]
fn autobahn_sample_of_sizes_and_compression() {
    autobahn("auto", SAMPLE);
}

#[test]
#[ignore = "takes many minutes; `make autobahn` runs it"]
fn autobahn_in_full() {
    autobahn("auto", &[]);
}

#[test]
fn chromium_chats_over_ws() {
    let server = Setup::new("examples/chat").start();
    script("chat.py", &[&server.url("/"), "HTTP/1.1"]);
    until("the sockets have closed", || {
        server.stats()["connections"]["active_websockets"] == 0
    });
}

#[test]
fn chromium_chats_over_wss_on_http2() {
    let setup = Setup::new("examples/chat");
    let identity = Authority::new(setup.dir()).localhost();
    let server = setup.config(identity.config()).start();
    let url = format!("https://{}/", server.address());
    script("chat.py", &[&url, "HTTP/2.0"]);
}

fn autobahn(backend: &str, cases: &[&str]) {
    let routes = json!({"routes": [{"path": "/", "echo": {}}]});
    let server = Setup::runner().backend(backend).config(routes).start();
    let address = server.address().to_string();
    println!("{}", script("autobahn.py", &[&[&*address], cases].concat()));
    server.wait_until_idle();
}

fn script(name: &str, args: &[&str]) -> String {
    let path = repository().join("tests/scripts").join(name);
    output_of(Command::new("python3").arg(path).args(args))
}
