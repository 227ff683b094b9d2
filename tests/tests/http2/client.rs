//! The `h2` crate's client.

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use http::{Request, Response};
use reactor_tests::{PATIENCE, Running};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

#[derive(Clone)]
pub struct Client(pub SendRequest<Bytes>);

/// Runs `test` with a connection to a server on each back end.
pub fn with_client(config: Value, test: impl AsyncFn(Client, &Running) + Sync) {
    crate::with_server(config, |server| {
        block_on(async {
            let socket = TcpStream::connect(server.address()).await.unwrap();
            socket.set_nodelay(true).unwrap();
            test(Client::over(socket).await, server).await;
        });
    });
}

pub fn block_on(test: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    runtime
        .block_on(async { tokio::time::timeout(PATIENCE * 2, test).await })
        .unwrap();
}

impl Client {
    pub async fn over(socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Self {
        let (client, connection) = h2::client::handshake(socket).await.unwrap();
        tokio::spawn(connection);
        Self(client)
    }

    pub async fn send(
        &self,
        request: http::request::Builder,
        is_complete: bool,
    ) -> (ResponseFuture, SendStream<Bytes>) {
        let mut client = self.0.clone().ready().await.unwrap();
        client
            .send_request(request.body(()).unwrap(), is_complete)
            .unwrap()
    }

    pub async fn fetch(&self, request: http::request::Builder) -> Response<Vec<u8>> {
        whole(self.send(request, true).await.0).await
    }

    pub async fn get(&self, path: &str) -> Response<Vec<u8>> {
        self.fetch(request("GET", path)).await
    }

    pub async fn post(&self, path: &str, body: Vec<u8>) -> Response<Vec<u8>> {
        let (response, mut upload) = self.send(request("POST", path), false).await;
        upload.send_data(body.into(), true).unwrap();
        whole(response).await
    }
}

pub fn request(method: &str, path: &str) -> http::request::Builder {
    Request::builder()
        .method(method)
        .uri(format!("http://a.test:81{path}"))
}

pub async fn whole(response: ResponseFuture) -> Response<Vec<u8>> {
    let (head, mut body) = response.await.unwrap().into_parts();
    Response::from_parts(head, read(&mut body).await.unwrap())
}

pub async fn read(body: &mut RecvStream) -> Result<Vec<u8>, h2::Error> {
    let mut all = Vec::new();
    while let Some(chunk) = body.data().await.transpose()? {
        body.flow_control().release_capacity(chunk.len())?;
        all.extend_from_slice(&chunk);
    }
    Ok(all)
}
