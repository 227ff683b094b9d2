//! Socket options that no safe wrapper has.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

/// Sets an option of the level `SOL_SOCKET`.
///
/// # Safety
///
/// `value` must have the type that the option takes, and any pointer in it must be valid.
pub(super) unsafe fn set<T>(fd: BorrowedFd<'_>, name: libc::c_int, value: &T) -> io::Result<()> {
    let (place, size) = (
        std::ptr::from_ref(value).cast(),
        size_of::<T>() as libc::socklen_t,
    );
    // SAFETY: the descriptor is open, and the kernel only reads the value, during the call.
    match unsafe { libc::setsockopt(fd.as_raw_fd(), libc::SOL_SOCKET, name, place, size) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
