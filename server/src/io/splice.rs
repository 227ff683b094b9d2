//! Bytes on their way from one socket to another, which stay in the kernel meanwhile.

use std::cell::RefCell;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use rustix::pipe::{self, PipeFlags, SpliceFlags};

use super::Buffer;

/// Less is cheaper to copy.
pub(crate) const LEAST_SPLICED: u64 = 32 * 1024;
/// What one pipe holds.
const CAPACITY: usize = 256 * 1024;
/// Pipes that a worker may have. With all in use, bodies are copied.
const MAX_PIPES: usize = 32;
/// How often the pipes that are not in use are closed.
const SPARE_LIFETIME: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Pipes {
    /// Each one's ends, for reading and for writing. They are empty.
    spare: Vec<(OwnedFd, OwnedFd)>,
    in_use: usize,
    is_swept: bool,
}

thread_local!(static PIPES: RefCell<Pipes> = RefCell::default());

pub(crate) struct Spliced {
    /// Present until it is dropped.
    ends: Option<(OwnedFd, OwnedFd)>,
    len: usize,
}

impl Spliced {
    /// An empty one, if there is a pipe to be had.
    pub(super) fn new() -> Option<Self> {
        let (ends, is_swept) = PIPES.with_borrow_mut(|pipes| {
            let ends = pipes.spare.pop().or_else(|| {
                (pipes.in_use < MAX_PIPES).then_some(())?;
                let ends = pipe::pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).ok()?;
                // A user who is past `fs.pipe-user-pages-soft` gets pipes too small to pay.
                pipe::fcntl_setpipe_size(&ends.1, CAPACITY)
                    .ok()
                    .and(Some(ends))
            })?;
            pipes.in_use += 1;
            Some((ends, std::mem::replace(&mut pipes.is_swept, true)))
        })?;
        if !is_swept {
            super::spawn_detached(sweep());
        }
        Some(Self {
            ends: Some(ends),
            len: 0,
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Takes up to `limit` bytes from `socket`. It must be empty.
    pub(super) fn fill(&mut self, socket: BorrowedFd<'_>, limit: u64) -> Result<usize, Errno> {
        let (inlet, limit) = (
            &self.ends.as_ref().ok_or(Errno::BADF)?.1,
            limit.min(CAPACITY as u64),
        );
        self.len = pipe::splice(
            socket,
            None,
            inlet,
            None,
            limit as usize,
            SpliceFlags::NONBLOCK,
        )?;
        Ok(self.len)
    }

    /// Gives `socket` what it will take.
    pub(super) fn drain(&mut self, socket: BorrowedFd<'_>) -> Result<usize, Errno> {
        let outlet = &self.ends.as_ref().ok_or(Errno::BADF)?.0;
        let count = pipe::splice(outlet, None, socket, None, self.len, SpliceFlags::NONBLOCK)?;
        self.len -= count;
        Ok(count)
    }

    /// For a reader that turns out to need the bytes themselves.
    pub(crate) fn into_buffer(mut self) -> io::Result<Buffer> {
        let mut buffer = Buffer::default();
        while self.len > 0 {
            let outlet = &self.ends.as_ref().ok_or(Errno::BADF)?.0;
            self.len -= rustix::io::read(outlet, spare_capacity(buffer.reserve(self.len)))?;
        }
        Ok(buffer)
    }
}

impl Drop for Spliced {
    fn drop(&mut self) {
        _ = PIPES.try_with(|pipes| {
            let pipes = &mut *pipes.borrow_mut();
            pipes.in_use -= 1;
            // What is left in one must never reach another connection.
            pipes
                .spare
                .extend(self.ends.take().filter(|_| self.len == 0));
        });
    }
}

async fn sweep() {
    while PIPES.with_borrow(|pipes| pipes.is_swept) {
        super::sleep(SPARE_LIFETIME).await;
        PIPES.with_borrow_mut(|pipes| {
            pipes.spare.clear();
            pipes.is_swept = pipes.in_use > 0;
        });
    }
}
