//! The control socket: one line of JSON each way. Commands and servers of different versions meet
//! here during an upgrade, so messages may gain fields but never change.

pub(crate) mod client;
pub(crate) mod server;

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use rustix::fs::{Mode, OFlags};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, socket_with};
use rustix::process::Uid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::process::folder_of;

/// Room for the counters of thousands of workers.
const MAX_MESSAGE_BYTES: u64 = 16 << 20;
/// The size of `sun_path`, less its terminating NUL.
const MAX_DIRECT_PATH: usize = 107;
const BACKLOG: i32 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub(crate) enum Request {
    Status,
    /// As `Status`, and keeps the latency histogram on for a few seconds.
    Sample,
    Reload,
    Upgrade,
    Pause,
    Resume,
    Stop,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "result", rename_all = "snake_case")]
pub(crate) enum Reply {
    Done {
        message: String,
        warnings: Vec<String>,
    },
    Status {
        status: serde_json::Value,
    },
    Refused {
        reason: String,
    },
    /// This process has handed over to another, which should be asked instead.
    Moved,
}

impl Reply {
    pub(crate) fn done(message: impl Into<String>) -> Self {
        Self::Done {
            message: message.into(),
            warnings: Vec::new(),
        }
    }

    pub(crate) fn refused(reason: impl ToString) -> Self {
        Self::Refused {
            reason: reason.to_string(),
        }
    }
}

pub(crate) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

/// Reads the one message that the peer sends; None if it hung up instead.
pub(crate) fn receive<T: DeserializeOwned>(stream: &UnixStream) -> io::Result<Option<T>> {
    let mut line = Vec::new();
    match BufReader::new(stream.take(MAX_MESSAGE_BYTES)).read_until(b'\n', &mut line) {
        Ok(0) => Ok(None),
        Ok(_) => Ok(Some(serde_json::from_slice(&line)?)),
        Err(error) if error.kind() == io::ErrorKind::ConnectionReset => Ok(None),
        Err(error) => Err(error),
    }
}

pub(crate) fn path_beside(pid_file: &Path) -> PathBuf {
    pid_file.with_added_extension("sock")
}

/// Creates the socket for its owner alone. The caller holds the PID lock, so one found there is dead.
pub(crate) fn listen(path: &Path) -> io::Result<UnixListener> {
    match fs::symlink_metadata(path) {
        Ok(found) if found.file_type().is_socket() => fs::remove_file(path)?,
        Ok(_) => {
            return Err(io::Error::other(
                "a file that is not a socket is in its place",
            ));
        }
        Err(_) => {}
    }
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    // Linux gives the file the mode of the unbound socket, so it is never open to others.
    rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    if path.as_os_str().len() <= MAX_DIRECT_PATH {
        rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    } else {
        let (_folder, alias) = short_alias(folder_of(path))?;
        let temporary = alias.join(format!(".reactor-{}.sock", std::process::id()));
        rustix::net::bind(&socket, &SocketAddrUnix::new(&temporary)?)?;
        fs::rename(&temporary, path).inspect_err(|_| _ = fs::remove_file(&temporary))?;
    }
    rustix::net::listen(&socket, BACKLOG)?;
    Ok(socket.into())
}

/// Connects and sets the timeouts. They cover the connect too, which waits while the backlog is full.
fn connect(path: &Path, timeout: Duration) -> io::Result<UnixStream> {
    let too_long = path.as_os_str().len() > MAX_DIRECT_PATH;
    let alias = too_long.then(|| short_alias(path)).transpose()?;
    let address = SocketAddrUnix::new(alias.as_ref().map_or(path, |(_, alias)| alias))?;
    let stream = UnixStream::from(socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?);
    stream.set_write_timeout(Some(timeout))?;
    stream.set_read_timeout(Some(timeout))?;
    rustix::net::connect(&stream, &address)?;
    Ok(stream)
}

/// The user at the other end. rustix's call fails for a peer in an outer PID namespace, whose PID is 0.
fn peer_user(stream: &UnixStream) -> io::Result<Uid> {
    Ok(Uid::from_raw(getsockopt(stream, PeerCredentials)?.uid()))
}

/// A short name for `path`, good while the descriptor is open.
fn short_alias(path: &Path) -> io::Result<(OwnedFd, PathBuf)> {
    let fd = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let alias = format!("/proc/self/fd/{}", fd.as_raw_fd()).into();
    Ok((fd, alias))
}
