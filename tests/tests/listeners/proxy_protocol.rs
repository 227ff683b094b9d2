//! The PROXY protocol, versions 1 and 2.

use std::net::Shutdown;

use reactor_tests::{Authority, Client, Running, on_both_backends, until};
use serde_json::{Value, json};

use crate::{fixture, seen};

const V1: &[u8] = b"PROXY TCP4 203.0.113.7 10.0.0.1 4711 80\r\n";

fn v2(command_and_family: [u8; 2], block: &[u8]) -> Vec<u8> {
    let len = u16::try_from(block.len()).unwrap().to_be_bytes();
    [
        &b"\r\n\r\n\0\r\nQUIT\n"[..],
        &command_and_family,
        &len,
        block,
    ]
    .concat()
}

/// From 203.0.113.7, with an extension that the server must skip.
fn v2_ipv4() -> Vec<u8> {
    v2(
        [0x21, 0x11],
        b"\xcb\x00\x71\x07\x0a\0\0\x01\x12\x67\0\x50\x04\0\x02hi",
    )
}

/// The first listener is plain, and the second expects a header.
fn with_server(config: Value, test: impl Fn(&Running) + Sync) {
    on_both_backends(|backend| {
        let listeners = json!({"listeners": [{"address": "127.0.0.1:0", "proxy_protocol": true}]});
        let server = fixture(listeners)
            .config(config.clone())
            .backend(backend)
            .start();
        test(&server);
        server.wait_until_idle();
    });
}

fn connect(server: &Running) -> Client {
    Client::connect(server.addresses[1])
}

#[test]
fn the_header_names_the_client_however_it_is_cut() {
    with_server(json!({}), |server| {
        let ipv6 = [&[0xfd; 16][..], &[0; 20]].concat();
        for (header, ip) in [
            (V1.to_vec(), "203.0.113.7"),
            (
                b"PROXY TCP6 2001:db8::7 ::1 1 2\r\n".to_vec(),
                "2001:db8::7",
            ),
            (b"PROXY UNKNOWN\r\n".to_vec(), "127.0.0.1"),
            (v2_ipv4(), "203.0.113.7"),
            (v2([0x21, 0x21], &ipv6), &["fdfd"; 8].join(":")),
            (v2([0x20, 0x00], b""), "127.0.0.1"),
        ] {
            let mut client = connect(server);
            client.send([&header[..], b"GET /whoami HTTP/1.1\r\nHost: a\r\n\r\n"].concat());
            assert_eq!(client.reply().json()["ip"], ip);
            assert_eq!(seen(&mut client, &[]), format!("{ip} http"));

            let mut client = connect(server);
            for byte in header {
                client.send([byte]);
                std::thread::sleep(std::time::Duration::from_micros(300));
            }
            assert_eq!(seen(&mut client, &[]), format!("{ip} http"));
        }
        let view = connect(server).send(V1).get("/whoami").json();
        assert_eq!(view["peer"], "203.0.113.7:4711");
    });
}

#[test]
fn the_header_is_required_where_it_is_configured_and_refused_elsewhere() {
    with_server(json!({}), |server| {
        let reply = connect(server).get("/whoami");
        assert_eq!(reply.status, 400);
        assert!(reply.text().contains("PROXY protocol"));
        for bad in [
            b"PROXY TCP4 ::1 ::1 1 2\r\n".to_vec(),
            [&b"PROXY UNKNOWN "[..], &[b'a'; 200]].concat(),
            v2([0x21, 0x11], b"short"),
            [V1, V1].concat(),
        ] {
            assert_eq!(connect(server).send(bad).reply().status, 400);
        }
        assert_eq!(server.connect().send(V1).reply().status, 400);
    });
}

#[test]
fn trust_goes_by_the_address_in_the_header() {
    for (trusted, expected) in [
        ("127.0.0.1", "203.0.113.7 http"),
        ("203.0.113.7", "1.1.1.1 http"),
    ] {
        with_server(json!({"trusted_proxies": [trusted]}), |server| {
            let claim = [("X-Forwarded-For", "1.1.1.1")];
            assert_eq!(seen(connect(server).send(V1), &claim), expected);
        });
    }
}

#[test]
fn the_header_comes_before_tls() {
    on_both_backends(|backend| {
        let setup = fixture(json!({"proxy_protocol": true})).backend(backend);
        let authority = Authority::new(setup.dir());
        let server = setup.config(authority.localhost().config()).start();
        let config = authority.client_config(&[]);
        let mut client = Client::connect_tls(server.address(), "localhost", config);
        let (mut first, stream) = (v2_ipv4(), client.stream());
        stream.conn.write_tls(&mut first).unwrap();
        std::io::Write::write_all(&mut stream.sock, &first).unwrap();
        assert_eq!(seen(&mut client, &[]), "203.0.113.7 https");
    });
}

#[test]
fn a_header_that_stops_at_any_byte_costs_nothing_for_long() {
    with_server(json!({"request_timeout_sec": 2}), |server| {
        let (descriptors, mut stalled) = (server.descriptors(), Vec::new());
        for header in [V1.to_vec(), v2_ipv4()] {
            for count in 0..header.len() {
                let [reset, mut half, silent] = [(); 3].map(|()| {
                    let mut client = connect(server);
                    client.send(&header[..count]);
                    client
                });
                reset.reset();
                half.stream().shutdown(Shutdown::Write).unwrap();
                half.expect_close();
                stalled.push(silent);
            }
        }
        stalled.iter_mut().for_each(Client::expect_close);
        until("the descriptors are back", || {
            server.descriptors() <= descriptors
        });
    });
}
