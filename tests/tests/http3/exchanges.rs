//! Routes and handlers behave as they do on the other protocols.

use bytes::Bytes;
use futures_util::future::join_all;
use reactor_tests::http3::{complete, run};
use reactor_tests::{Client, Setup, noise};
use serde_json::json;

use super::raw::{DATA, HEADERS, NO_ERROR, Raw, fields, frame, head};
use super::{Site, pause, until, with_site};

#[test]
fn a_handler_sees_the_request_as_it_would_on_http1() {
    with_site(json!({}), async |site| {
        let client = site.dialer.connect().await;
        let stream = client.open(
            "PUT",
            "/inspect?a=1",
            &[("cookie", "a=1"), ("cookie", "b=2")],
        );
        let reply = complete(stream.await.unwrap(), b"").await.unwrap();
        let expected = json!({"line": "PUT /inspect?a=1 HTTP/3.0", "scheme": "https", "host": "localhost", "cookie": "a=1; b=2", "fields": 2});
        assert_eq!(reply.json(), expected);
        assert!(reply.header("date").is_some());
        let reply = client.request("HEAD", "/hello", b"").await;
        assert_eq!(
            (reply.header("content-length"), reply.body.len()),
            (Some("5"), 0)
        );
    });
}

#[test]
fn bodies_of_every_size_arrive_intact_at_the_same_time() {
    with_site(json!({}), async |site| {
        let client = site.dialer.connect().await;
        let exchanges = [
            1, 63, 64, 1200, 16_383, 16_384, 16_385, 70_000, 300_000, 5_000_000,
        ]
        .map(async |len| {
            let body = noise(1, len);
            assert!(
                client.request("POST", "/mirror", &body).await.body == body,
                "{len}"
            );
            assert!(
                client.get(&format!("/whole/{len}")).await.body == body,
                "{len}"
            );
            assert!(
                client.get(&format!("/stream/{len}")).await.body == vec![b's'; len],
                "{len}"
            );
        });
        join_all(exchanges).await;
    });
}

#[test]
fn trailers_travel_both_ways() {
    with_site(json!({}), async |site| {
        let client = site.dialer.connect().await;
        for body in ["", "content"] {
            let mut stream = client.open("POST", "/mirror", &[]).await.unwrap();
            stream.send_data(Bytes::from(body)).await.unwrap();
            let trailer = ("x-sum".parse().unwrap(), "7".parse().unwrap());
            stream
                .send_trailers(http::HeaderMap::from_iter([trailer]))
                .await
                .unwrap();
            let reply = complete(stream, b"").await.unwrap();
            assert_eq!((&*reply.text(), reply.header("x-sum")), (body, Some("7")));
        }
    });
}

#[test]
fn interim_responses_do_not_wait_for_the_final_one() {
    with_site(json!({}), async |site| {
        let raw = Raw::connect(&site.dialer).await;
        let mut stream = raw.request(&head("GET", "/hints", &[])).await;
        assert_eq!(
            [stream.recv.status().await, stream.recv.status().await],
            [Ok(103), Ok(200)]
        );
        assert_eq!(
            raw.request(&head("GET", "/hints?hang", &[]))
                .await
                .recv
                .status()
                .await,
            Ok(103)
        );

        let mut stream = raw
            .open(&head("POST", "/", &[("expect", "100-continue")]))
            .await;
        assert_eq!(stream.recv.status().await, Ok(100));
        stream
            .send
            .write_all(&frame(DATA, "invited"))
            .await
            .unwrap();
        stream.send.finish().unwrap();
        assert_eq!(stream.recv.status().await, Ok(200));
        assert_eq!(stream.recv.body().await.unwrap(), b"invited");

        let mut stream = raw
            .open(&head("POST", "/missing", &[("expect", "100-continue")]))
            .await;
        assert_eq!(stream.recv.status().await, Ok(404));
        assert_eq!(
            stream.send.stopped().await.unwrap().map(u64::from),
            Some(NO_ERROR)
        );
    });
}

