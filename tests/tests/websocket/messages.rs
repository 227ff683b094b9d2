use std::io::Write;
use std::time::Duration;

use fastwebsockets::{FragmentCollector, Frame, OpCode, Role, WebSocket};
use reactor_tests::{PATIENCE, noise};
use serde_json::json;

use crate::peer::*;
use crate::with_servers;

const SIZES: [usize; 9] = [0, 1, 125, 126, 16_384, 65_535, 65_536, 65_537, 700_000];

#[test]
fn another_client_gets_its_messages_back() {
    with_servers(json!({}), |server| {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().build().unwrap();
        for path in ["/echo", "/split"] {
            let stream = Peer::open(server, path).writer();
            stream.set_nonblocking(true).unwrap();
            let exchange = async {
                let stream = tokio::net::TcpStream::from_std(stream).unwrap();
                let socket = WebSocket::after_handshake(stream, Role::Client);
                let mut socket = FragmentCollector::new(socket);
                for content in SIZES.map(|size| noise(1, size)) {
                    socket
                        .write_frame(Frame::binary(content.clone().into()))
                        .await
                        .unwrap();
                    assert!(*socket.read_frame().await.unwrap().payload == content);
                }
                socket.write_frame(Frame::close(1000, b"")).await.unwrap();
                assert_eq!(socket.read_frame().await.unwrap().opcode, OpCode::Close);
            };
            runtime.block_on(async { tokio::time::timeout(PATIENCE, exchange).await.unwrap() });
        }
    });
}

#[test]
fn a_pipeline_keeps_its_order_whichever_task_reads() {
    with_servers(json!({}), |server| {
        let content = |seed| noise(seed, fastrand::Rng::with_seed(seed).usize(..3000));
        for path in ["/echo", "/split", "/impatient"] {
            let mut peer = Peer::open(server, path);
            let mut writer = peer.writer();
            let frames: Vec<u8> = (0..500).flat_map(|n| frame(BINARY, content(n))).collect();
            let writing = std::thread::spawn(move || writer.write_all(&frames).unwrap());
            for seed in 0..500 {
                assert!(peer.recv() == (BINARY, content(seed)), "{path} {seed}");
            }
            writing.join().unwrap();
        }
    });
}

#[test]
fn cancelled_receives_lose_nothing_of_a_trickle() {
    with_servers(json!({}), |server| {
        let mut peer = Peer::open(server, "/impatient");
        let (start, end) = "añ€😀".as_bytes().split_at(4);
        for byte in [frame(TEXT - FIN, start), frame(PING, "?"), frame(FIN, end)].concat() {
            peer.client.send([byte]);
            std::thread::sleep(Duration::from_millis(3));
        }
        assert_eq!(peer.recv(), (PONG, b"?".into()));
        assert_eq!(peer.text(), "añ€😀");
    });
}

#[test]
fn bad_frames_get_their_close_code_after_the_good_ones_are_answered() {
    with_servers(json!({"max_ws_message_size": 1000}), |server| {
        let unfinished_text = [header(TEXT, 100, [0; 4]), vec![b'a', 0xf4, 0x90]].concat();
        let too_many_fragments = [frame(2, [0; 600]), header(FIN, 401, [0; 4])].concat();
        for (bytes, code, cause) in [
            (vec![TEXT, 0], 1002, "not masked"),
            (frame(FIN | 3, ""), 1002, "opcode"),
            (frame(TEXT | COMPRESSED, ""), 1002, "without agreement"),
            (frame(FIN, ""), 1002, "continues nothing"),
            (frame(CLOSE, 1005u16.to_be_bytes()), 1002, "reserved code"),
            (unfinished_text, 1007, "UTF-8"),
            (
                header(BINARY, 1 << 62, [0; 4]),
                1009,
                "max_ws_message_size (1000",
            ),
            (too_many_fragments, 1009, "max_ws_message_size (1000"),
        ] {
            let mut peer = Peer::open(server, "/echo");
            peer.client.send([frame(BINARY, [7; 1000]), bytes].concat());
            assert_eq!(peer.recv(), (BINARY, vec![7; 1000]));
            let reason = peer.expect_close(code);
            assert!(reason.contains(cause), "{reason}");
        }
        assert_eq!(server.refusals("max_ws_message_size"), 2);
        Peer::open(server, "/small")
            .send(TEXT, "eleven long")
            .expect_close(1009);
    });
}

#[test]
fn a_client_that_is_still_sending_learns_that_its_message_is_too_large() {
    with_servers(json!({}), |server| {
        let mut peer = Peer::open(server, "/echo");
        peer.send(BINARY, vec![0; (16 << 20) + 1])
            .expect_close(1009);
    });
}

#[test]
fn a_warm_echo_allocates_nothing() {
    with_servers(json!({"worker_threads": 1}), |server| {
        let (mut peer, mut meter) = (Peer::open(server, "/echo"), server.connect());
        for content in [vec![b'a'; 64], vec![b'a'; 16 * 1024]] {
            let mut allocations_of_a_round = || {
                let before = meter.get("/allocations").text();
                for first in [TEXT, BINARY].repeat(100) {
                    assert!(peer.send(first, &content).recv() == (first, content.clone()));
                }
                (before, meter.get("/allocations").text())
            };
            // The first rounds fill the pools.
            let mut rounds = std::iter::repeat_with(&mut allocations_of_a_round).take(5);
            assert!(rounds.any(|(before, after)| before == after));
        }
    });
}
