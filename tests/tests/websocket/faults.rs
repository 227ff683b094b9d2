use std::io::{Read, Write};
use std::net::Shutdown;
use std::time::Duration;

use reactor_tests::{Running, until};
use serde_json::json;

use crate::peer::*;
use crate::with_servers;

#[test]
fn a_client_may_vanish_at_any_byte() {
    let opening = handshake("/deflate", &[DEFLATE]);
    let session = [
        opening.clone().into(),
        frame(TEXT - FIN, "a"),
        frame(PING, "p"),
        frame(FIN, "b"),
        frame(BINARY | COMPRESSED, deflate(&[0; 200_000])),
        frame(CLOSE, 1000u16.to_be_bytes()),
    ];
    let session = session.concat();
    let cuts = (opening.len() - 2..opening.len() + 40).chain(session.len() - 12..=session.len());
    with_servers(json!({}), |server| {
        server.wait_until_idle();
        let descriptors = server.descriptors();
        for cut in cuts.clone() {
            let mut clients = [(); 3].map(|()| server.connect());
            for client in &mut clients {
                client.send(&session[..cut]);
            }
            let [closing, resetting, mut half_closing] = clients;
            drop(closing);
            resetting.reset();
            half_closing.stream().shutdown(Shutdown::Write).unwrap();
            half_closing.0.read_to_end(&mut Vec::new()).unwrap();
        }
        until("the descriptors are back", || {
            server.descriptors() <= descriptors
        });
        assert!(!server.log().contains("[error]"));
    });
}

#[test]
fn a_half_closed_client_still_gets_its_answers() {
    with_servers(json!({}), |server| {
        let mut peer = Peer::open(server, "/echo");
        peer.send(TEXT, "one").send(BINARY, vec![2; 200_000]);
        peer.client.stream().shutdown(Shutdown::Write).unwrap();
        assert_eq!(peer.text(), "one");
        assert!(peer.recv() == (BINARY, vec![2; 200_000]));
        peer.client.expect_close();
    });
}

#[test]
fn a_message_must_arrive_in_time_however_it_trickles() {
    with_servers(json!({"request_timeout_sec": 1}), |server| {
        let mut idle = Peer::open(server, "/echo");
        let starts = [
            vec![TEXT],
            header(BINARY, 9, [0; 4]),
            frame(2, ""),
            frame(2, ""),
        ];
        let mut peers = starts.map(|start| {
            let mut peer = Peer::open(server, "/echo");
            peer.client.send(start);
            peer
        });
        until("all four have timed out", || {
            let _ = peers[3]
                .client
                .stream()
                .write_all(&frame(0, "").repeat(100));
            server.refusals("request_timeout") == 4
        });
        for peer in &mut peers {
            assert!(peer.expect_close(1008).contains("request_timeout_sec (1)"));
        }
        idle.assert_echoes();
    });
}

#[test]
fn a_client_that_never_answers_a_close_is_dropped() {
    with_servers(json!({}), |server| {
        let mut peer = Peer::open(server, "/end/return");
        assert_eq!((peer.recv().0, peer.recv().0), (TEXT, CLOSE));
        peer.client.expect_close();
        server.wait_until_idle();
    });
}

#[test]
fn sending_waits_for_a_client_that_does_not_read_until_that_is_timed_out() {
    with_servers(json!({"write_timeout_sec": 1}), |server| {
        let _peer = Peer::open(server, "/flood");
        until("the write times out", || {
            server.refusals("write_timeout") == 1
        });
        let sent: u64 = server.get("/flooded").text().parse().unwrap();
        assert!((1..5000).contains(&sent), "{sent}");
        server.wait_until_idle();
    });
}

#[test]
fn a_client_that_only_writes_cannot_grow_the_server() {
    with_servers(json!({}), |server| {
        let before = server.memory();
        for (first, len) in [(BINARY, 1000), (PING, 125)] {
            let mut writer = Peer::open(server, "/echo").writer();
            writer
                .set_write_timeout(Some(Duration::from_millis(300)))
                .unwrap();
            let batch = frame(first, vec![0; len]).repeat((1 << 20) / len);
            (0..32).find(|_| writer.write_all(&batch).is_err());
            assert!(growth(server, before) < 16 << 20);
        }
    });
}

#[test]
fn a_great_many_fragments_cost_no_more_than_their_bytes() {
    const COUNT: usize = 500_000;
    let message = [
        frame(2, "x"),
        frame(0, "x").repeat(COUNT - 2),
        frame(FIN, "x"),
    ]
    .concat();
    with_servers(json!({}), |server| {
        // Were the time quadratic, this would outlast any patience.
        let (before, mut peer) = (server.memory(), Peer::open(server, "/echo"));
        peer.client.send(&message);
        assert!(peer.recv() == (BINARY, vec![b'x'; COUNT]));
        assert!(growth(server, before) < 16 << 20);
    });
}

#[test]
fn large_messages_share_the_workers_budget() {
    let config = json!({"worker_threads": 1, "max_buffered_body_bytes": 1 << 20});
    with_servers(config, |server| {
        let (large, mut hoarder) = (vec![0; 700_000], Peer::open(server, "/echo"));
        assert_eq!(hoarder.send(2, &large).send(PING, "").recv().0, PONG);
        let mut other = Peer::open(server, "/echo");
        other.assert_echoes();
        let reason = other.send(BINARY, &large).expect_close(1013);
        assert!(reason.contains("max_buffered_body_bytes"), "{reason}");
        drop((hoarder, other));
        server.wait_until_idle();
        let mut peer = Peer::open(server, "/echo");
        for _ in 0..3 {
            assert!(peer.send(BINARY, &large).recv().1 == large);
        }
    });
}

#[test]
fn an_idle_socket_holds_no_buffers_and_no_compressor() {
    const COUNT: u64 = 400;
    let message = frame(BINARY | COMPRESSED, deflate(&[0; 100_000]));
    with_servers(json!({"worker_threads": 1}), |server| {
        let used_socket = |_| {
            let mut peer = Peer::open_with(server, "/deflate", &[DEFLATE]);
            peer.client.send(&message);
            assert_eq!(peer.recv().0, BINARY | COMPRESSED);
            peer
        };
        // Enough to touch each of the ring's receive buffers.
        (0..300).map(used_socket).for_each(drop);
        let before = server.memory();
        let _peers: Vec<_> = (0..COUNT).map(used_socket).collect();
        let each = growth(server, before) / COUNT;
        println!("an idle socket takes {each} bytes");
        assert!(each < 4096, "{each} bytes");
    });
}

fn growth(server: &Running, before: u64) -> u64 {
    server.memory().saturating_sub(before)
}

#[test]
fn a_message_that_keeps_coming_outlasts_the_timeout() {
    with_servers(json!({"request_timeout_sec": 2}), |server| {
        let mut peer = Peer::open(server, "/echo");
        for piece in frame(BINARY, vec![7; 60_000]).chunks(2000) {
            std::thread::sleep(std::time::Duration::from_millis(100));
            peer.client.send(piece);
        }
        assert!(peer.recv() == (BINARY, vec![7; 60_000]));
    });
}
