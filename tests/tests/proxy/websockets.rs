//! WebSockets through the proxy, with fastwebsockets as the upstream.

use std::io::{Read, Write};
use std::net::Shutdown;

use fastwebsockets::{Frame, OpCode, Role, WebSocket};
use reactor_tests::{Client, Running, noise, on_both_backends, until};
use serde_json::json;

use crate::upstream::{Peer, Upstream};
use crate::{gateway, head, with_gateway};

const HANDSHAKE: &str = "Connection: Upgrade\r\nUpgrade: WebSocket\r\nSec-WebSocket-Version: 13\r\n\
    Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Protocol: chat\r\n";

/// A text frame with a mask of zeros, and its echo.
pub const HI: (&[u8], &[u8]) = (b"\x81\x82\0\0\0\0hi", b"\x81\x02hi");

pub fn echo() -> Upstream {
    Upstream::start(|peer| {
        accept(peer, b"")?;
        let socket = peer.wire.stream().try_clone().unwrap();
        socket.set_nonblocking(true).unwrap();
        crate::http2::block_on(async {
            let socket = tokio::net::TcpStream::from_std(socket).unwrap();
            let mut websocket = WebSocket::after_handshake(socket, Role::Server);
            while let Ok(frame) = websocket.read_frame().await
                && frame.opcode != OpCode::Close
                && websocket
                    .write_frame(Frame::new(true, frame.opcode, None, frame.payload))
                    .await
                    .is_ok()
            {}
        });
        None
    })
}

/// Sends the 101, with `first` right behind it.
fn accept(peer: &mut Peer, first: &[u8]) -> Option<()> {
    let mut request = http::Request::builder();
    for (name, value) in peer.head.lines().filter_map(|line| line.split_once(": ")) {
        request = request.header(name, value);
    }
    let request = request.body(()).unwrap();
    assert!(fastwebsockets::upgrade::is_upgrade_request(&request));
    let (response, _) = fastwebsockets::upgrade::upgrade(request).unwrap();
    let mut head =
        "HTTP/1.1 101 Switching Protocols\r\nSec-WebSocket-Protocol: chat\r\n".to_owned();
    for (name, value) in response.headers() {
        head += &format!("{name}: {}\r\n", value.to_str().unwrap());
    }
    peer.send([head.as_bytes(), b"\r\n", first].concat())
}

fn open(server: &Running, first: &[u8]) -> Client {
    let mut client = server.connect();
    let reply = client
        .send([head("GET /", HANDSHAKE).as_bytes(), first].concat())
        .reply();
    assert_eq!(reply.status, 101);
    assert_eq!(reply.header("upgrade"), Some("websocket"));
    assert_eq!(reply.header("sec-websocket-protocol"), Some("chat"));
    assert_eq!(
        reply.header("sec-websocket-accept"),
        Some("s3pPLMBiTxaQ9kYGzzhZRbK+xOo=")
    );
    client
}

#[track_caller]
fn expect(client: &mut Client, bytes: &[u8]) {
    let mut received = vec![0; bytes.len()];
    client.0.read_exact(&mut received).unwrap();
    assert!(received == bytes);
}

#[test]
fn messages_and_the_closing_handshake_pass() {
    with_gateway(echo, json!({}), |server, _| {
        let descriptors = server.descriptors();
        let mut client = open(server, HI.0);
        expect(&mut client, HI.1);
        let (large, length) = (noise(1, 5 << 20), (5u64 << 20).to_be_bytes());
        client.send([&b"\x82\xff"[..], &length, &[0; 4], &large].concat());
        expect(&mut client, &[&b"\x82\x7f"[..], &length, &large].concat());
        expect(
            client.send(b"\x88\x82\0\0\0\0\x03\xe8"),
            b"\x88\x02\x03\xe8",
        );
        client.expect_close();

        drop(client);
        open(server, b"").reset();
        let mut client = open(server, HI.0);
        client.stream().shutdown(Shutdown::Write).unwrap();
        expect(&mut client, HI.1);
        client.expect_close();
        until("the descriptors are back", || {
            server.descriptors() <= descriptors
        });
    });
}

#[test]
fn a_refusal_is_an_ordinary_response() {
    let refusal = || Upstream::canned("HTTP/1.1 403 Forbidden\r\nContent-Length: 2\r\n\r\nno");
    with_gateway(refusal, json!({}), |server, _| {
        let reply = server.connect().send(head("GET /", HANDSHAKE)).reply();
        assert_eq!((reply.status, &*reply.text()), (403, "no"));
    });
}

#[test]
fn a_side_that_does_not_read_holds_the_other_back() {
    with_gateway(echo, json!({}), |server, _| {
        let (mut client, memory) = (open(server, b""), server.memory());
        let frame = [&b"\x82\xfe\xff\xff\0\0\0\0"[..], &[0; 65_535]].concat();
        let stream = client.stream();
        stream
            .set_write_timeout(Some(std::time::Duration::from_millis(500)))
            .unwrap();
        assert!((0..4000).any(|_| stream.write_all(&frame).is_err()));
        assert!(server.memory() < memory + (16 << 20));
    });
}

#[test]
fn a_silent_tunnel_is_closed() {
    let upstream = echo();
    let setup = gateway(&[upstream.url()], json!({}));
    let server = setup.config(json!({"idle_timeout_sec": 2})).start();
    open(&server, b"").expect_close();
}

#[test]
fn a_shutdown_waits_for_the_frame_in_flight_and_then_says_going_away() {
    on_both_backends(|backend| {
        let upstream = Upstream::start(|peer| {
            accept(peer, b"\x81\x04ha")?;
            peer.wire.0.read_exact(&mut [0; HI.0.len()]).ok()?;
            peer.send(b"lf\x81\x04late")?;
            peer.stall()
        });
        let mut server = gateway(&[upstream.url()], json!({}))
            .backend(backend)
            .start();
        let (mut client, mut idle) = (open(&server, b""), server.connect());
        expect(&mut client, b"\x81\x04ha");
        idle.get("/health");
        server.terminate();
        idle.expect_close();
        expect(client.send(HI.0), b"lf\x88\x02\x03\xe9");
        client.expect_close();
        drop(client);
        assert!(server.wait().success());
    });
}
