//! The tokio runtime that other crates' futures find on our threads.
//!
//! Such a future runs on the worker like any other. Its sockets and timers, and the tasks that it
//! spawns, belong to this runtime's threads, which wake the worker through its mailbox.

use std::io;
use std::sync::OnceLock;

use tokio::runtime::{Builder, EnterGuard, Runtime};

use super::affinity;

/// Started by the first worker, and so after a daemon has forked and given up root.
static RUNTIME: OnceLock<io::Result<Runtime>> = OnceLock::new();

/// Makes the runtime this thread's current one, for as long as the guard lives.
pub(super) fn enter() -> io::Result<EnterGuard<'static>> {
    let runtime = RUNTIME.get_or_init(|| {
        let mut builder = Builder::new_multi_thread();
        builder.enable_all().thread_name("tokio");
        // tokio counts the CPUs that it may use, and starts its blocking threads from any thread.
        affinity::unpinned(|| builder.on_thread_start(affinity::unpin).build())
    });
    let cannot = |cause| io::Error::other(format!("cannot start tokio: {cause}"));
    runtime.as_ref().map(Runtime::enter).map_err(cannot)
}
