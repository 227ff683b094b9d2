//! The way off a worker's one CPU.

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Calls `start` with every CPU of the process allowed, and then pins the worker again.
///
/// ```no_run
/// # fn example() -> std::io::Result<()> {
/// let child = reactor_server::unpinned(|| std::process::Command::new("ffmpeg").spawn())?;
/// # Ok(()) }
/// ```
///
/// A thread or a program inherits the CPUs of the thread that starts it, and a worker has one. So
/// build a pool, such as rayon's or r2d2's, inside this. Work in [`blocking`](crate::blocking())
/// has them all already.
pub fn unpinned<T>(start: impl FnOnce() -> T) -> T {
    struct Repin(Option<CpuSet>);

    impl Drop for Repin {
        fn drop(&mut self) {
            let _ = self.0.map(|own| sched_setaffinity(None, &own));
        }
    }

    let _repin = Repin(sched_getaffinity(None).ok());
    unpin();
    start()
}

/// Gives this thread the CPUs of the main thread, which is never pinned.
pub(super) fn unpin() {
    if let Ok(allowed) = sched_getaffinity(Some(rustix::process::getpid())) {
        let _ = sched_setaffinity(None, &allowed);
    }
}
