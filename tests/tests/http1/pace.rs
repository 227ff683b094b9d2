//! How long a body may take, and what the log says of refusals.

use std::io::Write;
use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use crate::{head, with_server};

#[test]
fn a_steady_upload_outlasts_the_timeout() {
    with_server(json!({"request_timeout_sec": 2}), |server| {
        let mut client = server.connect();
        client.send(head("POST /echo", "Content-Length: 60000\r\n"));
        for _ in 0..30 {
            sleep(Duration::from_millis(100));
            client.send([0; 2000]);
        }
        assert_eq!(client.reply().body.len(), 60_000);
    });
}

#[test]
fn a_burst_buys_no_silence_and_a_trickle_no_time() {
    with_server(
        json!({"request_timeout_sec": 1, "min_body_rate": 100_000}),
        |server| {
            let (mut burst, mut trickle) = (server.connect(), server.connect());
            for client in [&mut burst, &mut trickle] {
                client.send(head("POST /echo", "Content-Length: 1000000\r\n"));
            }
            burst.send(vec![0; 999_999]);
            // Were a burst to count in full, this one would outlast ten seconds of the trickle.
            for _ in 0..100 {
                let _ = trickle.stream().write_all(&[0; 100]);
                if server.refusals("request_timeout") == 2 {
                    break;
                }
                sleep(Duration::from_millis(50));
            }
            assert_eq!(server.refusals("request_timeout"), 2);
            assert_eq!([burst.reply().status, trickle.reply().status], [408, 408]);
            server
                .wait_for_log("refused with 408: the body fell behind min_body_rate (100000 bytes");
        },
    );
}

#[test]
fn refusals_are_logged_with_their_key_at_a_bounded_rate() {
    with_server(
        json!({"max_body_size": 10, "max_header_size": 200}),
        |server| {
            for _ in 0..50 {
                assert_eq!(
                    server
                        .connect()
                        .request("POST", "/echo", &[], &[0; 11])
                        .status,
                    413
                );
            }
            let long = "a".repeat(200);
            assert_eq!(
                server
                    .connect()
                    .request("GET", "/", &[("A", &long)], b"")
                    .status,
                431
            );
            server.wait_for_log("refused with 431: the header fields exceed max_header_size (200");
            let lines = server
                .log()
                .matches("refused with 413: the body exceeds max_body_size")
                .count();
            assert!((1..10).contains(&lines), "{lines}");
        },
    );
}
