//! Readiness of descriptors that are not byte streams: listeners, UDP, eventfds, timerfds.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::task::{Context, Poll};

use super::driver;

/// A non-blocking descriptor that a task can wait on. It starts out presumed readable.
pub(crate) struct Watch {
    key: u32,
    _this_thread: PhantomData<*const ()>,
}

impl Watch {
    pub(crate) fn new(fd: OwnedFd) -> io::Result<Self> {
        let key = driver::register(fd, false)?;
        Ok(Self {
            key,
            _this_thread: PhantomData,
        })
    }

    /// Ready when the descriptor may be readable. The caller must then read until it is not,
    /// before it polls again.
    pub(crate) fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()> {
        if self.take_readable() {
            return Poll::Ready(());
        }
        let waker = Some(cx.waker().clone());
        driver::with(|driver| driver.table.slots[self.key as usize].reader = waker);
        Poll::Pending
    }

    /// If the descriptor may be readable, calls `read` until that says that nothing is left, or
    /// `steps` times. The task is woken when there is more.
    #[cfg(feature = "http3")]
    pub(crate) fn read_in_steps(
        &self,
        cx: &mut Context<'_>,
        steps: usize,
        mut read: impl FnMut() -> bool,
    ) {
        while self.poll_readable(cx).is_ready() {
            if (0..steps).all(|_| read()) {
                self.presume_readable();
                return cx.waker().wake_by_ref();
            }
        }
    }

    #[inline]
    pub(super) fn take_readable(&self) -> bool {
        driver::with(|driver| {
            let readable = std::mem::take(&mut driver.table.slots[self.key as usize].readable);
            if readable {
                driver.table.touch(self.key);
            }
            readable
        })
    }

    /// Undoes [`Watch::poll_readable`], for a caller that stops before it has read everything.
    pub(crate) fn presume_readable(&self) {
        driver::with(|driver| driver.table.slots[self.key as usize].readable = true);
    }

    /// Lends the descriptor to `f`, which may not use the rest of this module.
    pub(crate) fn with_fd<T>(&self, f: impl FnOnce(BorrowedFd<'_>) -> T) -> T {
        driver::with(|driver| f(driver.table.slots[self.key as usize].fd.as_fd()))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        driver::close(self.key);
    }
}
