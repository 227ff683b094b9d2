//! Our framing beside hyper's, on generated requests. Where the two differ, we are the stricter.

use std::net::Shutdown;
use std::sync::Mutex;

use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use reactor_tests::Setup;
use tokio::io::{AsyncWriteExt, duplex};

use super::*;

const FIELDS: &[&str] = &[
    "Content-Length: 5",
    "Content-Length: 05",
    "content-length:5\t",
    "Content-Length: 0",
    "Content-Length: +5",
    "Content-Length: 5, 5",
    "Content-Length: 5 5",
    "Content-Length : 5",
    "Content_Length: 5",
    "Content-Length: 18446744073709551621",
    "Transfer-Encoding: chunked",
    "Transfer-Encoding: chunked",
    "Transfer-Encoding: chunked",
    "transfer-encoding:\tCHUNKED ",
    "Transfer-Encoding: identity",
    "Transfer-Encoding: gzip, chunked",
    "Transfer-Encoding: chunked, identity",
    "Transfer-Encoding: ,chunked",
    "Transfer-Encoding: \"chunked\"",
    "Transfer-Encoding: chunked;q=1",
    "Transfer-Encoding:\r\n chunked",
    " Transfer-Encoding: chunked",
    "X: y\nTransfer-Encoding: chunked",
    "Connection: keep-alive",
    "Connection: close",
];

const BODIES: &[&str] = &[
    "",
    "hello",
    "0\r\n\r\n",
    "5\r\nhello\r\n0\r\n\r\n",
    "2\r\nhe\r\n003\r\nllo\r\n000\r\nA: b\r\n\r\n",
    "5;a=\"b;c\"\r\nhello\r\n0;d\r\n\r\n",
    "5 ;a\r\nhello\r\n0\r\n\r\n",
    "5\nhello\n0\n\n",
    "5;a\nb\r\nhello\r\n0\r\n\r\n",
    "0\r\nContent-Length: 5\r\n\r\nhello",
];

fn generate(rng: &mut fastrand::Rng) -> Vec<u8> {
    let version = rng.choice(["1.1", "1.1", "1.1", "1.0"]).unwrap();
    let start = format!("POST /echo HTTP/{version}\r\nHost: h\r\n");
    let mut rest = Vec::new();
    for _ in 0..rng.choice([0, 1, 1, 1, 2]).unwrap() {
        rest.extend([rng.choice(FIELDS).unwrap(), "\r\n"].concat().bytes());
    }
    rest.extend(["\r\n", rng.choice(BODIES).unwrap()].concat().bytes());
    if rng.u8(..3) == 0 {
        let (at, byte) = (
            rng.usize(..rest.len()),
            *rng.choice(b"\r\n \t;:0\0\x0b\xa0").unwrap(),
        );
        rest.splice(at..at + rng.usize(..2), rng.bool().then_some(byte));
    }
    let last = head("POST /echo", "Content-Length: 4\r\n") + "last";
    [start.as_bytes(), &rest, last.as_bytes()].concat()
}

/// The bodies of the requests that hyper reads from `wire`.
async fn hyper_reads(wire: &[u8]) -> Vec<Vec<u8>> {
    let (mut client, server) = duplex(1 << 16);
    client.write_all(wire).await.unwrap();
    client.shutdown().await.unwrap();
    let bodies = Mutex::new(Vec::new());
    let service = hyper::service::service_fn(|request: http::Request<Incoming>| async {
        let body = request.collect().await?.to_bytes();
        bodies.lock().unwrap().push(body.to_vec());
        Ok::<_, hyper::Error>(http::Response::new(Empty::<bytes::Bytes>::new()))
    });
    let mut builder = hyper::server::conn::http1::Builder::new();
    let connection = builder
        .half_close(true)
        .serve_connection(hyper_util::rt::TokioIo::new(server), service);
    let _ = connection.await;
    bodies.into_inner().unwrap()
}

#[tokio::test]
async fn whatever_we_accept_hyper_frames_the_same_way() {
    let routes = json!({"routes": [{"path": "/*any", "echo": {}}]});
    let server = Setup::runner().config(routes).start();
    let mut rng = fastrand::Rng::with_seed(7230);
    let (mut agreed, mut stricter) = (0, 0);
    for _ in 0..3000 {
        let wire = generate(&mut rng);
        let mut client = server.connect();
        client
            .send(&wire)
            .stream()
            .shutdown(Shutdown::Write)
            .unwrap();
        let replies = std::iter::from_fn(|| client.try_reply().ok());
        let ours: Vec<_> = replies
            .take_while(|r| r.status == 200)
            .map(|r| r.body)
            .collect();
        let theirs = hyper_reads(&wire).await;
        assert!(
            theirs.starts_with(&ours),
            "{ours:?} {theirs:?} {}",
            wire.escape_ascii()
        );
        agreed += usize::from(ours.len() == 2);
        stricter += usize::from(ours.len() < theirs.len());
    }
    assert!(agreed > 100 && stricter > 100, "{agreed} {stricter}");
}
