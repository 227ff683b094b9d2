//! A process that stays root to remove the PID file from a folder such as /run, where the server's
//! user cannot. It takes no input but the word to do so, and ends when the server does.

use std::ffi::CString;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::unistd::fork;
use rustix::fs::{AtFlags, unlinkat};

/// The server's line to the keeper.
pub(super) struct Keeper(pub(super) UnixStream);

impl Keeper {
    pub(super) fn start(folder: &OwnedFd, names: &[CString]) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        let entries = std::fs::read_dir("/proc/self/fd")?.flatten();
        let mut unneeded: Vec<RawFd> = entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .collect();
        unneeded.retain(|&fd| fd != theirs.as_raw_fd() && fd != folder.as_raw_fd());
        // SAFETY: the child makes only system calls, on memory prepared above, and never returns.
        if unsafe { fork() }?.is_parent() {
            return Ok(Self(ours));
        }
        for fd in unneeded {
            // SAFETY: their owners never run again in this process. The PID lock is among them.
            unsafe { libc::close(fd) };
        }
        _ = rustix::thread::set_name(c"reactor-keeper");
        if (&theirs).read_exact(&mut [0]).is_ok() {
            names
                .iter()
                .for_each(|name| _ = unlinkat(folder, name.as_c_str(), AtFlags::empty()));
        }
        // SAFETY: ends the child without running the parent's exit handlers.
        unsafe { libc::_exit(0) }
    }

    /// Has the files removed, and waits for that.
    pub(super) fn remove_files(mut self) {
        _ = self.0.set_read_timeout(Some(Duration::from_secs(5)));
        if self.0.write_all(b"!").is_ok() {
            _ = self.0.read(&mut [0]);
        }
    }
}
