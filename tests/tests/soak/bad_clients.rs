//! Clients that stop halfway, send noise, or never read.

use std::collections::VecDeque;
use std::io::Write;
use std::net::Shutdown;
use std::time::Duration;

use reactor_tests::{Client, noise};

use super::good_clients::Named;

pub const ALL: [Named; 1] = [("bad connections", |site| {
    let mut stalled = VecDeque::new();
    site.repeat(6, |rng| {
        let mut client = Client::connect(*rng.choice(&[site.plain, site.plain, site.tls]).unwrap());
        let mut bytes = opening(rng);
        match rng.u8(..3) {
            0 => bytes.truncate(rng.usize(..bytes.len())),
            1 => bytes.extend(noise(rng.u64(..), 300)),
            _ => {}
        }
        let _ = client.stream().write_all(&bytes);
        match rng.u8(..4) {
            0 => client.reset(),
            1 => drop(client),
            how => {
                if how == 2 {
                    let _ = client.stream().shutdown(Shutdown::Write);
                }
                stalled.push_front(client);
                stalled.truncate(50);
            }
        }
        std::thread::sleep(Duration::from_millis(5));
        1
    })
})];

fn opening(rng: &mut fastrand::Rng) -> Vec<u8> {
    let openings: [&[u8]; 6] = [
        &b"GET /file HTTP/1.1\r\nHost: h\r\n\r\n".repeat(20),
        b"POST /echo HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\nffff\r\nabc",
        b"POST /via/echo HTTP/1.1\r\nHost: h\r\nContent-Length: 9999\r\n\r\nabc",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\0\x0c\x01\x05\0\0\0\x01\x82\x86\x04\x05/file\x01\x01h",
        b"GET /echo HTTP/1.1\r\nHost: h\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\
          Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n\x02\x81\0\0\0\0x",
        b"\x16\x03\x01\x02\0\x01\0\x01\xfc\x03\x03",
    ];
    rng.choice(openings).unwrap().to_vec()
}
