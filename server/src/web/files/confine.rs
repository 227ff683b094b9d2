//! Opens paths without ever leaving the root.
//!
//! The kernel is given one name at a time, relative to an open folder, and never follows a link:
//! links are read and resolved here. So a rename during the walk cannot lead outside, and nothing
//! depends on `openat2`, which sandboxes often refuse.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags};
use rustix::io::Errno;

/// As many links as the kernel follows for one path.
const MAX_LINKS: usize = 40;

const FOLDER: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// An open folder at or below the root.
#[derive(Clone)]
pub(super) struct Folder<'a> {
    root_path: &'a Path,
    root: Rc<OwnedFd>,
    /// False if the operator lets links lead anywhere. The kernel then follows them.
    is_confined: bool,
    /// The folders on the way down. `..` in a link steps back along them.
    descent: Vec<Rc<OwnedFd>>,
}

pub(super) enum Node<'a> {
    File(File),
    Folder(Folder<'a>),
    /// Nothing is there, it is a device or the like, or it lies outside the root.
    Absent,
}

impl<'a> Folder<'a> {
    /// Links in `path` itself are followed: a deploy often swaps one.
    pub(super) fn root(path: &'a Path, is_confined: bool) -> io::Result<Self> {
        Ok(Self {
            root_path: path,
            is_confined,
            root: Rc::new(fs::openat(CWD, path, FOLDER, Mode::empty())?),
            descent: Vec::new(),
        })
    }

    pub(super) fn open(&self, path: &[u8]) -> io::Result<Node<'a>> {
        match self.clone().walk(path) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NAMETOOLONG | Errno::INVAL) => {
                Ok(Node::Absent)
            }
            result => Ok(result?),
        }
    }

    pub(super) fn entries(&self) -> io::Result<fs::Dir> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let readable = fs::openat(self.fd(), ".", flags, Mode::empty())?;
        Ok(fs::Dir::new(readable)?)
    }

    pub(super) fn fd(&self) -> &OwnedFd {
        self.descent.last().unwrap_or(&self.root)
    }

    fn walk(mut self, path: &[u8]) -> Result<Node<'a>, Errno> {
        let mut ahead: Vec<Vec<u8>> = names_reversed(path).collect();
        let mut links = 0;
        while let Some(name) = ahead.pop() {
            if name == b".." {
                self.descent.pop().ok_or(Errno::NOENT)?;
                continue;
            }
            let flags = if self.is_confined {
                AtFlags::SYMLINK_NOFOLLOW
            } else {
                AtFlags::empty()
            };
            let stat = fs::statat(self.fd(), &name, flags)?;
            match FileType::from_raw_mode(stat.st_mode) {
                FileType::Directory => {
                    let flags = FOLDER | self.link_flags();
                    let folder = fs::openat(self.fd(), &name, flags, Mode::empty())?;
                    self.descent.push(Rc::new(folder));
                }
                FileType::Symlink if links < MAX_LINKS => {
                    links += 1;
                    let target = fs::readlinkat(self.fd(), &name, Vec::new())?;
                    ahead.extend(names_reversed(self.follow(target.as_bytes())?));
                }
                FileType::RegularFile if ahead.is_empty() => return self.open_file(&name),
                _ => return Ok(Node::Absent),
            }
        }
        Ok(Node::Folder(self))
    }

    /// What is left to walk of a link's `target`. An absolute one must begin with the root.
    fn follow<'t>(&mut self, target: &'t [u8]) -> Result<&'t [u8], Errno> {
        let path = Path::new(OsStr::from_bytes(target));
        if path.is_relative() {
            return Ok(target);
        }
        self.descent.clear();
        let rest = (path.strip_prefix(self.root_path).ok())
            .or_else(|| path.strip_prefix(self.root_path.canonicalize().ok()?).ok());
        Ok(rest.ok_or(Errno::NOENT)?.as_os_str().as_bytes())
    }

    fn link_flags(&self) -> OFlags {
        if self.is_confined {
            OFlags::NOFOLLOW
        } else {
            OFlags::empty()
        }
    }

    fn open_file(&self, name: &[u8]) -> Result<Node<'a>, Errno> {
        // The name may have become a FIFO or a link since it was looked at.
        let careful = self.link_flags() | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let fd = fs::openat(self.fd(), name, OFlags::RDONLY | careful, Mode::empty())?;
        Ok(match FileType::from_raw_mode(fs::fstat(&fd)?.st_mode) {
            FileType::RegularFile => Node::File(fd.into()),
            _ => Node::Absent,
        })
    }
}

fn names_reversed(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let names = path.rsplit(|&byte| byte == b'/');
    (names.filter(|name| !matches!(*name, b"" | b"."))).map(<[u8]>::to_vec)
}
