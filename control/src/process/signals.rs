//! Signals, blocked in every thread and read from a descriptor.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicI32, Ordering};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::has_other_threads;
use crate::failure::{Context, Result};

const TAKEN: [Signal; 4] = [
    Signal::SIGTERM,
    Signal::SIGINT,
    Signal::SIGHUP,
    Signal::SIGUSR1,
];

/// The signals that the server obeys. One that comes while the main thread is busy waits its turn.
pub(crate) struct Signals(SignalFd);

impl Signals {
    /// Blocks the signals in this thread, and so in every thread and process that it starts.
    pub(crate) fn block() -> Result<Self> {
        // Both would kill the process where a failed write says the same.
        for fatal in [Signal::SIGPIPE, Signal::SIGXFSZ] {
            // SAFETY: ignoring a signal installs no code.
            unsafe { signal(fatal, SigHandler::SigIgn) }.cannot(format_args!("ignore {fatal}"))?;
        }
        let set = SigSet::from_iter(TAKEN);
        set.thread_block().cannot("block signals")?;
        if has_other_threads() {
            relay_to_this_thread()?;
        }
        let flags = SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC;
        SignalFd::with_flags(&set, flags)
            .map(Self)
            .cannot("receive signals")
    }

    pub(crate) fn unblock() {
        _ = SigSet::from_iter(TAKEN).thread_unblock();
    }

    pub(crate) fn next(&self) -> Option<Signal> {
        let received = self.0.read_signal().ok()??;
        Signal::try_from(received.ssi_signo.cast_signed()).ok()
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A thread that began before the signals were blocked would take one and end the process without
/// a drain. This has it pass the signal on instead.
fn relay_to_this_thread() -> Result {
    static TAKER: AtomicI32 = AtomicI32::new(0);

    extern "C" fn relay(number: libc::c_int) {
        let taker = TAKER.load(Ordering::Acquire);
        // SAFETY: both calls are async-signal-safe, and take no pointers.
        unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), taker, number) };
    }

    TAKER.store(rustix::thread::gettid().as_raw_pid(), Ordering::Release);
    let handler = SigHandler::Handler(relay);
    let action = SigAction::new(handler, SaFlags::SA_RESTART, SigSet::empty());
    for taken in TAKEN {
        if taken != Signal::SIGHUP || !hangup_is_ignored() {
            // SAFETY: the handler is async-signal-safe.
            unsafe { sigaction(taken, &action) }.cannot(format_args!("relay {taken}"))?;
        }
    }
    Ok(())
}

/// Whether the process was started with SIGHUP ignored, as `nohup` does.
pub(crate) fn hangup_is_ignored() -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
