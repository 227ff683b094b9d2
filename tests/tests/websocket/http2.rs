//! RFC 8441, with the `h2` crate as the client.

use bytes::Bytes;
use h2::client::SendRequest;
use h2::{RecvStream, SendStream};
use reactor_tests::{PATIENCE, Running, on_both_backends};
use serde_json::json;

use crate::peer::*;
use crate::{fixture, with_servers};

struct Tunnel {
    head: http::response::Parts,
    sending: SendStream<Bytes>,
    receiving: RecvStream,
    unread: Vec<u8>,
}

impl Tunnel {
    async fn open(client: &mut SendRequest<Bytes>, path: &str, headers: &[(&str, &str)]) -> Self {
        let mut request = http::Request::connect(format!("http://localhost{path}"))
            .extension(h2::ext::Protocol::from_static("websocket"))
            .header("sec-websocket-version", "13");
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let (response, sending) = (client.send_request(request.body(()).unwrap(), false)).unwrap();
        let (head, receiving) = response.await.unwrap().into_parts();
        Self {
            head,
            sending,
            receiving,
            unread: Vec::new(),
        }
    }

    fn send(&mut self, first: u8, payload: impl AsRef<[u8]>) -> &mut Self {
        self.sending
            .send_data(frame(first, payload).into(), false)
            .unwrap();
        self
    }

    async fn read(&mut self, len: usize) -> Vec<u8> {
        while self.unread.len() < len {
            let data = self.receiving.data().await.unwrap().unwrap();
            self.receiving
                .flow_control()
                .release_capacity(data.len())
                .unwrap();
            self.unread.extend(data);
        }
        self.unread.drain(..len).collect()
    }

    async fn short_frame(&mut self) -> (u8, Vec<u8>) {
        let head = self.read(2).await;
        (head[0], self.read(head[1].into()).await)
    }

    async fn expect_end(&mut self) {
        while let Some(data) = self.receiving.data().await {
            assert_eq!(data.unwrap(), "");
        }
    }
}

fn with_client(server: &Running, test: impl AsyncFnOnce(&mut SendRequest<Bytes>)) {
    let session = async {
        let stream = tokio::net::TcpStream::connect(server.address())
            .await
            .unwrap();
        stream.set_nodelay(true).unwrap();
        let (mut client, connection) = h2::client::handshake(stream).await.unwrap();
        tokio::spawn(connection);
        while !client.is_extended_connect_protocol_enabled() {
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
        test(&mut client).await;
    };
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(PATIENCE, session).await.unwrap() });
}

#[test]
fn sockets_share_a_connection_and_end_one_by_one() {
    with_servers(json!({}), |server| {
        with_client(server, async |client| {
            let mut good = Tunnel::open(client, "/echo", &[]).await;
            assert_eq!(good.head.status, 200);
            assert!(!good.head.headers.contains_key("sec-websocket-accept"));

            let mut bad = Tunnel::open(client, "/echo", &[]).await;
            let (first, payload) = bad.send(TEXT, [0xff]).short_frame().await;
            assert_eq!((first, &payload[..2]), (CLOSE, &1007u16.to_be_bytes()[..]));
            bad.expect_end().await;
            let mut reset = Tunnel::open(client, "/split", &[]).await;
            reset.send(2, "half").sending.send_reset(h2::Reason::CANCEL);

            // More than the windows hold, in both directions.
            let content = reactor_tests::noise(1, 4 * 65_536);
            good.send(BINARY, &content);
            for fragment in content.chunks(65_536) {
                assert!(good.read(10 + 65_536).await[10..] == *fragment);
            }
            let farewell = 1000u16.to_be_bytes();
            assert_eq!(
                good.send(CLOSE, farewell).short_frame().await,
                (CLOSE, farewell.into())
            );
            good.expect_end().await;
        });
    });
}

#[test]
fn the_handshake_has_the_same_rules() {
    let server = fixture(json!({})).start();
    with_client(&server, async |client| {
        let foreign = Tunnel::open(client, "/echo", &[("origin", "http://b.example")]).await;
        assert_eq!(foreign.head.status, 403);
        assert_eq!(Tunnel::open(client, "/guarded", &[]).await.head.status, 401);
        let headers = [
            ("origin", "http://localhost"),
            ("sec-websocket-protocol", "v1"),
        ];
        let mut choosy = Tunnel::open(client, "/choosy", &headers).await;
        assert_eq!(choosy.head.headers["sec-websocket-protocol"], "v1");
        assert_eq!(choosy.short_frame().await, (TEXT, b"v1".into()));
    });
}

#[test]
fn a_handler_may_tidy_up_when_the_whole_connection_goes() {
    with_servers(json!({}), |server| {
        with_client(server, async |client| {
            let mut tunnel = Tunnel::open(client, "/witness", &[]).await;
            assert_eq!(tunnel.send(PING, "").short_frame().await.0, PONG);
            std::mem::forget(tunnel);
        });
        reactor_tests::until("the handler has ended", || {
            server.get("/witnessed").text() == "1006 false"
        });
    });
}

#[test]
fn shutdown_says_going_away() {
    on_both_backends(|backend| {
        let config = json!({"shutdown_drain_timeout_sec": 300});
        let mut server = fixture(config).backend(backend).start();
        with_client(&server, async |client| {
            let mut tunnel = Tunnel::open(client, "/echo", &[]).await;
            server.terminate();
            let (first, payload) = tunnel.short_frame().await;
            assert_eq!((first, &payload[..2]), (CLOSE, &1001u16.to_be_bytes()[..]));
            tunnel.send(CLOSE, &payload[..2]).expect_end().await;
        });
        assert!(server.wait().success());
    });
}
