//! Timeouts and budgets.

use std::io::Write;
use std::time::{Duration, Instant};

use reactor_tests::until;

use super::*;

#[test]
fn an_idle_connection_is_closed_in_silence() {
    with_server(json!({"idle_timeout_sec": 1}), |server| {
        let (mut unused, mut used) = (server.connect(), server.connect());
        // Waiting for a handler is not being idle, and a spare CRLF is not a request.
        assert_eq!(used.get("/sleep/1300").status, 200);
        used.send("\r\n").expect_close();
        unused.expect_close();
    });
}

#[test]
fn a_request_that_stalls_or_trickles_gets_408() {
    with_server(json!({"request_timeout_sec": 1}), |server| {
        let start = Instant::now();
        let [mut idle, mut in_head, mut in_body, mut trickles] = [(); 4].map(|()| server.connect());
        in_head.send("GET / HT");
        in_body.send(head("POST /echo", "Content-Length: 9\r\n") + "abc");
        trickles.send(head("POST /count", "Content-Length: 99999\r\n"));
        let mut socket = trickles.stream().try_clone().unwrap();
        std::thread::scope(|scope| {
            let drip = scope.spawn(move || {
                while socket.write_all(b"x").is_ok() {
                    std::thread::sleep(Duration::from_millis(50));
                }
            });
            for client in [&mut in_head, &mut in_body, &mut trickles] {
                let reply = client.reply();
                assert_eq!(reply.status, 408);
                assert!(reply.text().contains("request_timeout_sec (1)"));
            }
            trickles
                .stream()
                .shutdown(std::net::Shutdown::Both)
                .unwrap();
            drip.join().unwrap();
        });
        assert!(start.elapsed() >= Duration::from_millis(900));
        assert_eq!(idle.get("/stats").json()["refusals"]["request_timeout"], 3);
    });
}

#[test]
fn a_handler_that_never_ends_gets_503() {
    with_server(json!({"handler_timeout_sec": 1}), |server| {
        let [mut plain, mut holds_body, mut left] = [(); 3].map(|()| server.connect());
        plain.send(head("GET /never", ""));
        left.send(head("GET /never", ""));
        drop(left);
        holds_body
            .send(head("POST /never", "Content-Length: 900000\r\n"))
            .send([0; 100_000]);
        for client in [&mut plain, &mut holds_body] {
            assert!(client.reply().text().contains("handler_timeout_sec (1)"));
        }
        assert_eq!(plain.get("/health").status, 200);
    });
}

#[test]
fn a_client_that_stops_reading_is_cut_off() {
    with_server(json!({"write_timeout_sec": 1}), |server| {
        let mut clients = [(); 2].map(|()| server.connect());
        clients[0].send(head("GET /blocks/1000000", ""));
        clients[1].send(head("GET /whole/30000000", ""));
        until("both are cut off", || {
            server.stats()["refusals"]["write_timeout"] == 2
        });
    });
}

#[test]
fn buffered_bodies_share_a_budget() {
    with_server(json!({"max_buffered_body_bytes": 1_000_000}), |server| {
        let body = vec![0; 600_000];
        let post = || server.connect().request("POST", "/echo", &[], &body);
        let mut hog = server.connect();
        hog.send(head("POST /echo", "Content-Length: 700000\r\n"))
            .send(&body);
        until("the budget is used up", || {
            post().text().contains("max_buffered_body_bytes")
                || server.stats()["refusals"]["max_buffered_body_bytes"] != 0
        });
        drop(hog);
        until("the budget is back", || post().status == 200);
    });
}

#[test]
fn hundreds_of_timeouts_at_once() {
    with_server(json!({"request_timeout_sec": 1}), |server| {
        let mut clients: Vec<_> = (0..400).map(|_| server.connect()).collect();
        for client in &mut clients {
            client.send("GET /");
        }
        // A blocked worker finds all of the deadlines passed in one turn.
        assert_eq!(server.get("/block/1200").status, 200);
        assert!(
            clients
                .iter_mut()
                .all(|client| client.reply().status == 408)
        );
    });
}

#[test]
fn ten_times_the_usual_counts_are_served() {
    with_server(json!({"max_header_size": 0}), |server| {
        let mut client = server.connect();
        let fields = head("GET /describe", &"name: value\r\n".repeat(50_000));
        assert_eq!(client.send(fields).reply().json()["headers"], 50_001);
        client
            .send(head("POST /count", CHUNKED))
            .send("1\r\nx\r\n".repeat(300_000));
        assert_eq!(client.send("0\r\n\r\n").reply().text(), "300000");
        let reply = client
            .send(head("GET /", &"name: value\r\n".repeat(100_000)))
            .reply();
        assert!(reply.text().contains("max_header_size (1048576"));
    });
}
