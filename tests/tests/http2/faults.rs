//! Clients that flood, trickle, stall and vanish.

use std::io::Write;
use std::net::Shutdown;
use std::thread::sleep;
use std::time::Duration;

use reactor_tests::{Running, until};
use serde_json::json;

use crate::raw::*;
use crate::with_server;

#[test]
fn a_reset_or_a_disconnect_cancels_the_handler() {
    with_server(json!({}), |server| {
        let mut raw = Raw::connect(server);
        raw.send(&[get(1, "/hang"), post(3, "/hang", &[]), get(5, "/hang")].concat());
        wait_for_hanging(server, "3");
        raw.send(&cancel(1));
        wait_for_hanging(server, "2");
        assert_eq!(raw.send(&window_update(3, 0)).reset(), (3, PROTOCOL_ERROR));
        wait_for_hanging(server, "1");
        drop(raw);
        wait_for_hanging(server, "0");
    });
}

#[test]
fn a_stream_past_the_limit_is_refused() {
    with_server(json!({"http2": {"max_concurrent_streams": 2}}), |server| {
        let mut raw = Raw::connect(server);
        assert_eq!(
            raw.send(&[1, 3, 5].map(|id| get(id, "/hang")).concat())
                .reset(),
            (5, REFUSED_STREAM)
        );
        assert_eq!(
            raw.send(&cancel(1)).send(&get(7, "/hello")).status(),
            (7, 200)
        );
        assert_eq!(server.refusals("max_concurrent_streams"), 1);
    });
}

#[test]
fn floods_end_with_enhance_your_calm() {
    let resets = |path| {
        (1..20_000)
            .step_by(2)
            .flat_map(|id| [get(id, path), cancel(id)].concat())
            .collect()
    };
    let floods: [Vec<u8>; 6] = [
        resets("/hang"),
        resets("/hello"),
        frame(PING, 0, 0, &[0; 8]).repeat(20_000),
        frame(SETTINGS, 0, 0, &[]).repeat(20_000),
        [post(1, "/", &[]), frame(DATA, 0, 1, &[]).repeat(20_000)].concat(),
        [
            frame(HEADERS, 0, 1, &[]),
            frame(CONTINUATION, 0, 1, &[]).repeat(20_000),
        ]
        .concat(),
    ];
    with_server(json!({}), |server| {
        for flood in &floods {
            assert_eq!(
                Raw::connect(server).send(flood).goaway().1,
                ENHANCE_YOUR_CALM
            );
        }
        assert_eq!(server.refusals("http2_budget"), floods.len() as u64);
    });
}

#[test]
fn a_browser_that_cancels_hundreds_of_requests_is_still_served() {
    with_server(json!({}), |server| {
        let mut raw = Raw::connect(server);
        for id in (1..1600).step_by(2) {
            raw.send(&[get(id, "/hang"), cancel(id)].concat());
        }
        assert_eq!(raw.send(&get(1601, "/hello")).status(), (1601, 200));
    });
}

#[test]
fn a_client_that_never_reads_is_not_read_and_then_dropped() {
    with_server(json!({"write_timeout_sec": 2}), |server| {
        let mut raw = Raw::with_window(server, MAX_WINDOW);
        raw.send(&window_update(0, MAX_WINDOW - 65_535));
        let (before, mut peak) = (server.memory(), 0);
        let batches = (0..20_000).map(|batch| {
            (0..50)
                .flat_map(|n| get(batch * 100 + n * 2 + 1, "/whole/4000"))
                .collect::<Vec<_>>()
        });
        let mut writes = batches.inspect(|_| peak = peak.max(server.memory()));
        assert!(writes.any(|batch| raw.0.get_mut().write_all(&batch).is_err()));
        assert!(peak < before + (8 << 20), "{before} grew to {peak}");
        until("the stall is counted", || {
            server.refusals("write_timeout") == 1
        });
    });
}

