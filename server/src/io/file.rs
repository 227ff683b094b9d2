//! Reads and sends part of a file without ever waiting for the disk on a worker.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use rustix::io::{Errno, ReadWriteFlags};

use super::{Buffer, HIGH_WATER, Socket, TaskError, blocking};

/// How much is checked, or brought into the page cache, at a time.
const WINDOW: u64 = 1 << 20;

type Warming = Pin<Box<dyn Future<Output = Result<io::Result<()>, TaskError>>>>;

pub(crate) struct FileRange {
    file: Arc<File>,
    offset: u64,
    end: u64,
    /// The bytes before this position are known to be in the page cache.
    cached_to: u64,
    warming: Option<Warming>,
}

impl FileRange {
    pub(crate) fn new(file: Arc<File>, offset: u64, len: u64) -> Self {
        Self {
            file,
            offset,
            end: offset.saturating_add(len),
            cached_to: offset,
            warming: None,
        }
    }

    pub(crate) fn remaining(&self) -> u64 {
        self.end - self.offset
    }

    /// The next bytes; there must be some remaining.
    pub(crate) fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Buffer>> {
        let len = ready!(self.poll_cached(cx))?.min(HIGH_WATER);
        let mut data = Buffer::default();
        let bytes = data.reserve(len);
        bytes.resize(len, 0);
        let count = self.file.read_at(bytes, self.offset)?;
        bytes.truncate(self.advance(count)?);
        Poll::Ready(Ok(data))
    }

    pub(super) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        socket: &Socket,
    ) -> Poll<io::Result<usize>> {
        let len = ready!(self.poll_cached(cx))?;
        let count = ready!(socket.poll_send_file(cx, self.file.as_fd(), self.offset, len))?;
        Poll::Ready(self.advance(count))
    }

    fn advance(&mut self, count: usize) -> io::Result<usize> {
        if count == 0 {
            let cause = "the file shrank while it was being sent";
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, cause));
        }
        self.offset += count as u64;
        Ok(count)
    }

    /// How many of the next bytes can be had without waiting for the disk.
    fn poll_cached(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if self.cached_to == self.offset {
            let (start, end) = (self.offset, self.end.min(self.offset + WINDOW));
            // Read-ahead and eviction work on runs of pages, so the ends speak for the middle.
            if self.warming.is_none() && !(self.is_cached(start) && self.is_cached(end - 1)) {
                let file = self.file.clone();
                self.warming = Some(Box::pin(blocking(move || warm(&file, start, end))));
            }
            if let Some(warming) = &mut self.warming {
                let warmed = ready!(warming.as_mut().poll(cx));
                self.warming = None;
                warmed.map_err(io::Error::other)??;
            }
            self.cached_to = end;
        }
        Poll::Ready(Ok((self.cached_to - self.offset) as usize))
    }

    fn is_cached(&self, position: u64) -> bool {
        let byte = &mut [0];
        let parts = &mut [IoSliceMut::new(byte)];
        match rustix::io::preadv2(&self.file, parts, position, ReadWriteFlags::NOWAIT) {
            Ok(count) => count == 1,
            // tmpfs cannot be asked, and has no disk to wait for.
            Err(Errno::OPNOTSUPP) => rustix::fs::fstatfs(&self.file)
                .is_ok_and(|fs| fs.f_type == libc::TMPFS_MAGIC as rustix::fs::FsWord),
            Err(_) => false,
        }
    }
}

fn warm(file: &File, start: u64, end: u64) -> io::Result<()> {
    let mut scratch = [0; HIGH_WATER];
    for position in (start..end).step_by(HIGH_WATER) {
        let len = HIGH_WATER.min((end - position) as usize);
        // A short read is fine here: the real one will find that the file shrank.
        let _ = file.read_at(&mut scratch[..len], position)?;
    }
    Ok(())
}
