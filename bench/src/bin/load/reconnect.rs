//! A new connection for every request, with or without a full TLS 1.3 handshake.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use rustls::crypto::aws_lc_rs::kx_group;
use rustls::{ClientConnection, StreamOwned};

use crate::Options;
use crate::conversation::read_head;

const REQUEST: &[u8] = b"GET /health HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";

/// Returns how many requests were answered. For TLS, `ca.pem` must be in the current folder.
pub fn run(options: &Options, tls: bool) -> io::Result<u64> {
    // The peers have no post-quantum key exchange, so none is offered.
    let groups = [kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    let groups = &groups[..if options.x25519 { 1 } else { 3 }];
    let config = tls.then(|| reactor_bench::tls_client(groups)).transpose()?;
    let end = crate::start(options)?;
    let client = || {
        let mut count = 0;
        while Instant::now() < end {
            let socket = TcpStream::connect(reactor_bench::loopback(options.port))?;
            socket.set_nodelay(true)?;
            match &config {
                Some(config) => {
                    let name = "localhost".try_into().map_err(io::Error::other)?;
                    let session =
                        ClientConnection::new(config.clone(), name).map_err(io::Error::other)?;
                    exchange(StreamOwned::new(session, socket))?;
                }
                None => exchange(socket)?,
            }
            count += 1;
        }
        Ok(count)
    };
    std::thread::scope(|scope| {
        let clients: Vec<_> = (0..options.connections)
            .map(|_| scope.spawn(client))
            .collect();
        clients
            .into_iter()
            .map(|client| client.join().expect("a client panicked"))
            .sum()
    })
}

fn exchange(mut stream: impl Read + Write) -> io::Result<()> {
    stream.write_all(REQUEST)?;
    let mut response = Vec::with_capacity(1024);
    stream.read_to_end(&mut response)?;
    let mut body = &response[..];
    match read_head(&mut body, 200)? {
        Some(length) if length == body.len() => Ok(()),
        _ => Err(io::Error::other("an incomplete response")),
    }
}
