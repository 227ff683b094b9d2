//! hyper's client on the worker's sockets and executor, one connection for each request.

use std::error::Error;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::{AsyncBufRead, AsyncRead, AsyncWrite};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::{http1, http2};
use hyper::rt::{self, ReadBuf, ReadBufCursor};
use hyper::upgrade::Upgraded;
use reactor_server::net::Stream;
use reactor_server::{Task, spawn};

pub(super) type Fault = Box<dyn Error>;

pub(super) trait Duplex: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Duplex for T {}

/// A response whose body has not been read.
pub(super) struct Exchange {
    pub(super) response: http::Response<Incoming>,
    /// For HTTP/1.1: gives the connection back when hyper has done with it.
    connection: Option<Task<hyper::Result<http1::Parts<Bridge<Stream>>>>>,
}

pub(super) async fn send(
    stream: Stream,
    is_http2: bool,
    request: http::Request<Bytes>,
) -> Result<Exchange, Fault> {
    let (stream, request) = (Bridge(stream), request.map(Full::new));
    if is_http2 {
        let (mut sender, connection) = http2::handshake(OnWorker, stream).await?;
        spawn(connection);
        let response = sender.send_request(request).await?;
        return Ok(Exchange {
            response,
            connection: None,
        });
    }
    let (mut sender, connection) = http1::handshake(stream).await?;
    let connection = Some(spawn(connection.without_shutdown()));
    let response = sender.send_request(request).await?;
    Ok(Exchange {
        response,
        connection,
    })
}

impl Exchange {
    /// After an upgrade: the stream, and what has been read of it.
    pub(super) async fn into_tunnel(self) -> Result<(Box<dyn Duplex>, Vec<u8>), Fault> {
        match self.connection {
            None => Ok((
                Box::new(Bridge(hyper::upgrade::on(self.response).await?)),
                Vec::new(),
            )),
            Some(connection) => {
                let parts = connection.await??;
                Ok((Box::new(parts.io.0), parts.read_buf.into()))
            }
        }
    }
}

#[derive(Clone)]
struct OnWorker;

impl<F: Future + 'static> rt::Executor<F> for OnWorker {
    fn execute(&self, task: F) {
        spawn(task);
    }
}

/// Between hyper's I/O traits and those of `futures-io`.
struct Bridge<T>(T);

type Step<T> = Poll<io::Result<T>>;

impl rt::Read for Bridge<Stream> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut into: ReadBufCursor<'_>,
    ) -> Step<()> {
        let buffered = ready!(Pin::new(&mut self.0).poll_fill_buf(cx))?;
        let count = buffered.len().min(into.remaining());
        into.put_slice(&buffered[..count]);
        self.0.consume(count);
        Poll::Ready(Ok(()))
    }
}

impl rt::Write for Bridge<Stream> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Step<usize> {
        Pin::new(&mut self.0).poll_write(cx, data)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Step<()> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Step<()> {
        Pin::new(&mut self.0).poll_close(cx)
    }
}

impl AsyncRead for Bridge<Upgraded> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, into: &mut [u8]) -> Step<usize> {
        let mut into = ReadBuf::new(into);
        ready!(rt::Read::poll_read(
            Pin::new(&mut self.0),
            cx,
            into.unfilled()
        ))?;
        Poll::Ready(Ok(into.filled().len()))
    }
}

impl AsyncWrite for Bridge<Upgraded> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Step<usize> {
        rt::Write::poll_write(Pin::new(&mut self.0), cx, data)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Step<()> {
        rt::Write::poll_flush(Pin::new(&mut self.0), cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Step<()> {
        rt::Write::poll_shutdown(Pin::new(&mut self.0), cx)
    }
}
