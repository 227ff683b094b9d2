use reactor_tests::{on_both_backends, until};
use serde_json::json;

use crate::peer::*;
use crate::{fixture, with_servers};

#[test]
fn how_a_handler_ends_decides_the_close_code() {
    with_servers(json!({}), |server| {
        for (how, code, reason) in [
            ("return", 1000, String::new()),
            ("close", 4001, "é".repeat(61)),
            ("refuse", 1008, "not you".into()),
            ("fail", 1011, "internal server error".into()),
            ("panic", 1011, "internal server error".into()),
        ] {
            let mut peer = Peer::open(server, &format!("/end/{how}"));
            assert_eq!(peer.text(), "first");
            assert_eq!(peer.expect_close(code), reason);
        }
        server.wait_for_log("/end/:how failed: internal server error: a secret cause");
        server.wait_for_log("the handler panicked: a secret panic");
    });
}

#[test]
fn a_handler_learns_how_the_client_left() {
    with_servers(json!({}), |server| {
        let witnessed = |text| until(text, || server.get("/witnessed").text() == text);
        let mut peer = Peer::open(server, "/witness");
        peer.send(TEXT, "ignored").send(CLOSE, b"\x0f\xa0bye");
        peer.expect_close(4000);
        drop(peer);
        witnessed("4000 true");
        drop(Peer::open(server, "/witness"));
        witnessed("1006 false");
        assert_eq!(
            Peer::open(server, "/witness").send(CLOSE, "").recv(),
            (CLOSE, vec![])
        );
        witnessed("1005 true");
        Peer::open(server, "/witness").client.reset();
        witnessed("1006 false");
    });
}

#[test]
fn a_handler_that_never_ends_neither_blocks_the_protocol_nor_leaks() {
    with_servers(json!({}), |server| {
        let mut peer = Peer::open(server, "/deaf");
        assert_eq!(peer.send(PING, "x").recv(), (PONG, b"x".into()));
        peer.send(CLOSE, 1000u16.to_be_bytes()).expect_close(1000);
    });
}

#[test]
fn pings_keep_the_living_and_find_the_dead() {
    with_servers(json!({}), |server| {
        let (mut dead, mut living) = (Peer::open(server, "/brief"), Peer::open(server, "/brief"));
        for _ in 0..2 {
            let (first, payload) = living.try_frame().unwrap();
            assert_eq!(first, PING);
            living.send(PONG, payload);
        }
        living.assert_echoes();
        assert!(dead.expect_close(1001).contains("keep-alive"));
    });
}

#[test]
fn a_client_that_the_handler_holds_up_is_not_taken_for_dead() {
    let server = fixture(json!({})).start();
    let mut peer = Peer::open(&server, "/brief-deaf");
    peer.send(TEXT, "unread").send(BINARY, vec![0; 70_000]);
    for _ in 0..2 {
        assert_eq!(peer.try_frame().unwrap().0, PING);
    }
}

#[test]
fn the_idle_timeout_applies_only_without_pings() {
    with_servers(json!({"idle_timeout_sec": 1}), |server| {
        let mut pinged = Peer::open(server, "/echo");
        let reason = Peer::open(server, "/pingless").expect_close(1001);
        assert!(reason.contains("idle_timeout_sec (1)"), "{reason}");
        pinged.assert_echoes();
    });
}

#[test]
fn a_reload_leaves_sockets_open_and_sets_the_limit_for_new_ones() {
    let mut server = fixture(json!({})).start();
    let mut old = Peer::open(&server, "/echo");
    assert!(
        server
            .reload(json!({"max_ws_message_size": 3}))
            .status
            .success()
    );
    old.assert_echoes();
    Peer::open(&server, "/echo")
        .send(TEXT, "four")
        .expect_close(1009);
}

#[test]
fn shutdown_says_going_away_and_does_not_wait_for_the_silent() {
    on_both_backends(|backend| {
        let config = json!({"shutdown_drain_timeout_sec": 300});
        let mut server = fixture(config).backend(backend).start();
        let peers = ["/echo", "/split", "/impatient"].map(|path| Peer::open(&server, path));
        let mut silent = Peer::open(&server, "/echo");
        server.terminate();
        for mut peer in peers {
            peer.expect_close(1001);
        }
        assert!(server.wait().success());
        silent.expect_close(1001);
    });
}
