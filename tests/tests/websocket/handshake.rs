use flate2::Decompress;
use reactor_tests::{Authority, Client, Setup};
use serde_json::json;

use crate::peer::*;
use crate::{fixture, with_servers};

#[test]
fn the_example_of_the_rfc_is_accepted_and_what_follows_it_is_kept() {
    with_servers(json!({}), |server| {
        let headers = [
            ("Connection", "keep-alive, Upgrade"),
            ("Upgrade", "WebSocket"),
        ];
        let mut client = server.connect();
        client.send([handshake("/echo", &headers).into(), frame(TEXT, "early")].concat());
        let reply = client.reply();
        assert_eq!(reply.status, 101);
        assert_eq!(
            reply.header("sec-websocket-accept"),
            Some("s3pPLMBiTxaQ9kYGzzhZRbK+xOo=")
        );
        assert_eq!(reply.header("upgrade"), Some("websocket"));
        assert_eq!(reply.header("connection"), Some("Upgrade"));
        let mut peer = Peer { client, reply };
        assert_eq!(peer.text(), "early");
        assert_eq!(server.stats()["connections"]["active_websockets"], 1);
    });
}

#[test]
fn a_bad_handshake_is_told_why_and_the_connection_stays_http() {
    let server = fixture(json!({})).start();
    let key = ("Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ==");
    for (headers, status, cause) in [
        (&[("Upgrade", "")][..], 426, "WebSockets only"),
        (&[("Upgrade", "h2c")], 426, "WebSockets only"),
        (&[("Sec-WebSocket-Version", "8")], 426, "must be 13"),
        (
            &[("Sec-WebSocket-Version", "")],
            400,
            "Sec-WebSocket-Version",
        ),
        (&[("Connection", "keep-alive")], 400, "Connection: Upgrade"),
        (&[("Sec-WebSocket-Key", "")], 400, "Sec-WebSocket-Key"),
        (&[("Sec-WebSocket-Key", "c2hvcnQ=")], 400, "16 bytes"),
        (&[("Sec-WebSocket-Key", "not base64")], 400, "16 bytes"),
        (&[key, key], 400, "one Sec-WebSocket-Key"),
    ] {
        let Peer { mut client, reply } = Peer::attempt(server.connect(), "/echo", headers);
        assert_eq!(reply.status, status, "{headers:?}");
        assert!(reply.text().contains(cause), "{}", reply.text());
        if status == 426 {
            assert_eq!(reply.header("sec-websocket-version"), Some("13"));
            assert_eq!(reply.header("upgrade"), Some("websocket"));
        }
        assert_eq!(client.get("/health").status, 200);
    }
    let good = handshake("/echo", &[]);
    for bad in [
        good.replace("HTTP/1.1", "HTTP/1.0"),
        good.replace("GET", "HEAD"),
        handshake("/echo", &[("Content-Length", "2")]) + "hi",
    ] {
        assert_eq!(
            server.connect().send(&bad).read_head().unwrap().status,
            400,
            "{bad}"
        );
    }
}

#[test]
fn only_pages_of_the_same_origin_connect_by_default() {
    let server = fixture(json!({})).start();
    for (path, host, origin, status) in [
        ("/echo", "a.example", "http://a.example", 101),
        ("/echo", "A.example:80", "http://a.EXAMPLE", 101),
        ("/echo", "a.example", "https://a.example", 101),
        ("/echo", "[::1]:8080", "http://[::1]:8080", 101),
        ("/echo", "a.example", "http://a.example:81", 403),
        ("/echo", "a.example", "http://a.example.b.example", 403),
        ("/echo", "a.example", "http://a.example@b.example", 403),
        ("/echo", "a.example", "null", 403),
        ("/echo", "a.example", "https://app.example", 403),
        ("/choosy", "a.example", "https://app.example", 101),
        ("/choosy", "a.example", "http://a.example", 101),
        ("/choosy", "a.example", "http://app.example", 403),
        ("/open", "a.example", "null", 101),
        ("/typo", "a.example", "http://a.example", 500),
    ] {
        let peer = Peer::attempt(
            server.connect(),
            path,
            &[("Host", host), ("Origin", origin)],
        );
        assert_eq!(peer.reply.status, status, "{origin} at {host}{path}");
    }
    server.wait_for_log("is not scheme://host[:port]");
}

#[test]
fn a_secure_socket_refuses_a_plain_page() {
    let setup = fixture(json!({}));
    let authority = Authority::new(setup.dir());
    let server = setup.config(authority.localhost().config()).start();
    let attempt = |origin| {
        let config = authority.client_config(&["http/1.1"]);
        let client = Client::connect_tls(server.address(), "localhost", config);
        Peer::attempt(client, "/echo", &[("Origin", origin)])
    };
    assert_eq!(attempt("http://localhost").reply.status, 403);
    let mut peer = attempt("https://localhost");
    let large = reactor_tests::noise(1, 300_000);
    assert!(peer.send(BINARY, &large).recv() == (BINARY, large));
    peer.send(CLOSE, 1000u16.to_be_bytes()).expect_close(1000);
}

#[test]
fn the_servers_favourite_subprotocol_wins() {
    let server = fixture(json!({})).start();
    for (offer, chosen) in [("v1, v2", Some("v2")), ("x,v1", Some("v1")), ("V1", None)] {
        let mut peer = Peer::open_with(&server, "/choosy", &[("Sec-WebSocket-Protocol", offer)]);
        assert_eq!(peer.reply.header("sec-websocket-protocol"), chosen);
        assert_eq!(peer.text(), chosen.unwrap_or("none"));
    }
}

#[test]
fn middleware_runs_first_and_only_a_101_switches() {
    let server = fixture(json!({})).start();
    for (pass, status) in [("no", 401), ("late", 403)] {
        let mut peer = Peer::attempt(server.connect(), "/guarded", &[("X-Pass", pass)]);
        assert_eq!(peer.reply.status, status);
        let stats = peer.client.get("/stats").json();
        assert_eq!(stats["connections"]["active_websockets"], 0);
    }
    let mut peer = Peer::open_with(&server, "/guarded", &[("X-Pass", "yes")]);
    assert_eq!(peer.reply.header("x-guard"), Some("passed"));
    peer.assert_echoes();
}

#[test]
fn the_configured_echo_serves_bodies_and_sockets() {
    let routes = json!({"routes": [{"path": "/", "echo": {}}]});
    let server = Setup::runner().config(routes).start();
    assert_eq!(
        server.connect().request("POST", "/", &[], b"body").text(),
        "body"
    );
    let mut peer = Peer::open_with(&server, "/", &[DEFLATE]);
    let (first, payload) = peer.send(TEXT, "hi").recv();
    assert_eq!(first, TEXT | COMPRESSED);
    assert_eq!(inflate(&mut Decompress::new(false), &payload), b"hi");
    Peer::open(&server, "/").assert_echoes();
}
