//! What the black-box tests share: real processes, real sockets, and throwaway certificates.

pub mod allocations;
mod certificates;
mod client;
mod databases;
mod guides;
pub mod http3;
mod process;
pub mod redis;
mod tools;

use std::time::{Duration, Instant};

pub use certificates::{Authority, Identity};
pub use client::{Client, Reply};
pub use databases::{DatabaseServer, Engine};
pub use process::{Running, Setup, program};
pub use tools::{Background, free_port, output_of, repository};

/// How long a test waits for anything. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Runs `test` with each value of `io_backend`. Where the kernel allows it, `auto` is io_uring.
pub fn on_both_backends(test: impl Fn(&str) + Sync) {
    std::thread::scope(|scope| {
        for backend in ["auto", "epoll"] {
            let (builder, test) = (std::thread::Builder::new().name(backend.into()), &test);
            builder.spawn_scoped(scope, move || test(backend)).unwrap();
        }
    });
}

/// Waits until `condition` holds.
#[track_caller]
pub fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// `len` bytes that depend only on `seed`.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}
