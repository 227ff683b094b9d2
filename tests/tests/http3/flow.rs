//! Backpressure, fairness and timeouts.

use std::time::Duration;

use futures_util::future::join_all;
use reactor_tests::noise;
use serde_json::json;
use tokio::time::timeout;

use super::raw::{DATA, NO_ERROR, REQUEST_CANCELLED, REQUEST_REJECTED, Raw, frame, head};
use super::{pause, until, with_site};

#[test]
fn handlers_that_do_not_read_take_one_window_each_and_hold_up_no_other_stream() {
    const WINDOW: usize = 200_000;
    with_site(
        json!({"http3": {"stream_window_size": WINDOW}, "max_body_size": 0}),
        async |site| {
            let (raw, body) = (
                Raw::connect(&site.dialer).await,
                frame(DATA, noise(1, 2_000_000)),
            );
            let stalled = [(); 24].map(async |()| {
                let (mut stream, mut sent) = (raw.open(&head("POST", "/hang", &[])).await, 0);
                while sent < WINDOW {
                    sent += stream.send.write(&body[sent..]).await.unwrap();
                }
                while let Ok(count) =
                    timeout(Duration::from_millis(300), stream.send.write(&body[sent..])).await
                {
                    sent += count.unwrap();
                    assert!(sent <= WINDOW + 128 * 1024 + 100);
                }
                stream
            });
            let _stalled = join_all(stalled).await;
            let mut stream = raw
                .request(&[head("POST", "/count", &[]), body].concat())
                .await;
            assert_eq!(stream.recv.status().await, Ok(200));
            assert_eq!(stream.recv.body().await.unwrap(), b"2000000");
        },
    );
}

#[test]
fn cancelled_uploads_earn_no_credit() {
    const WINDOW: usize = 1_000_000;
    let config = json!({"http3": {"stream_window_size": WINDOW}, "max_body_size": 0, "max_buffered_body_bytes": 1});
    with_site(config, async |site| {
        let (raw, body) = (
            Raw::connect(&site.dialer).await,
            frame(DATA, vec![0; 2 * WINDOW]),
        );
        let fill = async || {
            let (mut stream, mut sent) = (raw.open(&head("POST", "/hang", &[])).await, 0);
            while let Ok(count) =
                timeout(Duration::from_millis(300), stream.send.write(&body[sent..])).await
            {
                sent += count.unwrap();
            }
            (stream, sent)
        };
        for _ in 0..4 {
            let (mut stream, _) = fill().await;
            stream.send.reset(0x10cu32.into()).unwrap();
        }
        let (mut streams, mut total) = (Vec::new(), 0);
        while streams.len() < 4
            && let Ok((stream, sent)) = timeout(Duration::from_secs(3), fill()).await
        {
            streams.push(stream);
            total += sent;
        }
        assert!(total < 3 * WINDOW, "{total}");
    });
}

#[test]
fn an_endless_download_lets_other_responses_through() {
    with_site(json!({}), async |site| {
        let raw = Raw::connect(&site.dialer.with(|it| it.receive_window(50_000u32.into()))).await;
        let mut endless = raw
            .request(&head("GET", "/stream/1000000000000", &[]))
            .await
            .recv;
        let reader =
            tokio::spawn(
                async move { while endless.0.read_chunk(usize::MAX, true).await.is_ok() {} },
            );
        let others = [(); 3].map(async |()| {
            let mut stream = raw.request(&head("GET", "/whole/600000", &[])).await.recv;
            assert_eq!(stream.status().await, Ok(200));
            assert!(stream.body().await.unwrap() == noise(1, 600_000));
            raw.assert_served().await;
        });
        join_all(others).await;
        reader.abort();
    });
}

#[test]
fn a_response_that_is_not_read_is_not_produced_and_costs_its_stream() {
    with_site(json!({"write_timeout_sec": 1}), async |site| {
        let raw = Raw::connect(
            &site
                .dialer
                .with(|it| it.stream_receive_window(10_000u32.into())),
        )
        .await;
        let mut streams = Vec::new();
        for path in ["/stream/1000000000000", "/whole/20000"] {
            streams.push(raw.request(&head("GET", path, &[])).await.recv);
        }
        until("both time out", || site.refusals("write_timeout") == 2).await;
        for mut stream in streams {
            assert_eq!(
                stream.0.received_reset().await.unwrap().map(u64::from),
                Some(REQUEST_CANCELLED)
            );
        }
        assert!(site.metric("http_response_body_bytes_total") < 2_000_000);
    });
}

#[test]
fn timeouts_act_on_one_stream() {
    with_site(
        json!({"request_timeout_sec": 1, "handler_timeout_sec": 1}),
        async |site| {
            let (raw, get) = (Raw::connect(&site.dialer).await, head("GET", "/hello", &[]));
            let streams = [
                (raw.open(&get[..10]).await, Err(REQUEST_REJECTED)),
                (raw.open(&get).await, Err(REQUEST_REJECTED)),
                (raw.open(&head("POST", "/", &[])).await, Ok(408)),
                (raw.request(&head("GET", "/hang", &[])).await, Ok(503)),
            ];
            for (mut stream, expected) in streams {
                assert_eq!(stream.recv.status().await, expected);
            }
            assert_eq!(site.refusals("request_timeout"), 3);
        },
    );
}

#[test]
fn the_stream_limit_holds_and_all_of_it_can_be_used() {
    with_site(
        json!({"http2": {"max_concurrent_streams": 40}}),
        async |site| {
            let (raw, mut streams) = (Raw::connect(&site.dialer).await, Vec::new());
            for _ in 0..39 {
                streams.push(raw.request(&head("GET", "/hang", &[])).await);
            }
            for _ in 0..10 {
                raw.assert_served().await;
            }
            streams.push(raw.request(&head("GET", "/hang", &[])).await);
            assert!(
                timeout(Duration::from_millis(300), raw.quic.open_bi())
                    .await
                    .is_err()
            );
        },
    );
}

#[test]
fn only_requests_keep_a_connection_from_being_idle() {
    with_site(json!({"idle_timeout_sec": 2}), async |site| {
        let raw = Raw::connect(
            &site
                .dialer
                .with(|it| it.keep_alive_interval(Some(Duration::from_millis(200)))),
        )
        .await;
        let mut slow = raw.request(&head("GET", "/sleep/3000", &[])).await;
        assert_eq!(slow.recv.status().await, Ok(200));
        pause(100).await;
        raw.assert_served().await;
        assert_eq!(raw.closed().await, NO_ERROR);
    });
}
