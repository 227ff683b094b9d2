//! Connections, heads and handlers.

use std::net::Shutdown;

use http_body_util::{BodyExt, Full};
use reactor_tests::{Setup, noise};

use super::*;

#[test]
fn a_warm_get_allocates_nothing() {
    with_defaults(|server| {
        let mut client = server.connect();
        let mut round = || {
            for _ in 0..50 {
                for target in ["/health", "/users/42?x=y", "/sleep/1", "/named/a%20b"] {
                    assert_eq!(client.get(target).status, 200);
                }
            }
            client.get("/allocations").json()
        };
        let counts = [round(), round(), round()];
        assert_eq!(counts[1], counts[2]);
    });
}

#[test]
fn pipelined_responses_keep_their_order() {
    with_defaults(|server| {
        let mut requests = head("GET /sleep/30", "");
        for id in 0..500 {
            requests += &head(&format!("GET /users/{id}"), "");
            requests += &head("POST /echo", "Content-Length: 2\r\n");
            requests += "hi";
        }
        let mut client = server.connect();
        assert_eq!(client.send(requests).reply().text(), "rested");
        for id in 0..500 {
            assert_eq!(client.reply().text(), id.to_string());
            assert_eq!(client.reply().text(), "hi");
        }
    });
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time() {
    with_defaults(|server| {
        let mut client = server.connect();
        for byte in (head("POST /count", CHUNKED) + "3\r\nabc\r\n0\r\nChecksum: !\r\n\r\n").bytes()
        {
            client.send([byte]);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        assert_eq!(client.reply().text(), "3!");
    });
}

#[test]
fn http_1_0_closes_unless_asked_not_to() {
    with_defaults(|server| {
        let mut client = server.connect();
        let reply = client
            .send("GET /health HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n")
            .reply();
        assert_eq!(reply.header("connection"), Some("keep-alive"));
        let reply = client.send("GET /hints HTTP/1.0\r\n\r\n").reply();
        assert_eq!(
            (reply.status, reply.header("connection")),
            (200, Some("close"))
        );
        client.expect_close();

        let request = "GET /blocks/2 HTTP/1.0\r\nConnection: keep-alive\r\n\r\n";
        let reply = server.connect().send(request).reply();
        assert_eq!(
            (reply.header("transfer-encoding"), reply.body.len()),
            (None, 131_072)
        );
    });
}

#[test]
fn nothing_is_served_after_connection_close() {
    with_defaults(|server| {
        let mut client = server.connect();
        client.send(head("GET /health", "Connection: x, CLOSE\r\n") + &head("GET /visits", ""));
        assert_eq!(client.reply().header("connection"), Some("close"));
        client.expect_close();
        assert_eq!(server.get("/visits").text(), "1");
    });
}

#[test]
fn a_client_that_half_closes_gets_its_responses() {
    with_defaults(|server| {
        let mut client = server.connect();
        client.send(head("GET /sleep/50", "") + &head("GET /whole/5000000", ""));
        client.stream().shutdown(Shutdown::Write).unwrap();
        assert_eq!(client.reply().text(), "rested");
        assert!(client.reply().body == noise(1, 5_000_000));
        client.expect_close();
    });
}

#[test]
fn the_server_alone_frames_a_response() {
    with_defaults(|server| {
        let mut client = server.connect();
        let reply = client.request("HEAD", "/whole/100000", &[], b"");
        assert_eq!(reply.header("content-length"), Some("100000"));
        assert!(reply.header("date").unwrap().ends_with(" GMT"));
        assert_eq!(client.request("HEAD", "/blocks/9", &[], b"").status, 200);
        for (code, length) in [(200, Some("7")), (204, None), (205, Some("0")), (304, None)] {
            let reply = client.get(&format!("/status/{code}"));
            assert_eq!(
                (reply.status, reply.header("content-length")),
                (code, length)
            );
            assert_eq!(reply.header("transfer-encoding"), None);
        }
        assert_eq!(
            client.get("/hints").header("link"),
            Some("</a.css>; rel=preload")
        );
        assert_eq!(client.reply().text(), "page");
    });
}

#[test]
fn targets_in_every_form() {
    with_defaults(|server| {
        let mut client = server.connect();
        let seen = client.get("http://other:81/describe?q={a|b}").json();
        assert_eq!(seen["target"], "/describe?q={a|b}");
        assert_eq!(seen["authority"], "other:81");
        assert_eq!(client.request("OPTIONS", "*", &[], b"").status, 200);
        let many = format!("\r\n{}", head("GET /describe", &"a: b\r\n".repeat(1000)));
        assert_eq!(client.send(many).reply().json()["headers"], 1001);
    });
}

#[test]
fn an_upgrade_that_is_not_taken_is_a_plain_request() {
    with_defaults(|server| {
        let offer = [
            ("Connection", "Upgrade, HTTP2-Settings"),
            ("Upgrade", "h2c"),
            ("HTTP2-Settings", "AAMAAABk"),
        ];
        let mut client = server.connect();
        assert_eq!(
            client.request("POST", "/echo", &offer, b"kept").text(),
            "kept"
        );
        assert_eq!(client.get("/health").status, 200);
    });
}

#[test]
fn failures_go_to_the_log_and_not_to_the_client() {
    with_defaults(|server| {
        let mut client = server.connect();
        for target in ["/panic", "/fail"] {
            let reply = client.get(target);
            assert_eq!(
                (reply.status, &*reply.text()),
                (500, "internal server error\n")
            );
        }
        server.wait_for_log("/panic failed: internal server error: the handler panicked: a secret");
        server.wait_for_log("/fail failed: internal server error: a secret");
        let reply = client.get("/users/99999999999");
        assert_eq!((reply.status, reply.header("x-stamp")), (400, Some("yes")));
        assert!(reply.text().contains("parameter id"));
    });
}

#[test]
fn a_reset_cancels_the_handler() {
    with_defaults(|server| {
        let mut client = server.connect();
        client.send(head("GET /never", ""));
        reactor_tests::until("it runs", || server.stats()["requests"]["active"] == 2);
        client.reset();
    });
}

#[test]
fn blocking_work_leaves_the_core() {
    with_defaults(|server| {
        let mut waiting = server.connect();
        waiting.send(head("GET /offload/3600000", ""));
        let cpus = rustix::thread::sched_getaffinity(None).unwrap().count();
        assert_eq!(server.get("/offload/1").text(), cpus.to_string());
        waiting.reset();
    });
}

#[tokio::test]
async fn hyper_talks_to_the_hello_example() {
    let server = Setup::new("examples/hello").start();
    let socket = tokio::net::TcpStream::connect(server.address())
        .await
        .unwrap();
    let handshake = hyper::client::conn::http1::handshake(hyper_util::rt::TokioIo::new(socket));
    let (mut sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    for (target, expected) in [
        ("/", "Hello, world!\n"),
        ("/hello/Zo%C3%AB", "Hello, Zoë!\n"),
    ] {
        let request = http::Request::get(target).header("host", "h");
        let request = request.body(Full::<bytes::Bytes>::default()).unwrap();
        sender.ready().await.unwrap();
        let body = sender.send_request(request).await.unwrap().collect().await;
        assert_eq!(body.unwrap().to_bytes(), expected);
    }
}

#[test]
fn an_upgrade_header_is_named_in_connection() {
    with_defaults(|server| {
        for (request, expected) in [
            (head("GET /old", ""), "Upgrade"),
            (head("GET /old", "Connection: close\r\n"), "close, Upgrade"),
        ] {
            let reply = server.connect().send(request).reply();
            assert_eq!(reply.header("connection"), Some(expected));
        }
    });
}
