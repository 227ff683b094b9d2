//! Upstreams and clients that stall, trickle, reset or stop short, at every stage.

use std::net::Shutdown;
use std::thread::sleep;
use std::time::Duration;

use reactor_tests::{on_both_backends, until};
use serde_json::json;

use crate::upstream::{Upstream, refusing};
use crate::{gateway, head, with_gateway};

const SIZED: &str = "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello";
const CHUNKED: &str =
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhe\r\n3\r\nllo\r\n0\r\nA: b\r\n\r\n";

/// `/FRAMING/COUNT/ENDING` sends that many bytes of a response, and ends in that way.
fn cutter() -> Upstream {
    Upstream::start(|peer| {
        let words: Vec<String> = peer.target().split('/').map(Into::into).collect();
        let response = match &*words[1] {
            "sized" => SIZED,
            "chunked" => CHUNKED,
            _ => "HTTP/1.1 200 OK\r\n\r\nhello",
        };
        peer.send(&response[..words[2].parse().unwrap()])?;
        match &*words[3] {
            "reset" => peer.reset(),
            "stall" => peer.stall(),
            "half" => (peer.wire.stream().shutdown(Shutdown::Write).ok()).and(peer.stall()),
            _ => None,
        }
    })
}

#[test]
fn a_response_cut_at_any_byte_never_looks_complete() {
    with_gateway(cutter, json!({}), |server, _| {
        let descriptors = server.descriptors();
        for (framing, len) in [("sized", SIZED.len()), ("chunked", CHUNKED.len())] {
            for (count, ending) in (0..len).flat_map(|n| ["close", "reset", "half"].map(|e| (n, e)))
            {
                let request = head(&format!("GET /{framing}/{count}/{ending}"), "");
                let reply = server.connect().send(&request).try_reply();
                assert!(reply.is_err() || reply.unwrap().status == 502, "{request}");
            }
        }
        // Neither side has framing here, so only a reset can tell.
        for target in ["/unframed/22/reset", "/chunked/54/close"] {
            let request = format!("GET {target} HTTP/1.0\r\n\r\n");
            let reply = server.connect().send(request).try_reply();
            assert!(reply.is_err() || reply.unwrap().status == 502, "{target}");
        }
        server.wait_for_log("in mid-body");
        until("the descriptors are back", || {
            server.descriptors() <= descriptors
        });
    });
}

#[test]
fn a_stall_at_any_stage_times_out() {
    with_gateway(cutter, json!({"response_timeout_sec": 1}), |server, _| {
        let descriptors = server.descriptors();
        let clients = [0, 20, 47, 52, CHUNKED.len() - 1].map(|count| {
            let mut client = server.connect();
            client.send(head(&format!("GET /chunked/{count}/stall"), ""));
            client
        });
        let outcomes = clients.map(|mut client| client.try_reply().ok().map(|it| it.status));
        assert_eq!(outcomes, [Some(504), Some(504), None, None, None]);
        server.wait_for_log("timed out after 1s waiting for the response");
        until("the descriptors are back", || {
            server.descriptors() <= descriptors
        });
    });
}

#[test]
fn a_trickled_response_arrives_but_an_endless_head_times_out() {
    let upstream = || {
        Upstream::start(|peer| {
            let is_endless = peer.target() == "/endless";
            let endless = "HTTP/1.1 200 OK\r\nA: "
                .bytes()
                .chain(std::iter::repeat(b'a'));
            let bytes: Vec<u8> = match is_endless {
                true => endless.take(50_000).collect(),
                false => CHUNKED.into(),
            };
            bytes.into_iter().try_for_each(|byte| {
                sleep(Duration::from_millis(1));
                peer.send([byte])
            })
        })
    };
    with_gateway(upstream, json!({}), |server, _| {
        assert_eq!(server.get("/").text(), "hello");
    });
    with_gateway(upstream, json!({"response_timeout_sec": 1}), |server, _| {
        assert_eq!(server.get("/endless").status, 504);
    });
}

