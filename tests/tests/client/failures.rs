//! Each kind of failure has its own error.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use reactor_tests::{Authority, Running};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};

use crate::upstream::{Upstream, refusing};
use crate::{fetch, with_fixture};

#[track_caller]
fn expect(server: &Running, order: Value, kind: &str, cause: &str) {
    let seen = fetch(server, order);
    let message = seen["message"].as_str().unwrap_or_default();
    assert!(seen["error"] == kind && message.contains(cause), "{seen}");
    assert!(!message.contains("secret"), "{seen}");
}

#[test]
fn mistakes_in_the_request() {
    with_fixture(|server| {
        let upstream = Upstream::mirror();
        let url = upstream.url();
        for (order, cause) in [
            (json!({"url": "localhost/secret"}), "http://"),
            (json!({"url": "http://me:secret@localhost/"}), "credentials"),
            (
                json!({"url": url, "headers": [["A", "secret\r\nB: c"]]}),
                "header \"A\"",
            ),
            (
                json!({"url": url, "pieces": ["a"], "breaks_off": true}),
                "body failed",
            ),
        ] {
            expect(server, order, "Request", cause);
        }
    });
}

#[test]
fn a_timeout_of_zero_is_none() {
    with_fixture(|server| {
        let upstream = Upstream::start(|peer| {
            std::thread::sleep(std::time::Duration::from_millis(100));
            peer.ok("late")
        });
        let seen = fetch(server, json!({"url": upstream.url(), "timeout_ms": 0}));
        assert_eq!(seen["body"], "late", "{seen}");
    });
}

#[test]
fn failures_before_the_response() {
    with_fixture(|server| {
        let (_held, url) = refusing();
        expect(
            server,
            json!({"url": url + "/?secret"}),
            "Connect",
            "refused",
        );
        // Too long a label for any resolver to send anywhere.
        let url = format!("http://{}.invalid/", "a".repeat(300));
        expect(server, json!({"url": url}), "Connect", "cannot resolve");

        let silent = Upstream::start(|peer| peer.stall());
        let order = json!({"url": silent.url(), "timeout_ms": 200});
        expect(server, order, "Timeout", "200ms");
        for (response, kind, cause) in [
            ("", "Closed", "without a complete response"),
            (
                "HTTP/1.1 200 OK\r\nA : b\r\n\r\n",
                "Protocol",
                "header name",
            ),
        ] {
            let upstream = Upstream::canned(response);
            expect(server, json!({"url": upstream.url()}), kind, cause);
        }
    });
}

#[test]
fn failures_in_the_body() {
    with_fixture(|server| {
        for (rest, kind, cause) in [
            (&b"Content-Length: 5\r\n\r\n[1]"[..], "Closed", "mid-body"),
            (
                b"Transfer-Encoding: chunked\r\n\r\n1\r\n1\r\nx\r\n",
                "Protocol",
                "chunk",
            ),
            (
                b"Content-Length: 99999999999\r\n\r\n",
                "TooLarge",
                "(8 bytes)",
            ),
            (b"\r\n123456789", "TooLarge", "(8 bytes)"),
            (b"\r\n[1,", "Decode", "JSON"),
            (b"\r\n\xff", "Decode", "not text"),
        ] {
            let upstream = Upstream::canned([b"HTTP/1.1 200 OK\r\n", rest].concat());
            let order =
                json!({"url": upstream.url(), "max_body_size": 8, "reads_json": cause == "JSON"});
            expect(server, order, kind, cause);
        }
        let endless = Upstream::start(|peer| {
            peer.send("HTTP/1.1 200 OK\r\n\r\n")?;
            loop {
                std::thread::sleep(Duration::from_millis(10));
                peer.send("a")?;
            }
        });
        let order = json!({"url": endless.url(), "timeout_ms": 300});
        expect(server, order, "Timeout", "300ms");
    });
}

#[test]
fn a_body_that_ends_with_the_connection_needs_tls_to_say_so() {
    with_fixture(|server| {
        let authority = Authority::new(server.dir());
        let identity = authority.localhost();
        let key = PrivateKeyDer::from_pem_file(&identity.key_file).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let config = rustls::ServerConfig::builder_with_provider(provider);
        let config = config
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth();
        let config = Arc::new(config.with_single_cert(vec![identity.der], key).unwrap());
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("https://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            for says_goodbye in [true, false] {
                let session = rustls::ServerConnection::new(config.clone()).unwrap();
                let mut stream = rustls::StreamOwned::new(session, listener.accept().unwrap().0);
                assert_ne!(stream.read(&mut [0; 1024]).unwrap(), 0);
                stream.write_all(b"HTTP/1.1 200 OK\r\n\r\nall").unwrap();
                if says_goodbye {
                    stream.conn.send_close_notify();
                }
                stream.flush().unwrap();
            }
            // Then it speaks no TLS at all.
            let (mut socket, _) = listener.accept().unwrap();
            socket
                .write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n")
                .unwrap();
        });
        let order = json!({"url": url, "ca_file": authority.ca_file});
        assert_eq!(fetch(server, order.clone())["body"], "all");
        expect(server, order.clone(), "Closed", "close_notify");
        expect(server, order, "Tls", "handshake failed");
    });
}
