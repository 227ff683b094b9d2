use flate2::Decompress;
use reactor_tests::noise;
use serde_json::json;

use crate::peer::*;
use crate::{fixture, with_servers};

#[test]
fn compression_is_per_route() {
    let server = fixture(json!({})).start();
    let forgetful = "permessage-deflate; server_no_context_takeover; client_no_context_takeover";
    for (path, answer) in [
        ("/echo", None),
        ("/deflate", Some(forgetful)),
        ("/takeover", Some("permessage-deflate")),
    ] {
        let peer = Peer::open_with(&server, path, &[DEFLATE]);
        assert_eq!(peer.reply.header("sec-websocket-extensions"), answer);
    }
}

#[test]
fn without_takeover_each_message_stands_alone() {
    with_servers(json!({}), |server| {
        let mut peer = Peer::open_with(server, "/deflate", &[DEFLATE]);
        for repeats in [100, 100, 100_000] {
            let content = "squeeze me ".repeat(repeats).into_bytes();
            let (first, payload) = peer.send(TEXT | COMPRESSED, deflate(&content)).recv();
            assert_eq!(first, TEXT | COMPRESSED);
            assert!(payload.len() < content.len() / 10);
            assert!(inflate(&mut Decompress::new(false), &payload) == content);
        }
        // These are below the least size that is compressed.
        for content in [vec![], vec![0; 127]] {
            let echo = peer.send(BINARY | COMPRESSED, deflate(&content)).recv();
            assert!(echo == (BINARY, content));
        }
    });
}

#[test]
fn with_takeover_a_repeat_shrinks() {
    let server = fixture(json!({})).start();
    let mut peer = Peer::open_with(&server, "/takeover", &[DEFLATE]);
    let (content, mut inflater) = (noise(1, 2000), Decompress::new(false));
    for is_repeat in [false, true] {
        let (first, payload) = peer.send(BINARY, &content).recv();
        assert_eq!(
            (first, payload.len() < 100),
            (BINARY | COMPRESSED, is_repeat)
        );
        assert!(inflate(&mut inflater, &payload) == content);
    }
}

#[test]
fn a_window_too_small_for_zlib_gets_plain_messages() {
    let server = fixture(json!({})).start();
    let offer = (DEFLATE.0, "permessage-deflate; server_max_window_bits=8");
    let mut peer = Peer::open_with(&server, "/deflate", &[offer]);
    let echo = peer.send(BINARY | COMPRESSED, deflate(&[0; 1000])).recv();
    assert_eq!(echo, (BINARY, vec![0; 1000]));
}

#[test]
fn a_bomb_is_stopped_at_the_limit() {
    // Each repeat is a whole series of blocks, so together they inflate to a gibibyte.
    let mebibyte = [deflate(&vec![0; 1 << 20]), vec![0, 0, 0xff, 0xff]].concat();
    let bomb = frame(BINARY | COMPRESSED, mebibyte.repeat(1024));
    with_servers(json!({"max_ws_message_size": 4 << 20}), |server| {
        let mut peer = Peer::open_with(server, "/deflate", &[DEFLATE]);
        peer.client.send(&bomb);
        peer.expect_close(1009);
        let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
        let peak = status.split("VmHWM:").nth(1).unwrap();
        let peak: u64 = peak.split_whitespace().next().unwrap().parse().unwrap();
        assert!(peak < 100 << 10, "{peak} KiB");
    });
}

#[test]
fn bad_compressed_data_is_a_1007() {
    let server = fixture(json!({})).start();
    for (payload, cause) in [(vec![0xff; 9], "DEFLATE"), (deflate(b"\xc0\x80"), "UTF-8")] {
        let mut peer = Peer::open_with(&server, "/deflate", &[DEFLATE]);
        assert!(
            peer.send(TEXT | COMPRESSED, payload)
                .expect_close(1007)
                .contains(cause)
        );
    }
}
