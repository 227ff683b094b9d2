//! Leaving the terminal.

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::path::Path;

use nix::sys::wait::waitpid;
use nix::unistd::{self, ForkResult, fork};

use super::has_other_threads;
use super::signals::Signals;
use crate::failure::{Context, Result, fail};

/// Names the folder that a daemon was started in, for session stores, uploads and views.
pub(crate) const START_DIR: &str = "REACTOR_START_DIR";

/// Which process this is after [`detach`], with its end of the readiness channel.
pub(crate) enum Side {
    Shell(UnixStream),
    Daemon(UnixStream),
}

/// Forks a daemon with its own session, in `/`, with its standard streams on /dev/null.
pub(crate) fn detach(start_dir: &Path) -> Result<Side> {
    if has_other_threads() {
        fail!("cannot daemonize: the application started threads before reactor_control::run");
    }
    let null = File::options()
        .read(true)
        .write(true)
        .open("/dev/null")
        .cannot("open /dev/null")?;
    let (shell, daemon) = UnixStream::pair().cannot("create the readiness channel")?;
    // SAFETY: the process has one thread, so the child inherits no held lock.
    if let ForkResult::Parent { child } = unsafe { fork() }.cannot("fork")? {
        Signals::unblock();
        _ = waitpid(child, None);
        return Ok(Side::Shell(shell));
    }
    unistd::setsid().cannot("start a session")?;
    // A process that does not lead its session can never gain a controlling terminal.
    // SAFETY: there is still one thread.
    if unsafe { fork() }.cannot("fork")?.is_parent() {
        // SAFETY: ends this copy without running the exit handlers a second time.
        unsafe { libc::_exit(0) };
    }
    // SAFETY: a forked process has one thread.
    unsafe { std::env::set_var(START_DIR, start_dir) };
    std::env::set_current_dir("/").cannot("move to /")?;
    unistd::dup2_stdin(&null)
        .and(unistd::dup2_stdout(&null))
        .and(unistd::dup2_stderr(&null))
        .cannot("close the standard streams")?;
    Ok(Side::Daemon(daemon))
}
