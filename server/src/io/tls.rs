//! TLS records over a [`Socket`].

use std::io::{self, BufRead, IoSlice, Write};
use std::task::{Context, Poll, ready};

use super::{Buffer, COPY_LIMIT, Socket};

pub(super) struct Tls {
    pub(super) session: rustls::Connection,
    /// Records that the session has not been given yet.
    records: Buffer,
    peer_closed: bool,
}

impl Tls {
    pub(super) fn new(mut session: rustls::Connection, records: Buffer) -> Self {
        // The socket's queue is bounded, and the session's is emptied into it after every write.
        session.set_buffer_limit(None);
        Self {
            session,
            records,
            peer_closed: false,
        }
    }

    /// Application data that comes with the end of the handshake is appended to `early`.
    pub(super) fn poll_handshake(
        &mut self,
        socket: &Socket,
        cx: &mut Context<'_>,
        early: &mut Buffer,
    ) -> Poll<io::Result<()>> {
        loop {
            self.decrypt(socket, early)?;
            if !self.session.is_handshaking() {
                return Poll::Ready(Ok(()));
            }
            if self.peer_closed || ready!(socket.poll_recv(cx, &mut self.records))? == 0 {
                let cause = "the peer closed the connection during the TLS handshake";
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::UnexpectedEof, cause)));
            }
        }
    }

    pub(super) fn poll_recv(
        &mut self,
        socket: &Socket,
        cx: &mut Context<'_>,
        into: &mut Buffer,
    ) -> Poll<io::Result<usize>> {
        let before = into.len();
        while !self.peer_closed && into.len() == before {
            if ready!(socket.poll_recv(cx, &mut self.records))? == 0 {
                break;
            }
            self.decrypt(socket, into)?;
        }
        Poll::Ready(Ok(into.len() - before))
    }

    /// Whether the peer has sent close_notify.
    pub(super) fn peer_closed(&self) -> bool {
        self.peer_closed
    }

    fn decrypt(&mut self, socket: &Socket, into: &mut Buffer) -> io::Result<()> {
        while !self.records.is_empty() && !self.peer_closed {
            let count = self.session.read_tls(&mut &self.records[..])?;
            self.records.consume(count);
            let state = self.session.process_new_packets().map_err(|error| {
                // The alert that tells the peer why.
                self.flush(socket);
                io::Error::new(io::ErrorKind::InvalidData, error)
            })?;
            self.peer_closed = state.peer_has_closed();
            let mut reader = self.session.reader();
            while let Ok(plaintext @ [_, ..]) = reader.fill_buf() {
                let len = plaintext.len();
                into.extend(plaintext);
                reader.consume(len);
            }
        }
        self.records.release();
        self.flush(socket);
        Ok(())
    }

    pub(super) fn send(&mut self, socket: &Socket, data: &[u8]) {
        // With no buffer limit, the session takes everything.
        let _ = self.session.writer().write_all(data);
        self.flush(socket);
    }

    pub(super) fn flush(&mut self, socket: &Socket) {
        if !self.session.wants_write() {
            return;
        }
        while self.session.wants_write() && self.session.write_tls(&mut Outlet(socket)).is_ok() {}
    }
}

/// Takes all the records that it is given.
struct Outlet<'s>(&'s Socket);

impl Write for Outlet<'_> {
    fn write(&mut self, record: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(record)])
    }

    fn write_vectored(&mut self, records: &[IoSlice<'_>]) -> io::Result<usize> {
        let len = records.iter().map(|it| it.len()).sum();
        if len > COPY_LIMIT {
            self.0.send_parts(records);
        } else {
            let mut joined = Buffer::default();
            joined.reserve(len);
            records.iter().for_each(|it| joined.extend(it));
            self.0.send(&mut joined);
        }
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
