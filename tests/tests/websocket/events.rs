use reactor_tests::{Client, Running, on_both_backends, until};
use serde_json::json;

use crate::peer::*;
use crate::topics::join;
use crate::{fixture, with_servers};

struct Listener {
    client: Client,
    unread: String,
}

impl Listener {
    fn open(server: &Running, room: &str) -> Self {
        let mut client = server.connect();
        client.send(format!("GET /events/{room} HTTP/1.1\r\nHost: a\r\n\r\n"));
        let head = client.read_head().unwrap();
        assert_eq!(head.header("content-type"), Some("text/event-stream"));
        let unread = String::new();
        let mut listener = Self { client, unread };
        assert_eq!(listener.event().unwrap(), "data: hello");
        listener
    }

    /// The next event, or `None` at the orderly end of the response.
    fn event(&mut self) -> Option<String> {
        std::iter::from_fn(|| self.block()).find(|block| block != ":")
    }

    fn block(&mut self) -> Option<String> {
        while !self.unread.ends_with("\n\n") {
            let chunk = self.client.read_chunk().unwrap();
            if chunk.is_empty() {
                return None;
            }
            self.unread += str::from_utf8(&chunk).unwrap();
        }
        let (block, rest) = self.unread.split_once("\n\n")?;
        let block = block.to_owned();
        self.unread = rest.into();
        Some(block)
    }
}

#[test]
fn event_streams_and_websockets_share_a_topic() {
    with_servers(json!({}), |server| {
        let (mut listener, mut member) = (Listener::open(server, "r"), join(server, "r", &[]).0);
        assert_eq!(member.send(TEXT, "two\nlines").text(), "two\nlines");
        assert_eq!(listener.event().unwrap(), "data: two\ndata: lines");
        member.send(BINARY, [0xff, 0]).recv();
        assert_eq!(listener.event().unwrap(), "event: binary\ndata: /wA=");
        server
            .connect()
            .request("POST", "/publish/r", &[], b"extra");
        assert_eq!(member.text(), "extra");
        assert_eq!(listener.event().unwrap(), "event: news\nid: 7\ndata: extra");
        assert_eq!(listener.block().unwrap(), ":");
        drop((listener, member));
        until("the room is gone", || server.get("/rooms").text() == "0");
    });
}

#[test]
fn a_response_ends_with_its_stream() {
    let server = fixture(json!({})).start();
    assert_eq!(
        server.get("/countdown").text(),
        ":\n\ndata: 2\n\ndata: 1\n\n"
    );
}

#[test]
fn a_listener_that_lags_is_told_so() {
    with_servers(json!({}), |server| {
        let (mut listener, content) = (Listener::open(server, "r"), vec![b'x'; 500_000]);
        until("the listener has lagged", || {
            server
                .connect()
                .request("POST", "/publish/r", &[], &content);
            server.refusals("slow_subscriber") == 1
        });
        let last = std::iter::from_fn(|| listener.event()).last().unwrap();
        assert!(last.starts_with("event: lagged\ndata: the subscriber fell"));
    });
}

#[test]
fn a_reload_keeps_streams_and_a_shutdown_ends_them() {
    on_both_backends(|backend| {
        let config = json!({"shutdown_drain_timeout_sec": 300});
        let mut server = fixture(config).backend(backend).start();
        let mut listener = Listener::open(&server, "r");
        assert!(server.reload(json!({"max_body_size": 99})).status.success());
        server
            .connect()
            .request("POST", "/publish/r", &[], b"later");
        assert!(listener.event().unwrap().ends_with("data: later"));
        server.terminate();
        assert_eq!(listener.event(), None);
        assert!(server.wait().success());
    });
}
