//! Becoming the configured user and group.

use std::ffi::CString;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{fchown, lchown};
use std::path::Path;

use nix::unistd::{self, Gid, Group, Uid, User};
use reactor_server::config::Config;

use crate::failure::{Context, Result, fail};

/// Who the server is to run as.
pub(crate) struct Account {
    uid: Uid,
    gid: Gid,
    /// For the supplementary groups. A bare number has none.
    login: Option<CString>,
}

impl Account {
    /// The account that `user` and `group` name; None if the process has it already.
    pub(crate) fn of(config: &Config) -> Result<Option<Self>> {
        let (uid, entry) = match config.user.as_str() {
            "" => (unistd::geteuid(), None),
            name => find_user(name)?,
        };
        let gid = match (config.group.as_str(), &entry) {
            ("", Some(entry)) => entry.gid,
            ("", None) if config.user.is_empty() => unistd::getegid(),
            ("", None) => {
                fail!("user {uid} has no entry in the user database, so group must be set")
            }
            (name, _) => find_group(name)?,
        };
        // A service manager may have chosen another group for the same user, which is no fault.
        let same_group = gid == unistd::getegid() || config.group.is_empty();
        let login = entry.and_then(|entry| CString::new(entry.name).ok());
        Ok((uid != unistd::geteuid() || !same_group).then_some(Self { uid, gid, login }))
    }

    /// Fails unless this process is able to become the account.
    pub(crate) fn check_reachable(&self) -> Result {
        if !unistd::geteuid().is_root() {
            fail!(
                "user and group ask for {}:{}, but only a server started as root can change them, and this one is {}:{}",
                self.uid,
                self.gid,
                unistd::geteuid(),
                unistd::getegid()
            );
        }
        Ok(())
    }

    /// Becomes the account for good. The C library applies each step to every thread.
    pub(crate) fn assume(&self) -> Result {
        match &self.login {
            Some(login) => unistd::initgroups(login, self.gid),
            None => unistd::setgroups(&[self.gid]),
        }
        .cannot("set the supplementary groups")?;
        unistd::setresgid(self.gid, self.gid, self.gid)
            .cannot(format_args!("become group {}", self.gid))?;
        unistd::setresuid(self.uid, self.uid, self.uid)
            .cannot(format_args!("become user {}", self.uid))?;
        if !self.uid.is_root() && unistd::setuid(Uid::from_raw(0)).is_ok() {
            fail!(
                "the process could become root again after becoming user {}",
                self.uid
            );
        }
        Ok(())
    }

    pub(crate) fn give(&self, file: impl AsFd) -> io::Result<()> {
        fchown(file, Some(self.uid.as_raw()), Some(self.gid.as_raw()))
    }

    pub(crate) fn give_path(&self, path: &Path) -> io::Result<()> {
        lchown(path, Some(self.uid.as_raw()), Some(self.gid.as_raw()))
    }

    /// Whether the account can remove its files from a folder, going by the mode alone.
    pub(crate) fn may_write(&self, folder: &rustix::fs::Stat) -> bool {
        let shift = match (
            folder.st_uid == self.uid.as_raw(),
            folder.st_gid == self.gid.as_raw(),
        ) {
            (true, _) => 6,
            (false, true) => 3,
            (false, false) => 0,
        };
        self.uid.is_root() || (folder.st_mode >> shift) & 0o3 == 0o3
    }
}

fn find_user(name: &str) -> Result<(Uid, Option<User>)> {
    match (
        User::from_name(name).cannot("look up the user")?,
        name.parse(),
    ) {
        (Some(entry), _) => Ok((entry.uid, Some(entry))),
        // The largest number means "leave unchanged" to the kernel.
        (None, Ok(number)) if number != u32::MAX => {
            let uid = Uid::from_raw(number);
            Ok((uid, User::from_uid(uid).cannot("look up the user")?))
        }
        (None, _) => fail!("user is {name:?}, but there is no such user"),
    }
}

fn find_group(name: &str) -> Result<Gid> {
    match (
        Group::from_name(name).cannot("look up the group")?,
        name.parse(),
    ) {
        (Some(entry), _) => Ok(entry.gid),
        (None, Ok(number)) if number != u32::MAX => Ok(Gid::from_raw(number)),
        (None, _) => fail!("group is {name:?}, but there is no such group"),
    }
}
