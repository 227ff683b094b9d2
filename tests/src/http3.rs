//! HTTP/3 with the `h3` crate's client, on quinn.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use h3::error::StreamError;
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ConnectionError, TransportConfig};

use crate::{Authority, PATIENCE, Reply};

/// A request that has been begun.
pub type Stream = h3::client::RequestStream<h3_quinn::BidiStream<Bytes>, Bytes>;

/// Runs a client to its end.
pub fn run<T>(client: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    runtime.block_on(async {
        tokio::time::timeout(4 * PATIENCE, client)
            .await
            .expect("the client took too long")
    })
}

/// Where and how to connect.
#[derive(Clone)]
pub struct Dialer {
    /// The server's address.
    pub address: SocketAddr,
    /// The name that is asked for.
    pub name: &'static str,
    /// It must offer `h3`.
    pub tls: Arc<rustls::ClientConfig>,
    /// The client's windows and limits.
    pub transport: Arc<TransportConfig>,
}

impl Dialer {
    /// For a server with a certificate for `localhost` from `authority`.
    pub fn new(address: SocketAddr, authority: &Authority) -> Self {
        Self {
            address,
            name: "localhost",
            tls: authority.client_config(&["h3"]),
            transport: Arc::default(),
        }
    }

    /// The same with other transport settings.
    pub fn with(&self, change: impl FnOnce(&mut TransportConfig) -> &mut TransportConfig) -> Self {
        let mut transport = TransportConfig::default();
        change(&mut transport);
        Self {
            transport: Arc::new(transport),
            ..self.clone()
        }
    }

    /// Begins a handshake, from a socket of its own.
    pub fn begin(&self) -> (quinn::Endpoint, quinn::Connecting) {
        let local = match self.address {
            SocketAddr::V4(_) => SocketAddr::from((Ipv4Addr::LOCALHOST, 0)),
            SocketAddr::V6(_) => SocketAddr::from((Ipv6Addr::LOCALHOST, 0)),
        };
        let mut config = quinn::ClientConfig::new(Arc::new(
            QuicClientConfig::try_from(self.tls.clone()).unwrap(),
        ));
        config.transport_config(self.transport.clone());
        let endpoint = quinn::Endpoint::client(local).unwrap();
        let connecting = endpoint
            .connect_with(config, self.address, self.name)
            .unwrap();
        (endpoint, connecting)
    }

    /// A connection that must succeed.
    pub async fn connect(&self) -> Client {
        self.try_connect().await.unwrap()
    }

    /// A connection, or why the handshake failed.
    pub async fn try_connect(&self) -> Result<Client, ConnectionError> {
        let (endpoint, connecting) = self.begin();
        let quic = connecting.await?;
        let Ok((mut driver, sender)) =
            h3::client::new(h3_quinn::Connection::new(quic.clone())).await
        else {
            return Err(quic.closed().await);
        };
        tokio::spawn(async move { driver.wait_idle().await });
        Ok(Client {
            endpoint,
            quic,
            sender,
        })
    }
}

/// One connection.
#[derive(Clone)]
pub struct Client {
    /// Its socket.
    pub endpoint: quinn::Endpoint,
    /// What it runs on.
    pub quic: quinn::Connection,
    sender: h3::client::SendRequest<h3_quinn::OpenStreams, Bytes>,
}

impl Client {
    /// Sends a head. After GOAWAY it fails, and sends nothing.
    pub async fn open(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
    ) -> Result<Stream, StreamError> {
        let request = http::Request::builder()
            .method(method)
            .uri(format!("https://localhost{target}"));
        let request = headers
            .iter()
            .fold(request, |request, it| request.header(it.0, it.1));
        self.sender
            .clone()
            .send_request(request.body(()).unwrap())
            .await
    }

    /// A whole exchange that must succeed.
    pub async fn request(&self, method: &str, target: &str, body: &[u8]) -> Reply {
        let length = body.len().to_string();
        let headers = [("content-length", &*length)];
        let stream = self
            .open(method, target, &headers[..body.len().min(1)])
            .await
            .unwrap();
        complete(stream, body)
            .await
            .unwrap_or_else(|error| panic!("{method} {target}: {error}"))
    }

    /// The same for a GET.
    pub async fn get(&self, target: &str) -> Reply {
        self.request("GET", target, b"").await
    }

    /// Sends one request and checks its answer, unless the server has said GOAWAY. Says which.
    pub async fn check(&self, method: &str, target: &str, body: &[u8], expected: &[u8]) -> bool {
        let stream = match self.open(method, target, &[]).await {
            Err(StreamError::RemoteClosing { .. }) => return false,
            opened => opened.unwrap(),
        };
        let reply = complete(stream, body).await.unwrap();
        assert!(
            reply.status == 200 && reply.body == expected,
            "{target}: {}",
            reply.status
        );
        true
    }

    /// Closes the connection, and lets the server know.
    pub async fn close(self) {
        self.quic.close(0x100u32.into(), b"");
        self.endpoint.wait_idle().await;
    }
}

/// Sends the rest of a request while it reads the response. Trailers join the headers.
pub async fn complete(stream: Stream, body: &[u8]) -> Result<Reply, StreamError> {
    let (mut upload, mut download) = stream.split();
    // The server may stop it and still answer.
    let send = async {
        if body.is_empty() || upload.send_data(Bytes::copy_from_slice(body)).await.is_ok() {
            let _ = upload.finish().await;
        }
    };
    let receive = async {
        let (head, mut body) = (download.recv_response().await?, Vec::new());
        while let Some(data) = download.recv_data().await? {
            body.extend_from_slice(data.chunk());
        }
        let trailers = download.recv_trailers().await?.unwrap_or_default();
        let fields = head.headers().iter().chain(&trailers);
        let headers = fields
            .map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()))
            .collect();
        Ok(Reply {
            status: head.status().as_u16(),
            headers,
            body,
        })
    };
    tokio::join!(send, receive).1
}
