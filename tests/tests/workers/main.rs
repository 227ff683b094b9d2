//! Workers: where they run, how they stop, and what they do under faults and overload.

mod drain;
mod endpoints;
mod faults;
mod overload;
mod placement;
mod rate_limit;

use std::os::unix::process::CommandExt;

use reactor_tests::{Running, Setup, on_both_backends, until};
use rustix::process::{Resource, Rlimit};
use serde_json::json;

fn fixture(backend: &str) -> Setup {
    Setup::new("fixture_http").backend(backend)
}

fn get(target: &str) -> String {
    format!("GET {target} HTTP/1.1\r\nHost: h\r\n\r\n")
}

/// Waits until `count` requests are in progress beside the one that asks.
fn wait_for_requests(server: &Running, count: u64) {
    until("they run", || {
        server.stats()["requests"]["active"] == count + 1
    });
}

/// Runs `prepare` in the server's process, before its program.
fn before_exec(
    setup: Setup,
    prepare: impl FnMut() -> std::io::Result<()> + Send + Sync + 'static,
) -> Setup {
    // SAFETY: every caller's closure makes system calls only, and does not allocate.
    setup.command(|command| unsafe {
        command.pre_exec(prepare);
    })
}

fn with_limit(setup: Setup, resource: Resource, soft: u64, hard: u64) -> Setup {
    let (current, maximum) = (Some(soft), Some(hard));
    before_exec(setup, move || {
        Ok(rustix::process::setrlimit(
            resource,
            Rlimit { current, maximum },
        )?)
    })
}