#[test]
fn an_upload_that_is_answered_early_may_be_sent_to_its_end() {
    with_site(json!({"request_timeout_sec": 3}), async |site| {
        let raw = Raw::connect(&site.dialer).await;
        for (path, status) in [("/inspect", 200), ("/", 413)] {
            let mut stream = raw
                .open(&[head("POST", path, &[]), frame(DATA, vec![0; 2_000_000])].concat())
                .await;
            assert_eq!(stream.recv.status().await, Ok(status));
            stream
                .send
                .write_all(&frame(DATA, vec![0; 5_000_000]))
                .await
                .unwrap();
            stream.send.finish().unwrap();
            assert_eq!(stream.send.stopped().await, Ok(None));
            assert!(!stream.recv.body().await.unwrap().is_empty());
        }
        // One that only trickles is stopped, and the connection ends in good order.
        let mut stream = raw.open(&head("POST", "/missing", &[])).await;
        while stream.send.write_all(&frame(DATA, "a")).await.is_ok() {
            pause(100).await;
        }
        assert_eq!(
            stream.send.stopped().await.unwrap().map(u64::from),
            Some(NO_ERROR)
        );
        assert_eq!(raw.closed().await, NO_ERROR);
    });
}

#[test]
fn limits_and_failures_cost_one_stream() {
    with_site(json!({"max_body_size": 1000}), async |site| {
        let raw = Raw::connect(&site.dialer).await;
        let cases = [
            (
                413,
                [head("POST", "/", &[]), frame(DATA, [0; 1001])].concat(),
            ),
            (431, head("GET", "/", &[("a", &"b".repeat(70_000))])),
            (431, head("GET", "/", &[("a", "b"); 3000])),
            (
                431,
                vec![HEADERS, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff],
            ),
            (200, head("GET", "/", &[("cookie", &"b".repeat(60_000))])),
            (500, head("GET", "/panic", &[])),
            (
                501,
                fields(&[(":method", "CONNECT"), (":authority", "localhost:1")]),
            ),
        ];
        for (status, bytes) in cases {
            assert_eq!(raw.request(&bytes).await.recv.status().await, Ok(status));
        }
        let mut broken = raw.request(&head("GET", "/broken", &[])).await.recv;
        let outcome = async {
            broken.status().await?;
            broken.body().await
        };
        assert_eq!(outcome.await, Err(0x102));
        raw.assert_served().await;
    });
}

#[test]
fn a_cancellation_or_a_close_drops_the_handler() {
    with_site(json!({}), async |site| {
        let raw = Raw::connect(&site.dialer).await;
        let hanging = async |count: &str| {
            until("the handlers follow", || {
                site.get("/hanging").text() == count
            })
            .await
        };
        let post = [head("POST", "/hang", &[]), frame(DATA, vec![0; 500_000])].concat();
        let mut streams = [
            raw.request(&head("GET", "/hang", &[])).await,
            raw.open(&post).await,
            raw.open(&post).await,
        ];
        hanging("3").await;
        streams[0].recv.0.stop(0x10cu32.into()).unwrap();
        hanging("2").await;
        streams[1].send.reset(0x10cu32.into()).unwrap();
        hanging("1").await;
        raw.quic.close(0x100u32.into(), b"");
        hanging("0").await;
    });
}

