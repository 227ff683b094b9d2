//! Windows that grow, and uploads that take their time.

use std::time::Duration;

use serde_json::json;

use crate::client::{request, whole, with_client};
use crate::raw::*;
use crate::with_server;

const FRAME: usize = 16_384;

/// Sends up to `len` bytes as over a long link: all that the windows allow, and then a wait for
/// the server. Gives the stream's window at the start of each round trip.
fn upload(raw: &mut Raw, id: u32, len: usize, connection: &mut usize) -> Vec<usize> {
    resume(raw, id, len, connection, &mut 65_535)
}

fn resume(
    raw: &mut Raw,
    id: u32,
    len: usize,
    connection: &mut usize,
    stream: &mut usize,
) -> Vec<usize> {
    let (mut left, mut window, mut rounds) = (len, *stream, Vec::new());
    while left > 0 {
        rounds.push(window);
        while let count @ 1.. = left.min(window).min(*connection).min(FRAME) {
            raw.send(&frame(DATA, 0, id, &vec![0; count]));
            (left, window, *connection) = (left - count, window - count, *connection - count);
        }
        // The reader has a task of its own, which has had its turn by the last of these.
        for update in (0..4).flat_map(|_| raw.round_trip()) {
            let increment = || u32::from_be_bytes(update.payload[..].try_into().unwrap()) as usize;
            match (update.kind, update.stream) {
                (WINDOW_UPDATE, 0) => *connection += increment(),
                (WINDOW_UPDATE, stream) if stream == id => window += increment(),
                _ => {}
            }
        }
    }
    *stream = window;
    rounds
}

#[test]
fn a_window_grows_while_the_handler_keeps_up() {
    with_server(json!({"max_body_size": 0}), |server| {
        let (mut raw, mut connection) = (Raw::connect(server), 1 << 20);
        raw.send(&post(1, "/count", &[]));
        let rounds = upload(&mut raw, 1, 8 << 20, &mut connection);
        // A fixed window takes 128.
        assert!(rounds.len() < 16, "{rounds:?}");
        assert_eq!(
            raw.send(&frame(DATA, END_STREAM, 1, b"")).status(),
            (1, 200)
        );
        assert_eq!(raw.expect(DATA).payload, (8 << 20).to_string().as_bytes());
    });
}

#[test]
fn windows_share_a_quarter_of_the_budget_and_give_it_back() {
    with_server(
        json!({"max_body_size": 0, "max_buffered_body_bytes": 1 << 20}),
        |server| {
            let (mut raw, mut connection) = (Raw::connect(server), 1 << 20);
            let mut widest = |raw: &mut Raw, id| {
                raw.send(&post(id, "/count", &[]));
                upload(raw, id, 2 << 20, &mut connection)
                    .into_iter()
                    .max()
                    .unwrap()
            };
            assert!((150_000..=65_535 + (256 << 10) / 2).contains(&widest(&mut raw, 1)));
            assert!((100_000..=65_535 + (256 << 10) / 3).contains(&widest(&mut raw, 3)));
            let post = |len| {
                server
                    .connect()
                    .request("POST", "/collect", &[], &vec![0; len])
                    .status
            };
            assert_eq!([post(700_000), post(900_000)], [200, 503]);
            raw.send(&cancel(1)).send(&cancel(3)).round_trip();
            assert_eq!(post(900_000), 200);
            assert!(widest(&mut raw, 5) > 150_000);
        },
    );
}

#[test]
fn uploads_under_way_make_room_for_a_new_one() {
    let config = json!({"max_body_size": 0, "max_buffered_body_bytes": 8 << 20});
    with_server(config, |server| {
        let mut others = Vec::new();
        for count in 1..=8 {
            let (mut raw, mut connection, mut window) = (Raw::connect(server), 1 << 20, 65_535);
            raw.send(&post(1, "/count", &[]));
            let rounds = resume(&mut raw, 1, 2 << 20, &mut connection, &mut window);
            let fair = (2 << 20) / (count + 1);
            assert!(
                rounds.iter().any(|it| *it > fair / 2),
                "{count}: {rounds:?}"
            );
            others.push((raw, connection, window));
            for (raw, connection, window) in &mut others {
                resume(raw, 1, 1 << 20, connection, window);
            }
        }
    });
}

#[test]
fn a_steady_upload_outlasts_the_timeout() {
    with_client(json!({"request_timeout_sec": 2}), async |client, _| {
        let (response, mut upload) = client.send(request("POST", "/count"), false).await;
        for piece in 1..=30 {
            tokio::time::sleep(Duration::from_millis(100)).await;
            upload.send_data(vec![0; 2000].into(), piece == 30).unwrap();
        }
        assert_eq!(whole(response).await.body(), b"60000");
    });
}