#[test]
fn a_connection_that_never_completes_is_a_504() {
    on_both_backends(|backend| {
        // The kernel accepts, and nobody ever answers the TLS handshake.
        let (held, url) = refusing();
        held.listen(1).unwrap();
        let dir = tempfile::tempdir().unwrap();
        let ca_file = reactor_tests::Authority::new(dir.path()).ca_file;
        let settings = json!({"connect_timeout_sec": 1, "ca_file": ca_file});
        let setup = gateway(&[url.replace("http", "https")], settings);
        let server = setup.backend(backend).start();
        assert_eq!(server.get("/").status, 504);
        server.wait_for_log("timed out after 1s connecting");
    });
}

#[test]
fn an_invalid_response_is_a_502_whose_cause_only_the_log_tells() {
    let ok = "HTTP/1.1 200 OK\r\n";
    for (response, cause) in [
        ("SSH-2.0\r\n".into(), "invalid HTTP version"),
        (
            format!("{ok}Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n"),
            "both",
        ),
        (
            format!("{ok}A: {}\r\n\r\n", "a".repeat(70_000)),
            "exceed 65536 bytes",
        ),
        (
            "HTTP/1.1 102 Processing\r\n\r\n".repeat(100),
            "more than 64 interim",
        ),
        (
            "HTTP/1.1 101 x\r\nUpgrade: websocket\r\n\r\n".into(),
            "not asked for",
        ),
    ] {
        let upstream = Upstream::canned(response);
        let server = gateway(&[upstream.url()], json!({})).start();
        let reply = server.get("/?secret");
        assert_eq!((reply.status, &*reply.text()), (502, "bad gateway\n"));
        server.wait_for_log(cause);
        assert!(server.log().contains(&upstream.url()) && !server.log().contains("secret"));
    }
}

#[test]
fn a_client_that_leaves_at_any_stage_frees_its_upstream_connection() {
    with_gateway(
        cutter,
        json!({"response_timeout_sec": 0}),
        |server, upstream| {
            let descriptors = server.descriptors();
            let requests = [
                head("GET /sized/0/stall", ""),
                head("GET /sized/40/stall", ""),
                head("POST /sized/0/stall", "Content-Length: 9\r\n") + "half",
                head("POST /sized/40/stall", "Content-Length: 9\r\n") + "half",
            ];
            for (index, request) in requests.iter().enumerate() {
                let mut client = server.connect();
                client.send(request);
                until("the upstream has it", || upstream.connections() > index);
                if request.contains("/40/") {
                    client.read_head().unwrap();
                }
                client.reset();
                until("the descriptors are back", || {
                    server.descriptors() <= descriptors
                });
            }
        },
    );
}

#[test]
fn a_bad_request_body_is_the_clients_fault_and_never_looks_complete_upstream() {
    on_both_backends(|backend| {
        let upstream = Upstream::mirror();
        let proxy = json!({"upstreams": [upstream.url()]});
        let routes = json!({"routes": [{"path": "/", "max_body_size": 10, "proxy": proxy}]});
        let setup = gateway(&[], json!({})).config(routes);
        let server = setup.backend(backend).start();
        let start = head("POST /", "Transfer-Encoding: chunked\r\n") + "2\r\nhi\r\n";
        for (rest, status) in [
            ("", 400),
            ("zz\r\n", 400),
            ("9\r\n123456789\r\n0\r\n\r\n", 413),
        ] {
            let mut client = server.connect();
            client.send(start.clone() + rest);
            client.stream().shutdown(Shutdown::Write).unwrap();
            assert_eq!(client.reply().status, status);
        }
        let mut client = server.connect();
        client.send(head("GET /", ""));
        client.stream().shutdown(Shutdown::Write).unwrap();
        assert!(client.reply().text().starts_with("GET / "));
    });
}

#[test]
fn idle_connections_that_the_upstream_closes_are_let_go() {
    with_gateway(
        || Upstream::canned(SIZED),
        json!({}),
        |server, _| {
            let descriptors = server.descriptors();
            assert_eq!(server.get("/").text(), "hello");
            until("the descriptors are back", || {
                server.descriptors() <= descriptors
            });
        },
    );
}
