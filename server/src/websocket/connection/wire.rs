//! A socket's byte stream.

use std::io;
use std::task::{Context, Poll, Waker};

use crate::io::{Buffer, Duplex, HIGH_WATER};
use crate::stats::{self, Gauge};

pub(super) struct Wire {
    /// The socket counts as open for as long as it has its stream.
    stream: Option<(Box<dyn Duplex>, Gauge)>,
    /// The socket's task, which is the only one that the stream knows.
    pub(super) task: Waker,
    /// The frames of this poll, which leave together: in one TLS record, if they fit.
    pub(super) out: Buffer,
}

impl Wire {
    pub(super) fn new(stream: Box<dyn Duplex>) -> Self {
        stats::with(|counters| counters.websockets_total.add(1));
        let gauge = Gauge::raise(|counters| &counters.websockets_active);
        Self {
            stream: Some((stream, gauge)),
            task: Waker::noop().clone(),
            out: Buffer::default(),
        }
    }

    #[inline]
    pub(super) fn poll_recv(&mut self, into: &mut Buffer) -> Poll<io::Result<usize>> {
        match &mut self.stream {
            Some((stream, _)) => stream.poll_recv(&mut Context::from_waker(&self.task), into),
            None => Poll::Ready(Ok(0)),
        }
    }

    /// Whether more may be written to `out`. If not, the task is woken when it may.
    #[inline]
    pub(super) fn has_room(&mut self) -> io::Result<bool> {
        if self.out.len() >= HIGH_WATER {
            self.flush();
        }
        let (stream, _) = self.stream.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        let polled = stream.poll_writable(&mut Context::from_waker(&self.task))?;
        Ok(polled.is_ready())
    }

    #[inline]
    pub(super) fn flush(&mut self) {
        if let Some((stream, _)) = &mut self.stream
            && !self.out.is_empty()
        {
            stream.send(&mut self.out);
        }
    }

    pub(super) fn poll_shutdown(&mut self) -> Poll<io::Result<()>> {
        self.flush();
        let (stream, _) = self.stream.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        stream.poll_shutdown(&mut Context::from_waker(&self.task))
    }

    /// Closes the stream, which makes one last try at sending what is queued.
    pub(super) fn disconnect(&mut self) {
        self.flush();
        self.stream = None;
        self.out.release();
    }
}
