//! Fairness between streams, and backpressure in both directions.

use serde_json::json;

use crate::client::{request, with_client};
use crate::raw::*;
use crate::with_server;

const ENDLESS: &str = "/stream/1000000000000";

#[test]
fn handlers_that_hang_without_reading_hold_up_no_other_stream() {
    with_client(json!({}), async |client, _| {
        let mut stuck = Vec::new();
        for _ in 0..50 {
            let (response, mut upload) = client.send(request("POST", "/hang"), false).await;
            upload.send_data(vec![0; 200_000].into(), true).unwrap();
            stuck.push((response, upload));
        }
        assert_eq!(
            client.post("/", vec![1; 500_000]).await.body().len(),
            500_000
        );
    });
}

#[test]
fn an_unread_body_gets_no_more_window() {
    with_server(json!({}), |server| {
        let mut raw = Raw::connect(server);
        raw.send(&post(1, "/hang", &[])).send(&post(3, "/", &[]));
        for id in [1, 3] {
            raw.send(&frame(DATA, 0, id, &[0; 13_107]).repeat(5));
        }
        assert_eq!(raw.expect(WINDOW_UPDATE).stream, 3);
        assert!(raw.round_trip().iter().all(|frame| frame.stream != 1));
    });
}

#[test]
fn downloads_share_the_connection_window_evenly() {
    with_server(json!({}), |server| {
        let mut raw = Raw::with_window(server, MAX_WINDOW);
        raw.send(&[1, 3, 5].map(|id| get(id, "/whole/2000000")).concat());
        while raw.status().0 != 5 {}
        raw.round_trip();
        raw.send(&window_update(0, 60 * 16_384));
        let turns: Vec<_> = (0..60).map(|_| raw.expect(DATA).stream).collect();
        assert_eq!(turns, turns[..3].repeat(20));
        assert_eq!(turns[..3].iter().sum::<u32>(), 1 + 3 + 5);
    });
}

#[test]
fn an_endless_download_lets_requests_and_resets_through() {
    with_server(json!({}), |server| {
        let mut raw = Raw::with_window(server, MAX_WINDOW);
        raw.send(&window_update(0, MAX_WINDOW - 65_535))
            .send(&get(1, ENDLESS))
            .expect(DATA);
        assert_eq!(raw.send(&get(3, "/hello")).status(), (3, 200));
        raw.send(&cancel(1)).round_trip();
        assert!(raw.round_trip().iter().all(|frame| frame.stream != 1));
    });
}

#[test]
fn a_shut_window_stops_one_stream_until_it_is_opened() {
    with_server(json!({}), |server| {
        let mut raw = Raw::with_window(server, 0);
        raw.send(&get(1, "/hello")).send(&get(3, "/hello"));
        assert!(raw.round_trip().iter().all(|frame| frame.kind == HEADERS));
        let data = raw.send(&window_update(3, 2)).expect(DATA);
        assert_eq!(
            (data.stream, &data.payload[..], data.flags),
            (3, &b"he"[..], 0)
        );
        raw.send(&initial_window(5));
        let mut rest = [raw.expect(DATA), raw.expect(DATA)]
            .map(|data| (data.stream, data.payload, data.flags));
        rest.sort();
        assert_eq!(
            rest,
            [
                (1, b"hello".to_vec(), END_STREAM),
                (3, b"llo".to_vec(), END_STREAM)
            ]
        );
    });
}

#[test]
fn the_smallest_window_and_large_frames_both_work() {
    with_client(
        json!({"http2": {"initial_window_size": 1}}),
        async |client, _| {
            client.get("/hello").await;
            assert_eq!(client.post("/", vec![7; 300]).await.body(), &[7; 300]);
        },
    );
    with_server(
        json!({"http2": {"initial_window_size": 1 << 24, "max_frame_size": 1 << 20}}),
        |server| {
            let mut raw = Raw::connect(server);
            raw.send(&post(1, "/", &[]))
                .send(&frame(DATA, END_STREAM, 1, &vec![0; 1 << 20]));
            assert_eq!(raw.status(), (1, 200));
        },
    );
}