#[test]
fn a_window_held_at_zero_costs_its_stream() {
    with_server(json!({"write_timeout_sec": 1}), |server| {
        let (mut by_stream, mut by_connection) = (
            Raw::with_window(server, 0),
            Raw::with_window(server, MAX_WINDOW),
        );
        by_stream.send(&get(1, "/hello"));
        by_connection.send(&get(1, "/stream/1000000"));
        assert_eq!(
            (by_stream.reset(), by_connection.reset()),
            ((1, CANCEL), (1, CANCEL))
        );
        assert_eq!(server.refusals("write_timeout"), 2);
        assert_eq!(by_stream.send(&get(3, "/hello")).status(), (3, 200));
    });
}

#[test]
fn timeouts_act_on_one_stream() {
    with_server(
        json!({"request_timeout_sec": 1, "handler_timeout_sec": 2}),
        |server| {
            let mut raw = Raw::connect(server);
            assert_eq!(raw.send(&post(1, "/", &[])).status(), (1, 408));
            assert_eq!(raw.reset(), (1, NO_ERROR));
            // The response has begun, so only a reset can end it.
            assert_eq!(raw.send(&post(3, "/mirror", &[])).status(), (3, 200));
            assert_eq!(raw.reset(), (3, CANCEL));
            // This client waits for an invitation, so the delay is the handler's.
            assert_eq!(
                raw.send(&post(5, "/hang", &[("expect", "100-continue")]))
                    .status(),
                (5, 503)
            );
            assert_eq!(raw.send(&get(7, "/hello")).status(), (7, 200));
        },
    );
}

#[test]
fn trickling_does_not_put_the_request_timeout_off() {
    with_server(json!({"request_timeout_sec": 1}), |server| {
        let (mut body, mut head, mut preface) = (
            Raw::connect(server),
            Raw::connect(server),
            Raw::silent(server),
        );
        body.send(&post(1, "/", &[]));
        head.send(&frame(HEADERS, 0, 1, &[]));
        preface.send(&PREFACE[..20]);
        until("all three have timed out", || {
            body.send(&frame(DATA, 0, 1, b"x"));
            // This fails once the server has closed the connection.
            let _ = head
                .0
                .get_mut()
                .write_all(&frame(CONTINUATION, 0, 1, &[0x82]));
            sleep(Duration::from_millis(100));
            server.refusals("request_timeout") == 3
        });
        assert_eq!(body.status(), (1, 408));
        assert_eq!(
            (head.goaway().1, preface.goaway().1),
            (PROTOCOL_ERROR, PROTOCOL_ERROR)
        );
    });
}

#[test]
fn a_conversation_may_arrive_byte_by_byte_or_stop_anywhere() {
    let conversation = [
        PREFACE.to_vec(),
        initial_window(10),
        get(1, "/stream/100"),
        get(3, "/hang"),
        post(5, "/", &[]),
        frame(DATA, END_STREAM, 5, b"abc"),
    ]
    .concat();
    with_server(json!({}), |server| {
        let descriptors = server.descriptors();
        for len in 1..=conversation.len() {
            let mut raw = Raw::silent(server);
            raw.send(&conversation[..len]);
            if len % 2 == 0 {
                raw.0.get_ref().shutdown(Shutdown::Write).unwrap();
                std::io::copy(&mut raw.0, &mut std::io::sink()).unwrap();
            } else {
                socket2::SockRef::from(raw.0.get_ref())
                    .set_linger(Some(Duration::ZERO))
                    .unwrap();
            }
        }
        until("the descriptors are closed", || {
            server.descriptors() <= descriptors
        });

        let mut raw = Raw::silent(server);
        for byte in &conversation {
            raw.send(&[*byte]);
            sleep(Duration::from_millis(1));
        }
        while raw.status() != (5, 200) {}
    });
}

fn wait_for_hanging(server: &Running, count: &str) {
    until(&format!("{count} handlers hang"), || {
        server.get("/hanging").text() == count
    });
}
