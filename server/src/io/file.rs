//! Reads and sends part of a file without ever waiting for the disk on a worker.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::io::{Errno, ReadWriteFlags};

use super::{Buffer, HIGH_WATER, Socket, TaskError, Tick, blocking};

/// How much is checked, or brought into the page cache, at a time.
const WINDOW: u64 = 1 << 20;

/// Where a file system cannot say what is cached, as overlayfs cannot, a window that has just been
/// read is taken to be so for this long.
const WARM_FOR: Duration = Duration::from_secs(1);
/// Such windows that a worker remembers.
const MAX_WARM: usize = 1024;
/// The most that is read in one go.
const PIECE: usize = 2 * HIGH_WATER;

/// A file's address, and a start and an end in it.
type Window = (*const File, u64, u64);

thread_local! {
    /// With when the read began. The weak reference keeps the address from another file.
    static WARM: RefCell<HashMap<Window, (Tick, Weak<File>)>> = RefCell::default();
}

type Warming = Pin<Box<dyn Future<Output = Result<io::Result<()>, TaskError>>>>;

pub(crate) struct FileRange {
    file: Arc<File>,
    offset: u64,
    end: u64,
    /// The bytes before this position are known to be in the page cache.
    cached_to: u64,
    /// With when it began, if the kernel could not be asked.
    warming: Option<(Warming, Option<Tick>)>,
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
        let len = ready!(self.poll_cached(cx))?.min(PIECE);
        let data = Buffer::aligned_with(self.offset, len, |room| {
            rustix::io::pread(&self.file, room, self.offset).map(|it| it.0)
        })?;
        self.advance(data.len())?;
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
            let window = (Arc::as_ptr(&self.file), start, end);
            if self.warming.is_none() && !is_warm(window) {
                // Read-ahead and eviction work on runs of pages, so the ends speak for the middle.
                let answer = is_cached(&self.file, start)
                    .map(|it| it && is_cached(&self.file, end - 1) == Some(true));
                if answer != Some(true) {
                    let file = self.file.clone();
                    let warming = Box::pin(blocking(move || warm(&file, start, end)));
                    self.warming = Some((warming, answer.is_none().then(Tick::now)));
                }
            }
            if let Some((warming, began)) = &mut self.warming {
                let (warmed, began) = (ready!(warming.as_mut().poll(cx)), *began);
                self.warming = None;
                warmed.map_err(io::Error::other)??;
                began.inspect(|&it| note_warm(window, it, &self.file));
            }
            self.cached_to = end;
        }
        Poll::Ready(Ok((self.cached_to - self.offset) as usize))
    }
}

/// The first `len` bytes of `file`, if it has them and they are all in memory.
pub(crate) fn read_if_cached(file: &File, len: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; len];
    (read_without_waiting(file, &mut bytes, 0) == Ok(len)).then_some(bytes)
}

/// None if the file system cannot be asked.
fn is_cached(file: &File, position: u64) -> Option<bool> {
    match read_without_waiting(file, &mut [0], position) {
        Err(Errno::OPNOTSUPP) => None,
        result => Some(result == Ok(1)),
    }
}

fn read_without_waiting(file: &File, into: &mut [u8], position: u64) -> Result<usize, Errno> {
    let is_tmpfs = || {
        rustix::fs::fstatfs(file)
            .is_ok_and(|it| it.f_type == libc::TMPFS_MAGIC as rustix::fs::FsWord)
    };
    match rustix::io::preadv2(
        file,
        &mut [IoSliceMut::new(into)],
        position,
        ReadWriteFlags::NOWAIT,
    ) {
        // It cannot be asked, and has no disk to wait for.
        Err(Errno::OPNOTSUPP) if is_tmpfs() => rustix::io::pread(file, into, position),
        result => result,
    }
}

fn is_warm(window: Window) -> bool {
    WARM.with_borrow(|all| {
        all.get(&window)
            .is_some_and(|it| Tick::now().since(it.0) < WARM_FOR)
    })
}

fn note_warm(window: Window, began: Tick, file: &Arc<File>) {
    WARM.with_borrow_mut(|all| {
        if all.len() >= MAX_WARM {
            all.clear();
        }
        all.insert(window, (began, Arc::downgrade(file)));
    });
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
