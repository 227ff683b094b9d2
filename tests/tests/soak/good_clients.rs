//! Clients that follow the protocols, check every body, and never repeat a request that was taken.

use std::io::{Read, Write};

use bytes::Bytes;
use fastwebsockets::{FragmentCollector, Frame, OpCode, Role, WebSocket};
use futures_util::future::join_all;
use reactor_tests::http3::{Dialer, run};
use reactor_tests::{Client, noise};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::{FILE_LEN, Site};

pub type Named = (&'static str, fn(&Site) -> u64);

pub const ALL: [Named; 6] = [
    ("HTTP/1.1 requests", |site| {
        site.repeat(1, |rng| http1(Client::connect(site.plain), rng))
    }),
    ("HTTP/1.1 requests over TLS", |site| {
        let config = site.authority.client_config(&[]);
        site.repeat(2, |rng| {
            http1(
                Client::connect_tls(site.tls, "localhost", config.clone()),
                rng,
            )
        })
    }),
    ("h2c requests", |site| {
        site.repeat(3, |rng| {
            run(async { http2(connect(site.plain).await, rng).await })
        })
    }),
    ("HTTP/2 requests over TLS", |site| {
        let connector = tokio_rustls::TlsConnector::from(site.authority.client_config(&["h2"]));
        site.repeat(4, |rng| {
            run(async {
                let stream =
                    connector.connect("localhost".try_into().unwrap(), connect(site.tls).await);
                http2(stream.await.unwrap(), rng).await
            })
        })
    }),
    ("HTTP/3 requests", |site| {
        let dialer = Dialer::new(site.tls, &site.authority);
        site.repeat(7, |rng| run(http3(&dialer, rng)))
    }),
    ("WebSocket messages", |site| {
        site.repeat(5, |rng| websocket(site, rng))
    }),
];

/// A method, a target, a body, and the body that must come back.
fn exchange(rng: &mut fastrand::Rng) -> (&'static str, &'static str, Vec<u8>, Vec<u8>) {
    let len = rng.choice([10, 10, 10, 3000, 3000, 200_000]).unwrap();
    let body = noise(rng.u64(..), len);
    match rng.u8(..20) {
        0 => ("GET", "/file", Vec::new(), noise(0, FILE_LEN)),
        1..6 => ("POST", "/via/echo", body.clone(), body),
        _ => ("POST", "/echo", body.clone(), body),
    }
}

fn http1(mut client: Client<impl Read + Write>, rng: &mut fastrand::Rng) -> u64 {
    let mut count = 0;
    for _ in 0..rng.choice([1, 200]).unwrap() {
        let (method, target, body, expected) = exchange(rng);
        let reply = client.request(method, target, &[], &body);
        assert!(
            reply.status == 200 && reply.body == expected,
            "{target}: {}",
            reply.status
        );
        count += 1;
        if reply.header("connection") == Some("close") {
            break;
        }
    }
    count
}

async fn connect(address: std::net::SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).await.unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

async fn http2(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    rng: &mut fastrand::Rng,
) -> u64 {
    let (mut sender, connection) = h2::client::handshake(stream).await.unwrap();
    tokio::spawn(connection);
    let mut count = 0;
    for _ in 0..10 {
        let mut answers = Vec::new();
        for (method, target, body, expected) in (0..8).map(|_| exchange(rng)) {
            let request = http::Request::builder()
                .method(method)
                .uri(format!("http://localhost{target}"));
            // After GOAWAY the client library opens no stream, and a new connection takes over.
            let Ok((response, mut upload)) = sender.send_request(request.body(()).unwrap(), false)
            else {
                break;
            };
            upload.send_data(Bytes::from(body), true).unwrap();
            answers.push(tokio::spawn(async move {
                let response = response.await.unwrap();
                assert_eq!(response.status(), 200);
                let (mut body, mut received) = (response.into_body(), Vec::new());
                while let Some(data) = body.data().await.transpose().unwrap() {
                    let _ = body.flow_control().release_capacity(data.len());
                    received.extend_from_slice(&data);
                }
                assert!(received == expected);
            }));
        }
        for answer in answers {
            answer.await.unwrap();
            count += 1;
        }
    }
    count
}

async fn http3(dialer: &Dialer, rng: &mut fastrand::Rng) -> u64 {
    let (client, mut count) = (dialer.connect().await, 0);
    for _ in 0..10 {
        let exchanges = [(); 8].map(|()| exchange(rng));
        let checks = exchanges
            .iter()
            .map(|(method, target, body, expected)| client.check(method, target, body, expected));
        count += join_all(checks).await.into_iter().filter(|&it| it).count() as u64;
    }
    client.close().await;
    count
}

fn websocket(site: &Site, rng: &mut fastrand::Rng) -> u64 {
    let mut client = Client::connect(site.plain);
    let offer = [
        ("Connection", "Upgrade"),
        ("Upgrade", "websocket"),
        ("Sec-WebSocket-Version", "13"),
        ("Sec-WebSocket-Key", "AAAAAAAAAAAAAAAAAAAAAA=="),
    ];
    assert_eq!(client.request("GET", "/echo", &offer, b"").status, 101);
    if !client.0.buffer().is_empty() {
        // The server began to drain at this very moment.
        assert_eq!(client.0.buffer()[0], 0x88);
        return 0;
    }
    let socket = client.0.into_inner();
    socket.set_nonblocking(true).unwrap();
    run(async {
        let mut socket =
            WebSocket::after_handshake(TcpStream::from_std(socket).unwrap(), Role::Client);
        socket.set_auto_close(false);
        let mut socket = FragmentCollector::new(socket);
        for count in 0..300 {
            let (_, _, _, message) = exchange(rng);
            socket
                .write_frame(Frame::binary(message.clone().into()))
                .await
                .unwrap();
            let frame = socket.read_frame().await.unwrap();
            if frame.opcode == OpCode::Close {
                assert_eq!(frame.payload[..2], 1001u16.to_be_bytes());
                return count;
            }
            assert!(*frame.payload == *message);
        }
        300
    })
}
