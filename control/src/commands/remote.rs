//! The commands that act on a running server.

use std::fs;
use std::io::ErrorKind;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use reactor_server::host::{CertificateReport, UpstreamReport};
use rustix::process::{self, Pid, PidfdFlags, Signal};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{print, warn};
use crate::failure::{Context, Result, fail};
use crate::process::await_readable;
use crate::process::pid_file::{self, Holder};
use crate::product;
use crate::socket::client::ask;
use crate::socket::{Reply, Request};

pub(crate) fn status(pid_file: &Path) -> Result<ExitCode> {
    let Some(holder) = pid_file::holder(pid_file)? else {
        return not_running();
    };
    print(format_args!(
        "{} is running\n  PID:        {}\n  PID file:   {}",
        product::name(),
        holder.pid,
        pid_file.display()
    ))?;
    // Anyone may see that it runs; the rest is for those who may use the socket.
    match ask(pid_file, Request::Status) {
        Ok(Some(Reply::Status { status })) => print(describe(&status)),
        _ => Ok(ExitCode::SUCCESS),
    }
}

pub(crate) fn status_json(pid_file: &Path) -> Result<ExitCode> {
    match ask(pid_file, Request::Status)? {
        Some(reply) => show(reply),
        None => print(format_args!("{:#}", json!({"running": false}))).and(Ok(ExitCode::FAILURE)),
    }
}

/// The lines that follow the PID in `status`.
pub(crate) fn describe(status: &Value) -> String {
    let addresses = status["addresses"].as_array().into_iter().flatten();
    let addresses: Vec<_> = addresses.filter_map(Value::as_str).collect();
    let text = format!(
        "  Address:    {}\n  Uptime:     {}\n  Phase:      {}",
        addresses.join(", "),
        crate::monitor::span(status["uptime_seconds"].as_u64().unwrap_or(0)),
        status["phase"].as_str().unwrap_or("unknown"),
    );
    let upstreams = Vec::<UpstreamReport>::deserialize(&status["upstreams"]).unwrap_or_default();
    let upstreams = upstreams.into_iter().map(|it| {
        let cause = it
            .cause
            .map(|cause| format!(": {cause}"))
            .unwrap_or_default();
        format!("\n  Upstream:   {} is {}{cause}", it.name, it.state)
    });
    let certificates =
        Vec::<CertificateReport>::deserialize(&status["certificates"]).unwrap_or_default();
    upstreams
        .chain(certificates.into_iter().map(certificate))
        .fold(text, |text, line| text + &line)
}

fn certificate(it: CertificateReport) -> String {
    let time = |seconds| jiff::Timestamp::from_second(seconds).unwrap_or_default();
    let held = it.expires.map_or("has no certificate yet".into(), |at| {
        format!("has a certificate until {}", time(at))
    });
    let next = it
        .next_order
        .map(|at| format!("; the next order is at {}", time(at)))
        .unwrap_or_default();
    let error = it
        .error
        .map(|why| format!("\n              failures: {}; the last: {why}", it.failures))
        .unwrap_or_default();
    format!("\n  ACME:       {} {held}{next}{error}", it.domain)
}

/// Sends an order over the control socket and reports how it went.
pub(crate) fn order(pid_file: &Path, request: Request) -> Result<ExitCode> {
    ask(pid_file, request)?.map_or_else(not_running, show)
}

pub(crate) fn show(reply: Reply) -> Result<ExitCode> {
    match reply {
        Reply::Done { message, warnings } => {
            warn(&warnings);
            print(message)
        }
        Reply::Status { status } => print(format_args!("{status:#}")),
        Reply::Refused { reason } => fail!("{reason}"),
        Reply::Moved => fail!("the server has handed over to another process"),
    }
}

pub(crate) fn signal(pid_file: &Path, signal: Signal, name: &str) -> Result<ExitCode> {
    let Some(server) = Process::holding(pid_file)? else {
        return not_running();
    };
    server.signal(signal, name)
}

/// A server that an older binary started may have no use for SIGUSR1, and would die of it.
pub(crate) fn reopen(pid_file: &Path) -> Result<ExitCode> {
    let Some(server) = Process::holding(pid_file)? else {
        return not_running();
    };
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid)).unwrap_or_default();
    if is_killed_by(&status, Signal::USR1) {
        let why = "is too old to reopen its logs; upgrade it, or use reload";
        fail!("PID {} {why}", server.pid);
    }
    server.signal(Signal::USR1, "SIGUSR1")
}

