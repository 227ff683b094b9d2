//! What makes a process "the server" of a PID file: the lock, and the control socket beside it.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Mode, OFlags, statat, unlinkat};
use rustix::process::Pid;
use serde::{Deserialize, Serialize};

use super::keeper::Keeper;
use super::privileges::Account;
use super::{adopt, folder_of, pid_file};
use crate::failure::{Context, Result};
use crate::socket;

/// The locked PID file and the control socket. Their owner removes both when this is dropped.
pub(crate) struct Claim {
    path: PathBuf,
    file: File,
    /// Held open because a lesser user may not be able to reach it by its path.
    folder: OwnedFd,
    socket: Option<UnixListener>,
    keeper: Option<Keeper>,
    /// During an upgrade two processes share the claim, and one owns it.
    owned: bool,
}

/// A claim's descriptors, as a successor inherits them.
#[derive(Serialize, Deserialize)]
pub(crate) struct SharedClaim {
    file: RawFd,
    folder: RawFd,
    socket: Option<RawFd>,
    keeper: Option<RawFd>,
}

impl SharedClaim {
    pub(crate) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        [self.file, self.folder]
            .into_iter()
            .chain(self.socket)
            .chain(self.keeper)
    }
}

impl Claim {
    pub(crate) fn acquire(path: &Path) -> Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = rustix::fs::open(folder_of(path), flags, Mode::empty()).cannot(
            format_args!("open the folder of the PID file {}", path.display()),
        )?;
        let file = pid_file::acquire(path)?;
        Ok(Self {
            path: path.to_owned(),
            file,
            folder,
            socket: None,
            keeper: None,
            owned: true,
        })
    }

    pub(crate) fn open_socket(&mut self) -> Result {
        let path = socket::path_beside(&self.path);
        let socket = socket::listen(&path)
            .cannot(format_args!("create the control socket {}", path.display()))?;
        self.socket = Some(socket);
        Ok(())
    }

    pub(crate) fn socket(&self) -> Option<&UnixListener> {
        self.socket.as_ref()
    }

    /// Sees to it that the files can still be removed once the process has become `account`.
    pub(crate) fn prepare_for(&mut self, account: &Account) -> io::Result<()> {
        if !self.owned || !account.may_write(&rustix::fs::fstat(&self.folder)?) {
            self.keeper = Some(Keeper::start(&self.folder, &self.names())?);
        }
        Ok(())
    }

    /// Gives the files to `account`, unless they are still a predecessor's.
    pub(crate) fn give_to(&self, account: &Account) -> io::Result<()> {
        if self.owned {
            account.give(&self.file)?;
            if self.socket.is_some() {
                account.give_path(&socket::path_beside(&self.path))?;
            }
        }
        Ok(())
    }

    pub(crate) fn share(&self) -> SharedClaim {
        SharedClaim {
            file: self.file.as_raw_fd(),
            folder: self.folder.as_raw_fd(),
            socket: self.socket.as_ref().map(AsRawFd::as_raw_fd),
            keeper: self.keeper.as_ref().map(|keeper| keeper.0.as_raw_fd()),
        }
    }

    /// The successor's side of [`Claim::share`].
    ///
    /// # Safety
    ///
    /// The descriptors must be inherited, with no other owner in this process.
    pub(crate) unsafe fn inherit(path: &Path, shared: &SharedClaim) -> io::Result<Self> {
        // SAFETY: the caller vouches for each descriptor, and each is taken once.
        let take = |fd| unsafe { adopt(fd) };
        Ok(Self {
            path: path.to_owned(),
            file: take(shared.file)?.into(),
            folder: take(shared.folder)?,
            socket: shared.socket.map(take).transpose()?.map(UnixListener::from),
            keeper: shared
                .keeper
                .map(take)
                .transpose()?
                .map(|fd| Keeper(fd.into())),
            owned: false,
        })
    }

    /// Makes `pid`, which is this process or its successor, the owner.
    pub(crate) fn assign(&mut self, pid: Pid) -> Result {
        pid_file::write(&self.file, pid)
            .cannot(format_args!("write the PID file {}", self.path.display()))?;
        self.owned = pid == rustix::process::getpid();
        Ok(())
    }

    /// The names in the folder, with the PID file last: its going tells scripts that all is done.
    fn names(&self) -> Vec<CString> {
        let socket = self
            .socket
            .as_ref()
            .map(|_| socket::path_beside(&self.path));
        let paths = socket.iter().chain([&self.path]);
        paths
            .filter_map(|path| CString::new(path.file_name()?.as_bytes()).ok())
            .collect()
    }

    /// False if the file was deleted, in which case the names may be another server's by now.
    fn is_in_place(&self) -> bool {
        let named = statat(
            &self.folder,
            self.path.file_name().unwrap_or_default(),
            AtFlags::SYMLINK_NOFOLLOW,
        );
        match (named, self.file.metadata()) {
            (Ok(named), Ok(held)) => named.st_ino == held.ino(),
            // The folder is closed to this user.
            (Err(rustix::io::Errno::ACCESS), Ok(held)) => held.nlink() > 0,
            _ => false,
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if !self.owned || !self.is_in_place() {
            return;
        }
        match self.keeper.take() {
            Some(keeper) => keeper.remove_files(),
            // What cannot be removed is stale once the lock is gone, and the next start takes it over.
            None => self
                .names()
                .iter()
                .for_each(|name| _ = unlinkat(&self.folder, name, AtFlags::empty())),
        }
    }
}
