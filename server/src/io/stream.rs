//! A connection's bytes, with or without TLS.

use std::io;
use std::task::{Context, Poll, ready};

use super::tls::Tls;
use super::{Buffer, COPY_LIMIT, FileRange, HIGH_WATER, LEAST_SPLICED, Socket, Spliced};

/// A two-way byte stream: a whole connection, or one HTTP/2 stream. Every method is cancel-safe,
/// and the two directions may be polled by different tasks.
pub(crate) trait Duplex {
    /// Appends what has arrived to `into` and returns its length, which is 0 at the end.
    fn poll_recv(&mut self, cx: &mut Context<'_>, into: &mut Buffer) -> Poll<io::Result<usize>>;

    /// Queues all of `data`, and leaves it empty. Callers bound the queue with `poll_writable`.
    fn send(&mut self, data: &mut Buffer);

    /// Ready while the queue is short; an error once the stream is broken.
    fn poll_writable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;

    /// Sends what is queued and ends our direction. The peer's stays open.
    fn poll_shutdown(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;
}

pub(crate) struct Stream {
    socket: Socket,
    tls: Option<Box<Tls>>,
}

impl Stream {
    pub(crate) fn new(socket: Socket) -> Self {
        Self { socket, tls: None }
    }

    /// Speaks TLS from here on. `received` holds records that were read already.
    /// [`Stream::poll_handshake`] must finish before any other use.
    pub(crate) fn start_tls(&mut self, session: rustls::Connection, received: Buffer) {
        self.tls = Some(Box::new(Tls::new(session, received)));
    }

    /// Application data that comes with the end of the handshake is appended to `early`.
    pub(crate) fn poll_handshake(
        &mut self,
        cx: &mut Context<'_>,
        early: &mut Buffer,
    ) -> Poll<io::Result<()>> {
        match &mut self.tls {
            Some(tls) => tls.poll_handshake(&self.socket, cx, early),
            None => Poll::Ready(Ok(())),
        }
    }

    pub(crate) fn tls(&self) -> Option<&rustls::Connection> {
        self.tls.as_ref().map(|tls| &tls.session)
    }

    /// Whether an end of input can be trusted not to be a truncation: TLS needs close_notify.
    pub(crate) fn ended_cleanly(&self) -> bool {
        self.tls.as_ref().is_none_or(|tls| tls.peer_closed())
    }

    pub(crate) fn socket(&self) -> &Socket {
        &self.socket
    }

    /// Sends some of a large slice, with as few copies as can be, and says how much.
    pub(crate) fn poll_send_slice(
        &mut self,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Some(tls) = &mut self.tls else {
            return self.socket.poll_send_slice(cx, data);
        };
        ready!(self.socket.poll_direct_turn(cx))?;
        let len = data.len().min(2 * HIGH_WATER);
        tls.send(&self.socket, &data[..len]);
        Poll::Ready(Ok(len))
    }

    /// As [`Duplex::poll_writable`], ahead of a send of `len` bytes. Many records wait for a moment at
    /// which they need not be copied into the queue.
    #[inline]
    pub(crate) fn poll_ready_for(&self, cx: &mut Context<'_>, len: usize) -> Poll<io::Result<()>> {
        match self.tls.is_some() && len > COPY_LIMIT {
            true => self.socket.poll_direct_turn(cx),
            false => self.socket.poll_writable(cx),
        }
    }

    /// Some of the next `due` bytes, if they have arrived and are worth moving without a copy.
    pub(crate) fn try_splice(&self, due: u64) -> Option<Spliced> {
        (self.tls.is_none() && due >= LEAST_SPLICED).then(|| self.socket.try_splice(due))?
    }

    /// Sends some of `range` straight from the page cache, and says how much. Not for TLS.
    pub(crate) fn poll_send_file(
        &mut self,
        cx: &mut Context<'_>,
        range: &mut FileRange,
    ) -> Poll<io::Result<usize>> {
        debug_assert!(self.tls.is_none());
        range.poll_send(cx, &self.socket)
    }
}

impl Duplex for Stream {
    #[inline]
    fn poll_recv(&mut self, cx: &mut Context<'_>, into: &mut Buffer) -> Poll<io::Result<usize>> {
        match &mut self.tls {
            Some(tls) => tls.poll_recv(&self.socket, cx, into),
            None => self.socket.poll_recv(cx, into),
        }
    }

    #[inline]
    fn send(&mut self, data: &mut Buffer) {
        match &mut self.tls {
            _ if data.is_empty() => {}
            Some(tls) => tls.send(&self.socket, data),
            None => self.socket.send(data),
        }
        data.release();
    }

    #[inline]
    fn poll_writable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_writable(cx)
    }

    fn poll_shutdown(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Some(tls) = &mut self.tls {
            tls.session.send_close_notify();
            tls.flush(&self.socket);
        }
        self.socket.poll_shutdown(cx)
    }
}
