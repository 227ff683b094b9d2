//! The service manager's protocols: sd_notify(3), sd_listen_fds(3) and sd_watchdog_enabled(3).

use std::env;
use std::io;
use std::os::fd::{OwnedFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::{adopt, take_variable};
use crate::failure::{Context, Result};

const FIRST_PASSED_FD: RawFd = 3;
/// systemd discards a message longer than a pipe's buffer.
const MAX_STATUS_BYTES: usize = 1024;

/// Reports the service's state. The socket is made once, so reports get through even when the
/// process is out of descriptors.
pub(crate) struct Notifier(Option<(UnixDatagram, SocketAddr)>);

impl Notifier {
    pub(crate) fn from_environment() -> Result<Self> {
        let Some(name) = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
            return Ok(Self(None));
        };
        let open = || -> io::Result<_> {
            let address = match name.as_bytes() {
                [b'@', abstract_name @ ..] => SocketAddr::from_abstract_name(abstract_name)?,
                _ => SocketAddr::from_pathname(&name)?,
            };
            let socket = UnixDatagram::unbound()?;
            socket.set_write_timeout(Some(Duration::from_secs(5)))?;
            Ok((socket, address))
        };
        Ok(Self(Some(open().cannot("use NOTIFY_SOCKET")?)))
    }

    pub(crate) fn is_present(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn ready(&self, status: &str) {
        self.with_status("READY=1\n", status);
    }

    pub(crate) fn reloading(&self) {
        let now = clock_gettime(ClockId::Monotonic);
        let microseconds = now.tv_sec * 1_000_000 + now.tv_nsec / 1000;
        self.with_status(
            &format!("RELOADING=1\nMONOTONIC_USEC={microseconds}\n"),
            "Reloading",
        );
    }

    /// Also asks for as much time as the stop may take.
    pub(crate) fn stopping(&self, at_most: Duration) {
        self.with_status(
            &format!("STOPPING=1\nEXTEND_TIMEOUT_USEC={}\n", at_most.as_micros()),
            "Stopping",
        );
    }

    pub(crate) fn status(&self, status: &str) {
        self.with_status("", status);
    }

    pub(crate) fn main_pid(&self, pid: rustix::process::Pid) {
        self.send(&format!("MAINPID={pid}\n"));
    }

    pub(crate) fn watchdog(&self) {
        self.send("WATCHDOG=1\n");
    }

    fn with_status(&self, assignments: &str, status: &str) {
        let status =
            status[..status.floor_char_boundary(MAX_STATUS_BYTES)].replace(char::is_control, " ");
        self.send(&format!("{assignments}STATUS={status}\n"));
    }

    fn send(&self, message: &str) {
        if let Some((socket, address)) = &self.0
            && let Err(error) = socket.send_to_addr(message.as_bytes(), address)
        {
            tracing::warn!("cannot notify the service manager: {error}");
        }
    }
}

/// The time within which the service manager expects each `WATCHDOG=1`.
pub(crate) fn take_watchdog_period() -> Option<Duration> {
    // Without WATCHDOG_PID the period holds for whoever inherits it, as a successor must.
    if take_variable("WATCHDOG_PID").is_some_and(|pid| !is_this_process(&pid)) {
        take_variable("WATCHDOG_USEC");
    }
    let microseconds = env::var("WATCHDOG_USEC").ok()?.parse().ok()?;
    Some(Duration::from_micros(microseconds)).filter(|period| !period.is_zero())
}

/// The sockets that the service manager opened for this process.
pub(crate) fn take_sockets() -> Result<Vec<OwnedFd>> {
    let [pid, count, _] = ["LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"].map(take_variable);
    let Some(count) = count.filter(|_| pid.is_some_and(|pid| is_this_process(&pid))) else {
        return Ok(Vec::new());
    };
    let count: u16 = count.parse().cannot("read LISTEN_FDS")?;
    // SAFETY: the variables say that these were passed to this very process, and are read once.
    let sockets = (FIRST_PASSED_FD..)
        .take(count.into())
        .map(|fd| unsafe { adopt(fd) });
    sockets
        .collect::<io::Result<_>>()
        .cannot("take the sockets of LISTEN_FDS")
}

fn is_this_process(pid: &str) -> bool {
    pid.parse() == Ok(std::process::id())
}
