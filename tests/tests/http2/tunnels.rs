//! Extended CONNECT (RFC 8441), with the echo route's WebSocket at the far end.

use reactor_tests::{Running, Setup, on_both_backends, until};
use serde_json::json;

use crate::raw::*;

#[test]
fn a_tunnel_carries_more_than_its_windows_and_outlasts_the_request_timeout() {
    with_echo(|server| {
        let mut raw = Raw::connect(server);
        assert_eq!(raw.send(&connect(1)).status(), (1, 200));
        // This stream's timeout shows that the tunnel's would have passed too.
        assert_eq!(raw.send(&post(3, "/", &[])).status(), (3, 408));
        raw.round_trip();
        for round in 0..1500_u32 {
            let payload = [round as u8; 100];
            raw.send(&frame(
                DATA,
                0,
                1,
                &[&[0x82, 0x80 | 100, 0, 0, 0, 0], &payload[..]].concat(),
            ));
            let echo = raw.expect(DATA);
            assert_eq!(
                (echo.stream, echo.payload),
                (1, [&[0x82, 100], &payload[..]].concat())
            );
            raw.send(&[window_update(0, 102), window_update(1, 102)].concat());
        }
        raw.send(&frame(DATA, 0, 1, &[0x88, 0x82, 0, 0, 0, 0, 0x03, 0xe8]));
        assert_eq!(raw.expect(DATA).payload, [0x88, 2, 0x03, 0xe8]);
        raw.send(&frame(DATA, END_STREAM, 1, &[]));
        wait_for_streams(server, 0);
    });
}

#[test]
fn a_tunnel_ends_with_its_stream_or_its_connection() {
    with_echo(|server| {
        let mut raw = Raw::connect(server);
        for id in [1, 3, 5] {
            assert_eq!(raw.send(&connect(id)).status(), (id, 200));
        }
        wait_for_streams(server, 3);
        raw.send(&cancel(1));
        wait_for_streams(server, 2);
        raw.send(&frame(DATA, END_STREAM, 3, &[]));
        wait_for_streams(server, 1);
    });
}

fn with_echo(test: impl Fn(&Running) + Sync) {
    on_both_backends(|backend| {
        let config = json!({"request_timeout_sec": 1, "routes": [{"path": "/", "echo": {}}]});
        let server = Setup::runner().config(config).backend(backend).start();
        test(&server);
        server.wait_until_idle();
    });
}

fn connect(stream: u32) -> Vec<u8> {
    head(
        stream,
        0,
        &[
            (":method", "CONNECT"),
            (":protocol", "websocket"),
            (":scheme", "http"),
            (":path", "/"),
            (":authority", "a.test"),
            ("sec-websocket-version", "13"),
        ],
    )
}

fn wait_for_streams(server: &Running, count: u64) {
    until(&format!("{count} tunnels are open"), || {
        let connections = &server.stats()["connections"];
        connections["active_h2_streams"] == count && connections["active_websockets"] == count
    });
}
