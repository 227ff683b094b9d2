//! hyper on a single-threaded tokio runtime: `hyper_peer PORT [h1|pipelined|h2]`.

use std::convert::Infallible;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};

async fn health<B>(_: Request<B>) -> Result<Response<Full<Bytes>>, Infallible> {
    let mut response = Response::new(reactor_bench::BODY.into());
    let json = HeaderValue::from_static("application/json");
    response.headers_mut().insert(CONTENT_TYPE, json);
    Ok(response)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::io::Result<()> {
    let mode = std::env::args().nth(2).unwrap_or_default();
    let (is_http2, is_pipelined) = (mode == "h2", mode == "pipelined");
    let socket = tokio::net::TcpSocket::new_v4()?;
    socket.bind(reactor_bench::address_from_args())?;
    let listener = socket.listen(4096)?;
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let (io, service) = (TokioIo::new(stream), service_fn(health));
        if is_http2 {
            tokio::spawn(http2::Builder::new(TokioExecutor::new()).serve_connection(io, service));
        } else {
            let mut builder = http1::Builder::new();
            builder.pipeline_flush(is_pipelined).writev(false);
            tokio::spawn(builder.serve_connection(io, service));
        }
    }
}
