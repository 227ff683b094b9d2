//! Requests and responses of every shape.

use futures_util::future::join_all;
use http::HeaderMap;
use reactor_tests::{Authority, noise, until};
use serde_json::{Value, json};

use crate::client::{Client, block_on, read, request, whole, with_client};
use crate::raw::*;
use crate::{fixture, with_server};

#[test]
fn a_handler_sees_the_request_as_it_would_on_http1() {
    with_client(json!({}), async |client, _| {
        let response = client
            .fetch(
                request("PUT", "/inspect?a=b")
                    .header("cookie", "a=1")
                    .header("cookie", "b=2"),
            )
            .await;
        let seen: Value = serde_json::from_slice(response.body()).unwrap();
        assert_eq!(
            seen,
            json!({"line": "PUT /inspect?a=b HTTP/2.0", "scheme": "http", "host": "a.test", "cookie": "a=1; b=2", "fields": 2})
        );
        assert_eq!(
            response.headers()["content-length"],
            response.body().len().to_string()
        );
        assert_eq!(response.headers().get_all("date").iter().count(), 1);

        let head = client.fetch(request("HEAD", "/hello")).await;
        assert_eq!(head.headers()["content-length"], "5");
        assert!(head.body().is_empty());
        assert_eq!(client.get("/missing").await.status(), 404);
    });
}

#[test]
fn alpn_chooses_http2_over_tls() {
    let setup = fixture(json!({}));
    let authority = Authority::new(setup.dir());
    let server = setup.config(authority.localhost().config()).start();
    block_on(async {
        let socket = tokio::net::TcpStream::connect(server.address())
            .await
            .unwrap();
        socket.set_nodelay(true).unwrap();
        let connector =
            tokio_rustls::TlsConnector::from(authority.client_config(&["h2", "http/1.1"]));
        let client = Client::over(
            connector
                .connect("localhost".try_into().unwrap(), socket)
                .await
                .unwrap(),
        )
        .await;
        let seen: Value = serde_json::from_slice(client.get("/inspect").await.body()).unwrap();
        assert_eq!(seen["scheme"], "https");
        let body = noise(1, 3_000_000);
        assert!(*client.post("/mirror", body.clone()).await.body() == body);
    });
}

#[test]
fn bodies_of_every_size_arrive_intact_at_the_same_time() {
    with_client(json!({}), async |client, _| {
        let sizes = [1, 16_383, 16_384, 16_385, 65_535, 65_536, 300_000, 1 << 20];
        join_all(sizes.map(async |len| {
            let body = noise(len as u64, len);
            assert!(*client.post("/", body.clone()).await.body() == body);
            assert!(*client.post("/mirror", body.clone()).await.body() == body);
            assert!(*client.get(&format!("/whole/{len}")).await.body() == noise(1, len));
            assert_eq!(
                client.get(&format!("/stream/{len}")).await.body().len(),
                len
            );
        }))
        .await;
    });
}

#[test]
fn trailers_travel_both_ways() {
    with_client(json!({}), async |client, _| {
        let (response, mut upload) = client.send(request("POST", "/mirror"), false).await;
        let mut trailers = HeaderMap::new();
        trailers.insert("x-sum", "7".parse().unwrap());
        upload.send_data("abc".into(), false).unwrap();
        upload.send_trailers(trailers.clone()).unwrap();
        let mut body = response.await.unwrap().into_body();
        assert_eq!(read(&mut body).await.unwrap(), b"abc");
        assert_eq!(body.trailers().await.unwrap(), Some(trailers));
    });
}

#[test]
fn a_body_can_be_read_after_the_response_has_begun() {
    with_client(json!({}), async |client, server| {
        assert_eq!(client.post("/later", vec![0; 500_000]).await.status(), 202);
        until("the whole body is read", || {
            server.get("/read-later").text() == "500000"
        });
    });
}

#[test]
fn a_request_that_succeeds_unread_may_be_sent_to_its_end() {
    with_server(json!({}), |server| {
        let mut raw = Raw::connect(server);
        assert_eq!(raw.send(&post(1, "/inspect", &[])).status(), (1, 200));
        assert_eq!([(); 2].map(|()| raw.expect(WINDOW_UPDATE).stream), [0, 1]);
        raw.send(&frame(DATA, 0, 1, &[0; 10_000]).repeat(30))
            .send(&frame(DATA, END_STREAM, 1, &[]));
        assert!(
            raw.round_trip()
                .iter()
                .all(|frame| frame.kind != RST_STREAM)
        );
    });
}

#[test]
fn a_file_is_sent_whole_and_a_small_one_in_one_frame() {
    with_client(json!({}), async |client, server| {
        let content = noise(2, 300_000);
        std::fs::write(server.dir().join("large"), &content).unwrap();
        std::fs::write(server.dir().join("small"), "small").unwrap();
        assert!(*client.get("/file/large").await.body() == content);
        let data = Raw::connect(server)
            .send(&get(1, "/file/small"))
            .expect(DATA);
        assert_eq!((&data.payload[..], data.flags), (&b"small"[..], END_STREAM));
    });
}

