//! Starts a process that can be given away.
//!
//! systemd hears of a main process's end only if that is its own child, and otherwise neither waits
//! for it at a stop nor restarts it after a crash. So a successor is started by a go-between, whose
//! end leaves it to the nearest reaper. Until then the go-between reports how it fares.

use std::io::{self, PipeReader, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};

use super::is_readable;

/// The variable that tells a successor what it is given.
pub(crate) const HANDOVER: &str = "REACTOR_HANDOVER";

/// Where descriptors have to be closed one by one, none is looked for above this.
const MAX_DESCRIPTOR: RawFd = 1 << 20;

pub(crate) struct Successor {
    pub(crate) pid: Pid,
    go_between: Child,
    /// Gives the PID, and then the status if the process ends.
    reports: PipeReader,
    ended: Option<ExitStatus>,
}

impl Successor {
    /// Runs `command` with the `passed` descriptors left open.
    pub(crate) fn spawn(mut command: Command, passed: Vec<RawFd>) -> io::Result<Self> {
        let (mut reports, writer) = io::pipe()?;
        let report_to = writer.as_raw_fd();
        // SAFETY: between fork and exec the closure only makes system calls, and allocates nothing.
        unsafe {
            command.pre_exec(move || match libc::fork() {
                0 if passed
                    .iter()
                    .all(|&fd| libc::fcntl(fd, libc::F_SETFD, 0) == 0) =>
                {
                    Ok(())
                }
                ..=0 => Err(io::Error::last_os_error()),
                child => go_between(child, report_to),
            });
        }
        let go_between = command.spawn()?;
        drop(writer);
        let pid = Pid::from_raw(read_number(&mut reports)?).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self {
            pid,
            go_between,
            reports,
            ended: None,
        })
    }

    /// How it ended, if it has. Not to be asked after [`Successor::release`].
    pub(crate) fn try_wait(&mut self) -> io::Result<Option<ExitStatus>> {
        if self.ended.is_none() && is_readable(&self.reports) {
            self.ended = Some(ExitStatus::from_raw(read_number(&mut self.reports)?));
        }
        Ok(self.ended)
    }

    /// Leaves it to the nearest reaper. It is that one's child when this returns.
    pub(crate) fn release(&mut self) {
        _ = self.go_between.kill();
        _ = self.go_between.wait();
    }

    /// Ends it, and waits for that unless it was released.
    pub(crate) fn kill(&mut self) {
        // Only while the go-between is silent is the number sure to be this process's.
        if matches!(self.try_wait(), Ok(None)) {
            _ = kill_process(self.pid, Signal::KILL);
        }
        _ = self.go_between.wait();
    }
}

fn read_number(reports: &mut PipeReader) -> io::Result<i32> {
    let mut bytes = [0; 4];
    reports.read_exact(&mut bytes)?;
    Ok(i32::from_ne_bytes(bytes))
}

/// # Safety
///
/// Only for a forked process, in which no owner of a descriptor runs again.
unsafe fn go_between(child: libc::pid_t, report_to: RawFd) -> ! {
    // SAFETY: the calls are async-signal-safe, and their pointers are to locals.
    unsafe {
        let report = |number: i32| libc::write(0, number.to_ne_bytes().as_ptr().cast(), 4);
        libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong);
        // Copies of the listeners, the clients' sockets and the PID lock must not live on here.
        libc::dup2(report_to, 0);
        if libc::syscall(libc::SYS_close_range, 1, u32::MAX, 0) != 0 {
            (1..MAX_DESCRIPTOR).for_each(|fd| _ = libc::close(fd));
        }
        report(child);
        let mut status = 0;
        while libc::waitpid(child, &mut status, 0) == -1 && *libc::__errno_location() == libc::EINTR
        {
        }
        report(status);
        libc::_exit(0)
    }
}