#[test]
fn files_proxies_and_websockets_work_unchanged() {
    let routes =
        json!([{"path": "/named", "headers": {"Alt-Svc": "h3=\":1\""}, "respond": {"body": ""}}]);
    let upstream = Setup::new("fixture_http2")
        .config(json!({"routes": routes}))
        .start();
    let setup = Setup::runner();
    std::fs::write(setup.dir().join("file"), noise(2, 3_000_000)).unwrap();
    let routes = json!([
        {"path": "/echo", "echo": {}},
        {"path": "/via/*rest", "proxy": {"upstreams": [upstream.url("")], "strip_prefix": "/via"}},
        {"path": "/*path", "files": {"root": setup.dir()}},
    ]);
    let site = Site::of(setup, json!({"routes": routes}));
    let front = Site::of(
        Setup::runner(),
        json!({"routes": [{"path": "/echo", "proxy": {"upstreams": [site.url("")]}}]}),
    );
    run(async {
        let (client, body) = (site.dialer.connect().await, noise(2, 3_000_000));
        assert!(client.get("/file").await.body == body);
        let stream = client
            .open("GET", "/file", &[("range", "bytes=5-9")])
            .await
            .unwrap();
        assert_eq!(complete(stream, b"").await.unwrap().body, body[5..10]);
        assert!(
            client
                .request("POST", "/via/mirror", &body[..900_000])
                .await
                .body
                == body[..900_000]
        );
        assert_eq!(
            client.get("/via/named").await.header("alt-svc"),
            Some(&*advertised(&site))
        );

        // An end that comes late gives a GET no body.
        let stream = client.open("GET", "/via/inspect", &[]).await.unwrap();
        pause(100).await;
        assert_eq!(
            complete(stream, b"").await.unwrap().json(),
            client.get("/via/inspect").await.json()
        );

        for dialer in [&site.dialer, &front.dialer] {
            let raw = Raw::connect(dialer).await;
            let mut stream = raw
                .open(&head(
                    "CONNECT",
                    "/echo",
                    &[(":protocol", "websocket"), ("sec-websocket-version", "13")],
                ))
                .await;
            assert_eq!(stream.recv.status().await, Ok(200));
            stream
                .send
                .write_all(&frame(DATA, b"\x81\x82\0\0\0\0hi"))
                .await
                .unwrap();
            assert_eq!(
                stream.recv.next().await,
                Ok(Some((DATA, b"\x81\x02hi".into())))
            );
        }
    });
}

fn advertised(site: &Site) -> String {
    format!("h3=\":{}\"; ma=86400", site.addresses[1].port())
}

#[test]
fn only_a_listener_with_http3_advertises_it() {
    let listeners = json!([{"address": "127.0.0.1:0", "tls": true}, {"address": "127.0.0.1:0", "tls": true, "proxy_protocol": true}]);
    let mut site = Site::start(json!({"listeners": listeners}));
    let seen = |site: &Site, target| {
        let mut client = Client::connect_tls(
            site.addresses[1],
            "localhost",
            site.authority.client_config(&[]),
        );
        client.get(target).header("alt-svc").map(String::from)
    };
    for target in ["/hello", "/missing", "/health", "/panic"] {
        assert_eq!(seen(&site, target), Some(advertised(&site)), "{target}");
    }
    assert_eq!(site.get("/hello").header("alt-svc"), None);
    assert_eq!(site.log().matches("(with HTTP/3)").count(), 1);
    for (change, expected) in [
        (json!({"https_port": 443}), Some("h3=\":443\"; ma=86400")),
        (json!({"remove_headers": ["Alt-Svc"]}), None),
        (
            json!({"remove_headers": [], "headers": {"Alt-Svc": "clear"}}),
            Some("clear"),
        ),
    ] {
        assert!(site.server.reload(change).status.success());
        assert_eq!(seen(&site, "/hello").as_deref(), expected);
    }
    let nowhere = Setup::runner()
        .config(json!({"http3": {"enabled": true}}))
        .start();
    nowhere.wait_for_log("needs a TLS listener");
}

#[test]
fn requests_reach_the_rate_limits_the_access_log_and_the_counters() {
    let zones = json!([{"name": "few", "rate": 0.001, "capacity": 2, "applies_to": ["/hello"]}]);
    let site = Site::start(
        json!({"log": {"access": {"enabled": true}}, "rate_limit": {"enabled": true, "zones": zones}}),
    );
    run(async {
        let client = site.dialer.connect().await;
        for status in [200, 200, 429] {
            assert_eq!(client.get("/hello").await.status, status);
        }
        let _hanging = client.open("POST", "/hang", &[]).await.unwrap();
        until("the stream counts", || {
            site.metric("http3_streams_active") == 1
        })
        .await;
        assert_eq!(site.stats()["connections"]["active_http3"], 1);
    });
    site.wait_for_log("\"GET /hello HTTP/3.0\" 200 5");
    assert_eq!(
        site.metric("http_requests_total{protocol=\"http3\",status=\"2xx\"}"),
        2
    );
    assert_eq!(site.metric("quic_handshakes_total{result=\"ok\"}"), 1);
}
