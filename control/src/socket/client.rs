//! The commands' end of the control socket.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::geteuid;

use super::{Reply, Request, connect, path_beside, peer_user, receive, send};
use crate::failure::{Context, Result, fail};
use crate::process::pid_file::{self, Holder};

/// A server locks its PID file a moment before it creates the socket.
const SOCKET_PATIENCE: Duration = Duration::from_secs(2);
const STATUS_TIMEOUT: Duration = Duration::from_secs(5);
/// An order may wait behind an upgrade, and then take as long itself.
const ORDER_TIMEOUT: Duration = Duration::from_secs(180);

/// Asks the server that holds `pid_file`, following it through an upgrade. None if none runs.
pub(crate) fn ask(pid_file: &Path, request: Request) -> Result<Option<Reply>> {
    let path = path_beside(pid_file);
    let only_reads = matches!(request, Request::Status | Request::Sample);
    let timeout = if only_reads {
        STATUS_TIMEOUT
    } else {
        ORDER_TIMEOUT
    };
    let began = Instant::now();
    while began.elapsed() < timeout {
        let Some(holder) = pid_file::holder(pid_file)? else {
            return Ok(None);
        };
        match exchange(&path, holder, request, timeout) {
            Ok(Some(Reply::Moved)) => {}
            Ok(None) if only_reads => {}
            Ok(None) => fail!("the server (PID {}) ended before it answered", holder.pid),
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            Err(error) if is_passing(&error) && began.elapsed() < SOCKET_PATIENCE => {}
            reply => {
                return reply.cannot(format_args!("use the control socket {}", path.display()));
            }
        }
        sleep(Duration::from_millis(10));
    }
    fail!("the server did not answer within {} s", timeout.as_secs())
}

fn exchange(
    path: &Path,
    holder: Holder,
    request: Request,
    timeout: Duration,
) -> io::Result<Option<Reply>> {
    let stream = connect(path, timeout)?;
    // In a shared folder such as /tmp, anyone could have put a socket there.
    let creator = peer_user(&stream)?;
    if !creator.is_root() && creator != geteuid() && creator.as_raw() != holder.file_owner {
        return Err(io::Error::other(
            "it belongs to another user than the PID file does",
        ));
    }

    send(&stream, &request)?;
    receive(&stream)
}

fn is_passing(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::ConnectionRefused | ErrorKind::BrokenPipe
    )
}