#[test]
fn continue_is_sent_only_for_a_body_that_is_wanted() {
    with_server(json!({}), |server| {
        let (mut raw, expect) = (Raw::connect(server), ("expect", "100-continue"));
        assert_eq!(raw.send(&post(1, "/", &[expect])).status(), (1, 100));
        assert_eq!(
            raw.send(&frame(DATA, END_STREAM, 1, b"abc")).status(),
            (1, 200)
        );
        assert_eq!(
            raw.send(&post(3, "/", &[expect, ("content-length", "9999999")]))
                .status(),
            (3, 413)
        );
        assert_eq!(raw.reset(), (3, NO_ERROR));
    });
}

#[test]
fn early_hints_precede_the_response_and_do_not_wait_for_it() {
    with_server(json!({}), |server| {
        let mut raw = Raw::connect(server);
        assert_eq!(raw.send(&get(1, "/hints")).status(), (1, 103));
        assert_eq!(raw.status(), (1, 200));
        assert_eq!(raw.send(&get(3, "/hints?hang")).status(), (3, 103));
    });
}

#[test]
fn limits_and_failures_cost_one_stream() {
    with_client(json!({"max_body_size": 100_000}), async |client, server| {
        let refused = client.post("/", vec![0; 1_000_000]).await;
        assert_eq!(refused.status(), 413);
        assert!(String::from_utf8_lossy(refused.body()).contains("max_body_size"));
        assert_eq!(
            client
                .fetch(request("GET", "/hello").header("x", "y".repeat(70_000)))
                .await
                .status(),
            431
        );
        assert_eq!(client.get("/panic").await.status(), 500);
        let (response, _) = client.send(request("GET", "/broken"), true).await;
        let outcome = async { read(response.await?.body_mut()).await };
        assert_eq!(
            outcome.await.unwrap_err().reason(),
            Some(h2::Reason::INTERNAL_ERROR)
        );
        assert_eq!(client.get("/hello").await.body(), b"hello");
        assert_eq!(
            (
                server.refusals("max_body_size"),
                server.refusals("max_header_size")
            ),
            (1, 1)
        );
    });
}

#[test]
fn requests_that_no_route_can_take_get_a_status() {
    with_server(json!({}), |server| {
        let mut raw = Raw::connect(server);
        let connect = (":method", "CONNECT");
        assert_eq!(
            raw.send(&head(1, 0, &[connect, (":authority", "a.test:443")]))
                .status(),
            (1, 501)
        );
        // A 200 from an ordinary route must not pass for an open tunnel.
        let tunnel = [
            connect,
            (":protocol", "websocket"),
            (":scheme", "http"),
            (":path", "/hello"),
        ];
        assert_eq!(raw.send(&head(5, 0, &tunnel)).status(), (5, 400));
    });
}

#[test]
fn ten_times_the_usual_streams_and_fields_are_served() {
    with_client(
        json!({"http2": {"max_concurrent_streams": 1000}}),
        async |client, _| {
            let many = (0..1000).fold(request("GET", "/inspect"), |request, n| {
                request.header(format!("x-{n}"), n)
            });
            let seen: Value = serde_json::from_slice(client.fetch(many).await.body()).unwrap();
            assert_eq!(seen["fields"], 1001);
            let mut uploads = Vec::new();
            for _ in 0..1000 {
                uploads.push(client.send(request("POST", "/"), false).await);
            }
            join_all(uploads.into_iter().enumerate().rev().map(
                async |(n, (response, mut upload))| {
                    upload.send_data(n.to_string().into(), true).unwrap();
                    assert_eq!(whole(response).await.body(), n.to_string().as_bytes());
                },
            ))
            .await;
        },
    );
}

#[test]
fn a_warm_get_allocates_nothing() {
    with_server(json!({}), |server| {
        let (mut raw, mut ids) = (Raw::connect(server), (1..).step_by(2));
        raw.send(&window_update(0, 1 << 30));
        let mut round = || {
            for _ in 0..20 {
                let batch = ids
                    .by_ref()
                    .take(64)
                    .zip(["/hello", "/health"].iter().cycle());
                raw.send(
                    &batch
                        .flat_map(|(id, path)| get(id, path))
                        .collect::<Vec<_>>(),
                );
                (0..64).for_each(|_| drop(raw.expect(DATA)));
            }
            raw.send(&get(ids.next().unwrap(), "/allocations"))
                .expect(DATA)
                .payload
        };
        // Each second brings a new date, so the HPACK table grows now and then until it is full.
        let mut before = round();
        let is_quiet = (0..10).any(|_| {
            let after = round();
            std::mem::replace(&mut before, after) == before
        });
        assert!(is_quiet);
    });
}

#[test]
fn requests_reach_the_access_log_and_the_counters() {
    let setup = fixture(json!({}));
    let file = setup.dir().join("access.log");
    let server = setup
        .config(json!({"log": {"access": {"enabled": true, "file": file}}}))
        .start();
    let mut raw = Raw::connect(&server);
    raw.send(&[get(1, "/hang"), get(3, "/hello?secret")].concat())
        .status();
    let connections = &server.stats()["connections"];
    assert_eq!(
        (
            &connections["active_http2"],
            &connections["active_h2_streams"]
        ),
        (&json!(1), &json!(1))
    );
    raw.send(&cancel(1));
    until("both requests are logged", || {
        let files = std::fs::read_dir(server.dir()).unwrap();
        let log: String = files
            .filter_map(|file| std::fs::read_to_string(file.unwrap().path()).ok())
            .collect();
        log.contains("\"GET /hello HTTP/2.0\" 200 5 ")
            && log.contains("\"GET /hang HTTP/2.0\" 499 0 ")
    });
}
