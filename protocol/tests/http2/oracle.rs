//! The `h2` crate's client agrees with the engine on fields, bodies and windows.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use h2::client::SendRequest;
use reactor_protocol::http2::{Settings, StreamKey};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use crate::peer::{Peer, Seen};

#[tokio::test]
async fn random_requests_come_back_unchanged() {
    for (seed, table_size, window) in [
        (1, 4096, 65_535),
        (2, 0, 1000),
        (3, 300, 1 << 20),
        (4, 65_536, 5000),
    ] {
        let (near, far) = tokio::io::duplex(1 << 22);
        tokio::spawn(echo(
            far,
            Settings {
                initial_window_size: window,
                ..Settings::default()
            },
        ));
        let (client, connection) = h2::client::Builder::new()
            .header_table_size(table_size)
            .initial_window_size(window)
            .handshake(near)
            .await
            .unwrap();
        tokio::spawn(connection);
        let exchanges: Vec<_> = (0..40)
            .map(|number| {
                tokio::spawn(exchange(
                    client.clone(),
                    Rng::with_seed(seed * 100 + number),
                ))
            })
            .collect();
        for exchange in exchanges {
            tokio::time::timeout(Duration::from_secs(60), exchange)
                .await
                .unwrap()
                .unwrap();
        }
    }
}

async fn exchange(client: SendRequest<Bytes>, mut rng: Rng) {
    let mut request = http::Request::post("https://a.test/");
    for _ in 0..rng.usize(..25) {
        let value: Vec<u8> = match rng.u8(..40) {
            0 => vec![b'~'; 17_000],
            1..20 => vec![b'a'; rng.usize(..3)],
            _ => (0..rng.usize(..90)).map(|_| rng.u8(b'!'..=b'~')).collect(),
        };
        request = request.header(format!("x-{}", rng.u8(..12)), value);
    }
    let request = request.header("host", "a.test").body(()).unwrap();
    let fields = request.headers().clone();
    let mut body = vec![0; rng.usize(..100_000)];
    rng.fill(&mut body);

    let (response, mut upload) = client
        .ready()
        .await
        .unwrap()
        .send_request(request, false)
        .unwrap();
    upload.send_data(body.clone().into(), true).unwrap();
    let (head, mut download) = response.await.unwrap().into_parts();
    assert_eq!((head.status.as_u16(), head.headers), (201, fields));
    let mut echoed = Vec::new();
    while let Some(chunk) = download.data().await {
        let chunk = chunk.unwrap();
        download
            .flow_control()
            .release_capacity(chunk.len())
            .unwrap();
        echoed.extend(chunk);
    }
    assert!(echoed == body);
    assert_eq!(download.trailers().await.unwrap().unwrap()["x-done"], "yes");
}

/// Answers each request with its own fields and body, reading no faster than it can send.
async fn echo(mut socket: DuplexStream, settings: Settings) {
    let mut peer = Peer::silent(settings);
    let mut bodies: BTreeMap<u32, (StreamKey, Vec<u8>, bool)> = BTreeMap::new();
    let mut buffer = [0; 5000];
    while let Ok(len @ 1..) = socket.read(&mut buffer).await {
        for seen in peer.send(&buffer[..len]).seen() {
            match seen {
                Seen::Request(id, head) => {
                    let stream = peer.requests[&id].stream;
                    let fields = head
                        .fields
                        .iter()
                        .map(|(name, value)| (name.as_bytes(), value.as_bytes()));
                    peer.server.send_head(stream, 103, [], false, &mut peer.out);
                    peer.server
                        .send_head(stream, 201, fields, false, &mut peer.out);
                    bodies.insert(id, (stream, Vec::new(), false));
                }
                Seen::Data(id, data, is_last) => {
                    let (_, body, has_ended) = bodies.get_mut(&id).unwrap();
                    body.extend(data);
                    *has_ended = is_last;
                }
                _ => {}
            }
        }
        bodies.retain(|_, (stream, body, has_ended)| {
            let sent = peer.server.send_data(*stream, body, false, &mut peer.out);
            peer.server
                .release(*stream, body.drain(..sent).len(), &mut peer.out);
            if *has_ended && body.is_empty() {
                peer.server
                    .send_trailers(*stream, [(&b"X-Done"[..], &b"yes"[..])], &mut peer.out);
            }
            peer.server.is_open(*stream)
        });
        socket.write_all(&peer.out).await.unwrap();
        peer.out.clear();
    }
}
