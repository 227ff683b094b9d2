//! An outgoing connection.

use std::fmt;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustls::ClientConnection;
use rustls::pki_types::ServerName;

use super::{Address, Tls};
use crate::io::{Buffer, Duplex, HIGH_WATER, Socket};

/// How long a connection may be silent before TCP asks whether the peer is still there.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// A connection that belongs to the worker which opened it.
///
/// It has a buffer in each direction. A driver that parses frames uses [`fill`](Self::fill),
/// [`buffered`](Self::buffered) and [`consume`](Self::consume), and queues whole messages with
/// [`send`](Self::send); all that a worker queues in one round leaves in one system call. Those
/// are cancel-safe. One task may wait to read while another waits to write.
///
/// It also has the `AsyncRead`, `AsyncBufRead` and `AsyncWrite` of the `futures-io` crate. Dropping
/// it closes the connection.
pub struct Stream {
    inner: crate::io::Stream,
    input: Buffer,
}

impl Stream {
    /// Connects to a name or an IP address. Each address of a name gets 250 ms before the next is
    /// tried beside it. Nagle's algorithm is off, and TCP keep-alive is on.
    pub async fn connect(host: &str, port: u16) -> io::Result<Self> {
        let stream = Self::open(Address::of(host, port)).await?;
        stream.inner.socket().keep_alive(KEEPALIVE)?;
        Ok(stream)
    }

    /// Connects to a Unix socket.
    pub async fn connect_unix(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::open(Address::Unix(path.as_ref().into())).await
    }

    async fn open(address: Address) -> io::Result<Self> {
        address.connect().await.map(Self::around)
    }

    pub(crate) fn around(socket: Socket) -> Self {
        Self {
            inner: crate::io::Stream::new(socket),
            input: Buffer::default(),
        }
    }

    /// Speaks TLS from here on, to the server called `name`.
    ///
    /// It fails if any input is [`buffered`](Self::buffered). Anyone on the path could have added
    /// those bytes, and they would pass for the server's.
    pub async fn start_tls(mut self, name: &str, tls: &Tls) -> io::Result<Self> {
        let refuse = |why| Err(io::Error::new(ErrorKind::InvalidData, why));
        if self.is_tls() {
            return refuse("the stream speaks TLS already");
        } else if !self.input.is_empty() {
            return refuse("the server sent unencrypted bytes that were not read before TLS began");
        }
        let name = ServerName::try_from(name.trim_matches(['[', ']']).to_owned());
        let name = name.map_err(|cause| io::Error::new(ErrorKind::InvalidInput, cause))?;
        let config = tls.config().await.map_err(io::Error::other)?;
        let session = ClientConnection::new(config, name).map_err(io::Error::other)?;
        self.inner.start_tls(session.into(), Buffer::default());
        poll_fn(|cx| self.inner.poll_handshake(cx, &mut self.input)).await?;
        Ok(self)
    }

    /// Whether TLS has been started.
    pub fn is_tls(&self) -> bool {
        self.inner.tls().is_some()
    }

    /// The server's certificate in DER, as channel binding needs.
    pub fn peer_certificate(&self) -> Option<&[u8]> {
        Some(self.inner.tls()?.peer_certificates()?.first()?)
    }

    /// Lets the kernel wait for this many bytes, or for the connection's end, before it wakes a
    /// reader. That saves CPU time when many small answers are due. Ask for no more than will come.
    pub fn set_low_water(&self, bytes: u16) -> io::Result<()> {
        self.inner.socket().set_low_water(bytes)
    }

    /// What has arrived and has not been consumed.
    pub fn buffered(&self) -> &[u8] {
        &self.input
    }

    /// Forgets the first `count` bytes of [`buffered`](Self::buffered), or all if it has fewer.
    pub fn consume(&mut self, count: usize) {
        self.input.consume(count.min(self.input.len()));
        self.input.release_if_empty();
    }

    /// Waits until more is [`buffered`](Self::buffered). The end of the stream is an error of kind
    /// `UnexpectedEof`. The buffer grows for as long as you call this, so set a limit of your own.
    pub async fn fill(&mut self) -> io::Result<()> {
        match poll_fn(|cx| self.poll_fill(cx)).await? {
            0 => Err(io::Error::new(
                ErrorKind::UnexpectedEof,
                "the server closed the connection",
            )),
            _ => Ok(()),
        }
    }

    /// As [`fill`](Self::fill), but gives the number of new bytes, which is 0 at an orderly end.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        match ready!(self.inner.poll_recv(cx, &mut self.input))? {
            0 if !self.inner.ended_cleanly() => {
                let cause = "the connection ended without a TLS close_notify";
                Poll::Ready(Err(io::Error::new(ErrorKind::UnexpectedEof, cause)))
            }
            count => Poll::Ready(Ok(count)),
        }
    }

    /// Reads some bytes, and says how many: 0 at the end.
    pub async fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        poll_fn(|cx| futures_io::AsyncRead::poll_read(Pin::new(self), cx, into)).await
    }

    /// Queues all of `data` without waiting. [`poll_writable`](Self::poll_writable) bounds the
    /// queue, and reports a failure.
    pub fn send(&mut self, data: &[u8]) {
        self.inner.send(&mut Buffer::copy_of(data));
    }

    /// Ready while less than 64 KiB is queued.
    pub fn poll_writable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner.poll_writable(cx)
    }

    /// Queues `data` as fast as the peer takes it. It goes out without a flush. If the future is
    /// dropped, a first part may have been queued.
    pub async fn write_all(&mut self, data: &[u8]) -> io::Result<()> {
        for piece in data.chunks(HIGH_WATER) {
            poll_fn(|cx| self.poll_writable(cx)).await?;
            self.send(piece);
        }
        Ok(())
    }

    /// Sends what is queued, and ends our direction. The peer's stays open.
    pub async fn shutdown(&mut self) -> io::Result<()> {
        poll_fn(|cx| self.inner.poll_shutdown(cx)).await
    }
}

impl futures_io::AsyncBufRead for Stream {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        if this.input.is_empty() {
            ready!(this.poll_fill(cx))?;
        }
        Poll::Ready(Ok(&this.input))
    }

    fn consume(self: Pin<&mut Self>, count: usize) {
        Self::consume(self.get_mut(), count);
    }
}

impl futures_io::AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let mut buffered = ready!(futures_io::AsyncBufRead::poll_fill_buf(self.as_mut(), cx))?;
        let count = io::Read::read(&mut buffered, into)?;
        Self::consume(&mut self, count);
        Poll::Ready(Ok(count))
    }
}

impl futures_io::AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_writable(cx))?;
        let count = data.len().min(HIGH_WATER);
        self.send(&data[..count]);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner.socket().poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner.poll_shutdown(cx)
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut stream = f.debug_struct("Stream");
        stream
            .field("is_tls", &self.is_tls())
            .finish_non_exhaustive()
    }
}
