//! The PID file. The server holds an exclusive `flock` on it; everyone else only takes a shared one.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Pid, geteuid, getpid};

use crate::failure::{Context, Result, fail};
use crate::product;

/// How long others' brief locks, or a starting server's empty file, are waited out.
const PATIENCE: Duration = Duration::from_secs(5);
/// A longer file was named by mistake, and is not overwritten.
const MAX_STALE_BYTES: u64 = 512;
const MODE: u32 = 0o644;

/// Locks the file for this process and writes its PID, taking over a stale one.
pub(super) fn acquire(path: &Path) -> Result<File> {
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        match try_acquire(path).cannot(format_args!("use the PID file {}", path.display()))? {
            Attempt::Won(file) => return Ok(file),
            Attempt::Running(pid) => fail!(
                "{} is already running (PID {pid}, PID file {})",
                product::name(),
                path.display()
            ),
            // Rivals pause for different times, so that they do not meet again.
            Attempt::Again => sleep(Duration::from_micros(
                500 + u64::from(std::process::id()) * 7919 % 5000,
            )),
        }
    }
    fail!(
        "cannot lock the PID file {}: another process keeps it locked",
        path.display()
    )
}

enum Attempt {
    Won(File),
    Running(Pid),
    Again,
}

fn try_acquire(path: &Path) -> io::Result<Attempt> {
    // O_CREAT on another user's file in /tmp is refused even to root, so it is a separate step.
    let opened = match open(path, File::options().write(true)) {
        Err(error) if error.kind() == ErrorKind::NotFound => open(
            path,
            File::options().write(true).create_new(true).mode(MODE),
        ),
        opened => opened,
    };
    let file = match opened {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(Attempt::Again),
        opened => opened?,
    };
    // A shared lock shows that no server is there, whereas an exclusive one also fails for `status`.
    if !locked(file.try_lock_shared())? {
        return Ok(read(&file).map_or(Attempt::Again, Attempt::Running));
    }
    let found = file.metadata()?;
    if found.nlink() > 1 || found.len() > MAX_STALE_BYTES {
        return Err(io::Error::other(
            "it is too long for a PID file or has other hard links, so it is left alone",
        ));
    }
    // Emptied first, so that a stale number is never seen under a server's lock.
    file.set_len(0)?;
    // A server that was ending may have removed the file since it was opened.
    let is_current = |named: fs::Metadata| (named.dev(), named.ino()) == (found.dev(), found.ino());
    if !locked(file.try_lock())? || !fs::symlink_metadata(path).is_ok_and(is_current) {
        return Ok(Attempt::Again);
    }
    if geteuid().is_root() && found.uid() != 0 {
        std::os::unix::fs::fchown(&file, Some(0), None)?;
    }
    // Root's file is believed, so its last owner must not have left it open to writing. And anyone
    // may ask whether the server runs, whatever its umask.
    if geteuid().is_root() || found.uid() == geteuid().as_raw() {
        file.set_permissions(Permissions::from_mode(MODE))?;
    }
    write(&file, getpid())?;
    Ok(Attempt::Won(file))
}

/// Replaces the number in place; a reader sees the old first line or the new one.
pub(super) fn write(file: &File, pid: Pid) -> io::Result<()> {
    let line = format!("{pid}\n");
    file.write_all_at(line.as_bytes(), 0)?;
    file.set_len(line.len() as u64)
}

/// The server that holds a PID file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Holder {
    pub(crate) pid: Pid,
    /// The user who owns the file, and so could have written any number there.
    pub(crate) file_owner: u32,
}

/// The running server, if there is one. The lock decides, never the number.
pub(crate) fn holder(path: &Path) -> Result<Option<Holder>> {
    find_holder(path).cannot(format_args!("read the PID file {}", path.display()))
}

fn find_holder(path: &Path) -> io::Result<Option<Holder>> {
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        let file = match open(path, File::options().read(true)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        if locked(file.try_lock_shared())? {
            return Ok(None);
        }
        if let Some(pid) = read(&file) {
            return Ok(Some(Holder {
                pid,
                file_owner: file.metadata()?.uid(),
            }));
        }
        sleep(Duration::from_millis(2));
    }
    Err(io::Error::other("it is locked, but holds no PID"))
}

fn open(path: &Path, options: &mut fs::OpenOptions) -> io::Result<File> {
    match options
        .read(true)
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(path)
    {
        Err(error) if error.raw_os_error() == Some(libc::ELOOP) => {
            Err(io::Error::other("it is a symbolic link"))
        }
        Ok(file) if !file.metadata()?.is_file() => {
            Err(io::Error::other("it is not a regular file"))
        }
        opened => opened,
    }
}

/// Zero and negative numbers, which would signal whole groups, are no PID.
fn read(file: &File) -> Option<Pid> {
    let mut bytes = [0; 32];
    let length = file.read_at(&mut bytes, 0).ok()?;
    let number: i32 = str::from_utf8(&bytes[..length])
        .ok()?
        .lines()
        .next()?
        .trim()
        .parse()
        .ok()?;
    Pid::from_raw(number.max(0))
}

fn locked(attempt: std::result::Result<(), TryLockError>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;

    #[test]
    fn probes_neither_stop_a_start_nor_see_a_stale_number() {
        let folder = tempfile::tempdir().unwrap();
        let done = AtomicBool::new(false);
        let paths: Vec<_> = (0..100)
            .map(|round| folder.path().join(round.to_string()))
            .collect();
        paths
            .iter()
            .for_each(|path| fs::write(path, "1\n").unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for path in paths
                    .iter()
                    .cycle()
                    .take_while(|_| !done.load(Ordering::Relaxed))
                {
                    assert!(
                        holder(path)
                            .unwrap()
                            .is_none_or(|holder| holder.pid == getpid())
                    );
                }
            });
            let locks: Result<Vec<_>> = paths.iter().map(|path| acquire(path)).collect();
            done.store(true, Ordering::Relaxed);
            assert_eq!(locks.unwrap().len(), paths.len());
        });
    }

    #[test]
    fn links_and_other_files_are_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let [target, soft, hard, long] =
            ["target", "soft", "hard", "long"].map(|name| folder.path().join(name));
        fs::write(&target, "kept").unwrap();
        fs::write(&long, [b'x'; 1000]).unwrap();
        std::os::unix::fs::symlink(&target, &soft).unwrap();
        fs::hard_link(&target, &hard).unwrap();
        assert!(
            acquire(&soft)
                .unwrap_err()
                .0
                .ends_with("it is a symbolic link")
        );
        assert!(acquire(&hard).unwrap_err().0.ends_with("left alone"));
        assert!(acquire(&long).unwrap_err().0.ends_with("left alone"));
        assert_eq!(fs::read_to_string(target).unwrap(), "kept");
    }
}
