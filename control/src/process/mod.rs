//! What the operating system knows of the server: its PID file, signals, user and service manager.

pub(crate) mod claim;
pub(crate) mod daemon;
mod keeper;
pub(crate) mod pid_file;
pub(crate) mod privileges;
pub(crate) mod signals;
pub(crate) mod successor;
pub(crate) mod systemd;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// The folder that holds `path`, which is `.` for a bare name.
pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

fn has_other_threads() -> bool {
    std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1)
}

/// Waits until one of `sources` can be read or has hung up. False if the time ran out first.
pub(crate) fn await_readable(sources: &[BorrowedFd], timeout: Option<Duration>) -> bool {
    let mut watched: Vec<_> = sources
        .iter()
        .map(|fd| PollFd::new(fd, PollFlags::IN))
        .collect();
    let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
    rustix::io::retry_on_intr(|| poll(&mut watched, timeout.as_ref())).is_ok_and(|ready| ready > 0)
}

pub(crate) fn is_readable(source: impl AsFd) -> bool {
    await_readable(&[source.as_fd()], Some(Duration::ZERO))
}

/// Takes over a descriptor that the parent left open, and keeps it from this process's children.
///
/// # Safety
///
/// Nothing else in this process may own `fd`.
pub(crate) unsafe fn adopt(fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: fcntl only fails on a number that is not open.
    if unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) } == -1 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it is open, and the caller vouches that it has no owner.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Reads a variable that is meant for this process alone, and hides it from its children.
pub(crate) fn take_variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    // SAFETY: this runs at the start of `run`, which is documented to come before any thread.
    unsafe { std::env::remove_var(name) };
    Some(value)
}
