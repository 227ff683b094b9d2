//! Bodies move both ways at the pace of their reader.

use std::io::{self, Read, Write};
use std::sync::mpsc;
use std::time::Duration;

use reactor_tests::{PATIENCE, noise};
use serde_json::json;

use crate::upstream::Upstream;
use crate::{head, with_gateway};

const GIBIBYTE: usize = 1 << 30;

#[test]
fn both_directions_stream_at_once() {
    let upstream = || {
        Upstream::start(|peer| {
            peer.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")?;
            while let chunk @ [_, ..] = &peer.wire.read_chunk().ok()?[..] {
                peer.send([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat())?;
            }
            peer.send("0\r\n\r\n")
        })
    };
    with_gateway(upstream, json!({}), |server, _| {
        let mut client = server.connect();
        client.send(head("POST /", "Transfer-Encoding: chunked\r\n"));
        let mut reply = client.read_head().unwrap();
        for word in ["one", "two"] {
            client.send(format!("3\r\n{word}\r\n"));
            assert_eq!(client.read_chunk().unwrap(), word.as_bytes());
        }
        let (content, mut writer) = (noise(1, 20 << 20), client.stream().try_clone().unwrap());
        std::thread::scope(|scope| {
            let chunks = [&b"1400000\r\n"[..], &content, b"\r\n0\r\n\r\n"].concat();
            scope.spawn(move || writer.write_all(&chunks).unwrap());
            client.read_body(&mut reply).unwrap();
        });
        assert!(reply.body == content);
    });
}

#[test]
fn a_slow_reader_holds_the_upstream_back_without_timing_it_out() {
    let upstream = || {
        Upstream::start(|peer| {
            peer.send(format!(
                "HTTP/1.1 200 OK\r\nContent-Length: {GIBIBYTE}\r\n\r\n"
            ))?;
            (0..GIBIBYTE >> 16).try_for_each(|_| peer.send([0; 1 << 16]))
        })
    };
    with_gateway(upstream, json!({"response_timeout_sec": 2}), |server, _| {
        let (mut client, memory) = (server.connect(), server.memory());
        client.send(head("GET /", "")).read_head().unwrap();
        std::thread::sleep(Duration::from_millis(2500));
        client.0.read_exact(&mut vec![0; 40 << 20]).unwrap();
        assert!(server.memory() < memory + (16 << 20));
    });
}

#[test]
fn an_upstream_that_does_not_read_holds_the_client_back_until_the_timeout() {
    let upstream = || {
        Upstream::start(|_| {
            std::thread::sleep(PATIENCE);
            None
        })
    };
    with_gateway(upstream, json!({"response_timeout_sec": 1}), |server, _| {
        let (mut client, memory) = (server.connect(), server.memory());
        client.send(head("POST /", &format!("Content-Length: {GIBIBYTE}\r\n")));
        let mut writer = client.stream().try_clone().unwrap();
        std::thread::spawn(move || io::copy(&mut io::repeat(0).take(200 << 20), &mut writer));
        assert_eq!(client.reply().status, 504);
        assert!(server.memory() < memory + (16 << 20));
    });
}

#[test]
fn a_slow_client_does_not_count_against_the_upstream() {
    with_gateway(
        Upstream::mirror,
        json!({"response_timeout_sec": 2}),
        |server, _| {
            let mut client = server.connect();
            client.send(head("POST /", "Content-Length: 4\r\n") + "sl");
            std::thread::sleep(Duration::from_millis(2500));
            assert!(client.send("ow").reply().text().ends_with("slow"));
        },
    );
}

#[test]
fn a_refusal_that_comes_before_the_body_is_read_reaches_the_client() {
    let refusal = "HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno";
    with_gateway(
        || Upstream::canned(refusal),
        json!({}),
        |server, _| {
            for _ in 0..10 {
                let mut client = server.connect();
                client.send(head("POST /", &format!("Content-Length: {GIBIBYTE}\r\n")));
                let mut writer = client.stream().try_clone().unwrap();
                std::thread::spawn(move || io::copy(&mut io::repeat(0).take(2 << 20), &mut writer));
                let reply = client.reply();
                assert_eq!((reply.status, &*reply.text()), (413, "no"));
            }
        },
    );
}

#[test]
fn an_upstream_that_accepts_early_still_gets_the_whole_body() {
    let (sender, received) = mpsc::channel();
    let content = noise(2, 3 << 20);
    let upstream = || {
        let sender = sender.clone();
        Upstream::start(move |peer| {
            peer.ok("accepted")?;
            sender.send(peer.read_body()?.body).ok()
        })
    };
    with_gateway(upstream, json!({}), |server, _| {
        let mut client = server.connect();
        client.send(head(
            "POST /",
            &format!("Content-Length: {}\r\n", content.len()),
        ));
        assert_eq!(client.reply().text(), "accepted");
        client.send(&content);
        assert_eq!(client.get("/health").status, 200);
    });
    for _ in 0..2 {
        assert!(received.recv_timeout(PATIENCE).unwrap() == content);
    }
}