/// Whether a process's `status` in /proc shows that it neither catches nor waits for `signal`.
fn is_killed_by(status: &str, signal: Signal) -> bool {
    ["SigBlk:", "SigIgn:", "SigCgt:"].into_iter().all(|name| {
        let mask = status.lines().find_map(|line| line.strip_prefix(name));
        let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
        mask.is_some_and(|mask| mask >> (signal.as_raw() - 1) & 1 == 0)
    })
}

/// Stops by signal even when it waits, so that it works on a server whose socket is out of reach.
pub(crate) fn stop(pid_file: &Path, wait: bool) -> Result<ExitCode> {
    let Some(server) = Process::holding(pid_file)? else {
        return not_running();
    };
    let sent = server.signal(Signal::TERM, "SIGTERM")?;
    if !wait {
        return Ok(sent);
    }
    match &server.handle {
        Some(handle) => _ = await_readable(&[handle.as_fd()], None),
        None => {
            while pid_file::holder(pid_file)?.is_some_and(|holder| holder.pid == server.pid) {
                std::thread::sleep(Duration::from_millis(20));
            }
        }
    }
    match pid_file::holder(pid_file)? {
        None => print(format_args!("{} has stopped", product::name())),
        Some(other) => fail!(
            "PID {} has ended, but PID {} now holds the PID file",
            server.pid,
            other.pid
        ),
    }
}

pub(crate) fn not_running() -> Result<ExitCode> {
    print(format_args!("{} is not running", product::name())).and(Ok(ExitCode::FAILURE))
}

/// The process that holds a PID file.
struct Process {
    pid: Pid,
    /// Unlike the number, this cannot come to mean another process. Old kernels have none.
    handle: Option<OwnedFd>,
}

impl Process {
    fn holding(pid_file: &Path) -> Result<Option<Self>> {
        while let Some(holder) = pid_file::holder(pid_file)? {
            let handle = process::pidfd_open(holder.pid, PidfdFlags::empty()).ok();
            let is_stranger = has_open(holder.pid, pid_file) == Some(false);
            if pid_file::holder(pid_file)? == Some(holder) {
                if is_stranger {
                    fail!(
                        "{} names PID {}, which does not hold it; is the server in a container?",
                        pid_file.display(),
                        holder.pid
                    );
                }
                check_owner(holder, pid_file)?;
                return Ok(Some(Self {
                    pid: holder.pid,
                    handle,
                }));
            }
        }
        Ok(None)
    }

    fn signal(&self, signal: Signal, name: &str) -> Result<ExitCode> {
        match &self.handle {
            Some(handle) => process::pidfd_send_signal(handle, signal),
            None => process::kill_process(self.pid, signal),
        }
        .cannot(format_args!("send {name} to PID {}", self.pid))?;
        print(format_args!(
            "Sent {name} to {} (PID {})",
            product::name(),
            self.pid
        ))
    }
}

/// Whether a process has the file open, if this user may see that. The number in a PID file means
/// another process when it is read outside the server's PID namespace.
fn has_open(pid: Pid, path: &Path) -> Option<bool> {
    let identity = |file: fs::Metadata| (file.dev(), file.ino());
    let wanted = identity(fs::metadata(path).ok()?);
    // A /proc that belongs to another PID namespace says nothing of this number.
    fs::read_link("/proc/self")
        .ok()
        .filter(|own| own.as_os_str() == &*std::process::id().to_string())?;
    for descriptor in fs::read_dir(format!("/proc/{pid}/fd")).ok()? {
        match fs::metadata(descriptor.ok()?.path()).map(identity) {
            Ok(open) if open == wanted => return Some(true),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => return None,
            _ => {}
        }
    }
    Some(false)
}

/// Root signals on the word of a lesser user's file only what that user could signal.
fn check_owner(holder: Holder, pid_file: &Path) -> Result {
    if holder.file_owner == 0 || !process::geteuid().is_root() {
        return Ok(());
    }
    let status = fs::read_to_string(format!("/proc/{}/status", holder.pid)).unwrap_or_default();
    let user = status
        .lines()
        .find_map(|line| line.strip_prefix("Uid:")?.split_whitespace().next());
    if user.is_some_and(|user| user.parse() != Ok(holder.file_owner)) {
        fail!(
            "{} names PID {}, which does not run as the file's owner",
            pid_file.display(),
            holder.pid
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signal_that_nobody_waits_for_is_known_to_kill() {
        let status = |blocked| format!("SigBlk:\t{blocked}\nSigIgn:\t1000\nSigCgt:\t440\n");
        assert!(is_killed_by(&status("4803"), Signal::USR1));
        assert!(!is_killed_by(&status("4a03"), Signal::USR1));
        assert!(!is_killed_by("", Signal::USR1));
    }
}
