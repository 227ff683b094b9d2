//! Idle connections and drains.

use reactor_tests::{on_both_backends, until};
use serde_json::json;

use crate::raw::*;
use crate::{fixture, with_server};

#[test]
fn only_requests_keep_a_connection_from_being_idle() {
    with_server(json!({"idle_timeout_sec": 1}), |server| {
        let mut raw = Raw::connect(server);
        assert_eq!(raw.send(&get(1, "/sleep/1500")).status(), (1, 200));
        until("the connection is closed in spite of pings", || {
            let frame = raw.send(&frame(PING, 0, 0, &[0; 8])).next().unwrap();
            frame.kind == GOAWAY && frame.payload[..8] == [0, 0, 0, 1, 0, 0, 0, 0]
        });
    });
}

#[test]
fn a_drain_finishes_open_streams_and_those_that_cross_its_goaway() {
    on_both_backends(|backend| {
        let mut server = fixture(json!({})).backend(backend).start();
        let mut raw = Raw::connect(&server);
        raw.send(&post(1, "/", &[])).round_trip();
        server.terminate();
        assert_eq!(raw.goaway(), (MAX_WINDOW, NO_ERROR));
        let ping = raw.expect(PING);
        raw.send(
            &[
                post(3, "/", &[]),
                frame(PING, ACK, 0, &ping.payload),
                post(5, "/", &[]),
            ]
            .concat(),
        );
        assert_eq!(raw.goaway(), (5, NO_ERROR));
        for id in [1, 3, 5] {
            assert_eq!(
                raw.send(&frame(DATA, END_STREAM, id, b"late")).status(),
                (id, 200)
            );
            assert_eq!(raw.expect(DATA).payload, b"late");
        }
        assert!(raw.next().is_none());
        assert!(server.wait().success());
    });
}

#[test]
fn a_silent_client_does_not_hold_up_a_drain() {
    on_both_backends(|backend| {
        let mut server = fixture(json!({"shutdown_drain_timeout_sec": 300}))
            .backend(backend)
            .start();
        let mut raw = Raw::connect(&server);
        server.terminate();
        assert_eq!(
            [raw.goaway(), raw.goaway()],
            [(MAX_WINDOW, NO_ERROR), (0, NO_ERROR)]
        );
        assert!(server.wait().success());
    });
}

#[test]
fn connection_close_on_a_response_drains_the_connection() {
    with_server(json!({}), |server| {
        let mut raw = Raw::connect(server);
        assert_eq!(raw.send(&get(1, "/close")).status(), (1, 200));
        assert_eq!(
            [raw.goaway(), raw.goaway()],
            [(MAX_WINDOW, NO_ERROR), (1, NO_ERROR)]
        );
        assert!(raw.next().is_none());
    });
}

#[test]
fn a_drain_waits_for_a_slow_reader_whose_response_is_in_the_kernel() {
    on_both_backends(|backend| {
        let mut server = fixture(json!({})).backend(backend).start();
        let mut raw = Raw::with_window(&server, MAX_WINDOW);
        raw.send(&window_update(0, 1 << 30));
        assert_eq!(raw.send(&get(1, "/whole/1000000")).status(), (1, 200));
        server.terminate();
        // Longer than the drain's grace and its wait for silence together.
        std::thread::sleep(std::time::Duration::from_millis(2500));
        let mut received = 0;
        while received < 1_000_000 {
            raw.send(&window_update(0, 1));
            let frame = raw.next().unwrap();
            received += frame.payload.len() * usize::from(frame.kind == DATA);
        }
        drop(raw);
        assert!(server.wait().success());
    });
}

/// The `h2` crate answers the drain's PING ahead of the requests that it has queued.
#[test]
fn a_drain_serves_a_request_queued_behind_the_answer_to_its_ping() {
    use crate::client::{block_on, request, whole};
    on_both_backends(|backend| {
        let mut server = fixture(json!({})).backend(backend).start();
        block_on(async {
            let socket = tokio::net::TcpStream::connect(server.address())
                .await
                .unwrap();
            let (mut client, mut connection) = h2::client::handshake(socket).await.unwrap();
            let mut get = || {
                let request = request("GET", "/hello").body(()).unwrap();
                whole(client.send_request(request, true).unwrap().0)
            };
            tokio::select! {
                first = get() => assert_eq!(first.body(), b"hello"),
                ended = &mut connection => panic!("{ended:?}"),
            }
            server.terminate();
            server.wait_for_log("stopping");
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            let queued = get();
            tokio::spawn(connection);
            assert_eq!(queued.await.body(), b"hello");
        });
        assert!(server.wait().success());
    });
}
