//! HTTP/2 in, with the `h2` crate as the client.

use bytes::Bytes;
use h2::RecvStream;
use h2::client::SendRequest;
use http::Request;
use reactor_tests::{PATIENCE, Running, noise};
use serde_json::json;

use crate::upstream::Upstream;
use crate::websockets::{HI, echo};
use crate::with_gateway;

pub fn block_on(test: impl Future<Output = ()>) {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().build().unwrap();
    let in_time = async { tokio::time::timeout(PATIENCE * 2, test).await };
    runtime.block_on(in_time).unwrap();
}

fn with_client(upstream: fn() -> Upstream, test: impl AsyncFn(SendRequest<Bytes>) + Sync) {
    with_gateway(upstream, json!({}), |server, _| {
        block_on(async { test(connect(server).await).await });
    });
}

pub async fn connect(server: &Running) -> SendRequest<Bytes> {
    let socket = tokio::net::TcpStream::connect(server.address()).await;
    let (mut client, connection) = h2::client::handshake(socket.unwrap()).await.unwrap();
    tokio::spawn(connection);
    // The server's settings have arrived once it has answered anything.
    let health = Request::get("http://a.test/health").body(()).unwrap();
    client.send_request(health, true).unwrap().0.await.unwrap();
    client
}

pub async fn read(body: &mut RecvStream) -> Result<Vec<u8>, h2::Error> {
    let mut all = Vec::new();
    while let Some(chunk) = body.data().await.transpose()? {
        body.flow_control().release_capacity(chunk.len())?;
        all.extend_from_slice(&chunk);
    }
    Ok(all)
}

#[test]
fn a_request_becomes_http1() {
    with_client(Upstream::mirror, async |mut client| {
        let request = Request::post("http://a.test/x?y").header("cookie", "a=1");
        let request = request.header("cookie", "b=2").body(()).unwrap();
        let (response, mut upload) = client.send_request(request, false).unwrap();
        let content = noise(1, 500_000);
        upload.send_data(content.clone().into(), true).unwrap();
        let seen = read(response.await.unwrap().body_mut()).await.unwrap();
        let head = "POST /x?y HTTP/1.1\r\nHost: a.test\r\ncookie: a=1; b=2\r\n\
            X-Forwarded-For: 127.0.0.1\r\nX-Forwarded-Proto: http\r\nX-Forwarded-Host: a.test\r\n\
            Transfer-Encoding: chunked\r\n\r\n";
        assert_eq!(String::from_utf8_lossy(&seen[..head.len()]), head);
        assert!(seen[head.len()..] == content);
    });
}

#[test]
fn a_body_cut_short_resets_the_stream() {
    let cut =
        || Upstream::canned("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n");
    with_client(cut, async |mut client| {
        let request = Request::get("http://a.test/").body(()).unwrap();
        let (response, _) = client.send_request(request, true).unwrap();
        let outcome = async { read(response.await?.body_mut()).await };
        assert!(outcome.await.unwrap_err().is_reset());
    });
}

#[test]
fn an_extended_connect_becomes_an_upgrade() {
    with_client(echo, async |mut client| {
        let request = Request::connect("http://a.test/").header("sec-websocket-version", "13");
        let request = request.extension(h2::ext::Protocol::from_static("websocket"));
        let (response, mut tunnel) = client
            .send_request(request.body(()).unwrap(), false)
            .unwrap();
        let mut response = response.await.unwrap();
        assert_eq!(response.status(), 200);
        assert_eq!(response.headers()["sec-websocket-protocol"], "chat");
        assert!(!response.headers().contains_key("sec-websocket-accept"));
        tunnel.send_data(HI.0.into(), true).unwrap();
        assert_eq!(read(response.body_mut()).await.unwrap(), HI.1);
    });
}
