//! GET requests over HTTP/3, on quinn's streams.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::try_join_all;
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ClientConfig, Connection, Endpoint};
use reactor_protocol::http3::{encode_head, varint};
use rustls::crypto::aws_lc_rs::kx_group;

use crate::Options;

/// A control stream's type and an empty SETTINGS frame.
const PREFACE: &[u8] = &[0, 4, 0];
/// A block that needs no table, and begins with the static entry for 200.
const STATUS_200: &[u8] = &[0, 0, 0xd9];

/// Returns how many requests were answered. `ca.pem` must be in the current folder.
pub fn run(options: &Options) -> io::Result<u64> {
    let mut tls = Arc::unwrap_or_clone(reactor_bench::tls_client(&[kx_group::X25519])?);
    tls.alpn_protocols = vec![b"h3".into()];
    let config = ClientConfig::new(Arc::new(
        QuicClientConfig::try_from(tls).map_err(io::Error::other)?,
    ));
    let line = [
        (":method", "GET"),
        (":scheme", "https"),
        (":authority", "localhost"),
        (":path", &options.target),
    ];
    let mut request = Vec::new();
    encode_head(
        None,
        line.map(|it| (it.0.as_bytes(), it.1.as_bytes())),
        &mut request,
    );

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let connect = async |_| {
            // A socket for each, with as large a buffer as a browser asks for.
            let socket = std::net::UdpSocket::bind(reactor_bench::loopback(0))?;
            socket2::SockRef::from(&socket).set_recv_buffer_size(1 << 20)?;
            let endpoint = Endpoint::new(
                Default::default(),
                None,
                socket,
                Arc::new(quinn::TokioRuntime),
            )?;
            let connecting = endpoint.connect_with(
                config.clone(),
                reactor_bench::loopback(options.port),
                "localhost",
            );
            let connection = connecting.map_err(io::Error::other)?.await?;
            let mut control = connection.open_uni().await?;
            control.write_all(PREFACE).await?;
            get(&connection, &request, options.size).await?;
            io::Result::Ok((connection, control))
        };
        let connections = try_join_all((0..options.connections).map(connect)).await?;
        let (end, size) = (crate::start(options)?, options.size);
        let users = connections
            .iter()
            .flat_map(|it| vec![&it.0; options.streams])
            .map(|connection| {
                let (connection, request) = (connection.clone(), request.clone());
                tokio::spawn(async move {
                    let mut count = 0;
                    while Instant::now() < end {
                        get(&connection, &request, size).await?;
                        count += 1;
                    }
                    io::Result::Ok(count)
                })
            });
        let counts = try_join_all(Vec::from_iter(users)).await?;
        connections
            .iter()
            .for_each(|it| it.0.close(0x100u32.into(), b""));
        tokio::task::yield_now().await;
        counts.into_iter().sum()
    })
}

async fn get(connection: &Connection, request: &[u8], least: usize) -> io::Result<()> {
    let (mut send, mut recv) = connection.open_bi().await?;
    send.write_all(request).await?;
    send.finish()?;
    let (mut start, mut len) = (Vec::new(), 0);
    while let Some(chunk) = recv.read_chunk(usize::MAX, true).await? {
        start.extend(chunk.bytes.iter().take(12 - start.len()));
        len += chunk.bytes.len();
    }
    let mut frame = start.get(1..).unwrap_or_default();
    let head_len = varint::decode(&mut frame).unwrap_or(0) as usize;
    match frame.starts_with(STATUS_200) && len > head_len + least {
        true => Ok(()),
        false => Err(io::Error::other(format!(
            "a response of {len} bytes began {start:x?}"
        ))),
    }
}
