//! Clients that stop halfway, send noise, or never read.

use std::collections::VecDeque;
use std::io::Write;
use std::net::Shutdown;
use std::time::Duration;

use reactor_tests::http3::{Dialer, run};
use reactor_tests::{Client, noise};

use super::Site;
use super::good_clients::Named;

pub const ALL: [Named; 2] = [
    ("bad connections", over_tcp),
    ("bad QUIC connections", over_quic),
];

fn over_tcp(site: &Site) -> u64 {
    let mut stalled = VecDeque::new();
    site.repeat(6, |rng| {
        let mut client = Client::connect(*rng.choice(&[site.plain, site.plain, site.tls]).unwrap());
        let bytes = spoil(opening(rng), rng);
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
}

fn over_quic(site: &Site) -> u64 {
    let dialer = Dialer::new(site.tls, &site.authority);
    let openings: [&[u8]; 2] = [
        b"\x01\x0e\0\0\xd1\xd7\x50\x01h\x51\x05/file",
        b"\x01\x12\0\0\xd4\xd7\x50\x01h\x51\x09/via/echo\0\x7f\xffabc",
    ];
    site.repeat(8, |rng| {
        run(async {
            let (endpoint, connecting) = dialer.begin();
            let Ok(quic) = connecting.await else { return 0 };
            let mut streams = Vec::new();
            while streams.len() < 5
                && let Ok((mut send, recv)) = quic.open_bi().await
            {
                let _ = send
                    .write_all(&spoil(rng.choice(openings).unwrap().to_vec(), rng))
                    .await;
                let _ = rng.bool().then(|| send.finish());
                streams.push((send, rng.bool().then_some(recv)));
            }
            tokio::time::sleep(Duration::from_millis(rng.u64(..40))).await;
            quic.close(rng.u32(..).into(), b"");
            endpoint.wait_idle().await;
            1
        })
    })
}

fn spoil(mut bytes: Vec<u8>, rng: &mut fastrand::Rng) -> Vec<u8> {
    match rng.u8(..3) {
        0 => bytes.truncate(rng.usize(..bytes.len())),
        1 => bytes.extend(noise(rng.u64(..), 300)),
        _ => {}
    }
    bytes
}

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
