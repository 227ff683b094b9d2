//! Mixed load with checked bodies, while reloads, upgrades and bad clients go on.
//!
//! It runs for a few seconds, or for `SOAK_SECONDS`, which `make soak` sets to ten minutes.

mod bad_clients;
mod good_clients;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use reactor_tests::{Authority, Running, Setup, noise};
use serde_json::json;

const FILE_LEN: usize = 700_000;

/// Upgrades happen only in this first part, so that one process lives long enough to show a leak.
const UPGRADING: f64 = 0.3;

/// What the clients need.
struct Site {
    plain: SocketAddr,
    tls: SocketAddr,
    authority: Authority,
    is_over: AtomicBool,
}

impl Site {
    /// Repeats `round` until the end, and adds up the exchanges that it reports.
    fn repeat(&self, seed: u64, mut round: impl FnMut(&mut fastrand::Rng) -> u64) -> u64 {
        let mut rng = fastrand::Rng::with_seed(seed);
        std::iter::from_fn(|| (!self.is_over.load(Relaxed)).then(|| round(&mut rng))).sum()
    }
}

/// Ends the clients however the test ends.
struct Finish<'a>(&'a Site);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Relaxed);
    }
}

/// Stops the server, which after an upgrade is no child of ours.
struct Successor(Running);

impl Drop for Successor {
    fn drop(&mut self) {
        self.0.control(["stop", "--wait"]);
    }
}

#[test]
fn no_good_request_fails_and_memory_is_flat() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(6, |text| text.parse().unwrap());
    let upstream = Setup::runner().config(json!({"routes": [{"path": "/echo", "echo": {}}]}));
    let upstream = upstream.start();
    let setup = Setup::runner();
    std::fs::write(setup.dir().join("file"), noise(0, FILE_LEN)).unwrap();
    let authority = Authority::new(setup.dir());
    let config = json!({
        "tls": {"enabled": false},
        "listeners": [{"address": "127.0.0.1:0", "tls": true}],
        "http3": {"enabled": true},
        "write_timeout_sec": 10,
        "metrics": {"enabled": true},
        "routes": [
            {"path": "/echo", "echo": {}},
            {"path": "/via/*rest", "proxy": {"upstreams": [upstream.url("")], "strip_prefix": "/via"}},
            {"path": "/*path", "files": {"root": setup.dir()}},
        ],
    });
    let server = Successor(
        setup
            .config(authority.localhost().config())
            .config(config)
            .start(),
    );
    let site = Site {
        plain: server.0.addresses[0],
        tls: server.0.addresses[1],
        authority,
        is_over: AtomicBool::new(false),
    };

    let memory = std::thread::scope(|scope| {
        let finish = Finish(&site);
        let clients = good_clients::ALL.into_iter().chain(bad_clients::ALL);
        let site = &site;
        let start = |(name, client): (&'static str, fn(&Site) -> u64)| {
            (name, scope.spawn(move || client(site)))
        };
        let clients: Vec<_> = clients.map(start).collect();
        let memory = operate(&server.0, Duration::from_secs(seconds));
        drop(finish);
        for (name, client) in clients {
            let count = client.join().unwrap_or_else(|_| panic!("{name} failed"));
            println!("{name}: {count}");
            assert!(count > 0, "{name}");
        }
        memory
    });
    server.0.wait_until_idle();

    // The first third of the last process's life is for its pools to fill.
    let peak = |third: usize| {
        memory[memory.len() * third / 3..]
            .iter()
            .take(memory.len().div_ceil(3))
            .max()
    };
    let (middle, last) = (*peak(1).unwrap(), *peak(2).unwrap());
    println!("peak memory: {middle} bytes in the middle third, {last} in the last");
    assert!(last <= middle + middle / 10 + (16 << 20));
}

/// Reloads and upgrades for `duration`, and returns readings of the last process's memory.
fn operate(server: &Running, duration: Duration) -> Vec<u64> {
    let (start, mut memory) = (Instant::now(), Vec::new());
    let (mut reloads, mut upgrades) = (0, 0);
    while start.elapsed() < duration || memory.len() < 3 {
        std::thread::sleep(Duration::from_millis(300));
        let is_early = start.elapsed() < duration.mul_f64(UPGRADING) || upgrades == 0;
        let output = if is_early && reloads >= 4 * upgrades {
            upgrades += 1;
            server.control(["upgrade"])
        } else {
            reloads += 1;
            server.control(["reload", "--wait"])
        };
        assert!(output.status.success(), "{output:?}");
        if !is_early {
            memory.push(server.memory());
        }
    }
    println!("reloads: {reloads}, upgrades: {upgrades}");
    memory
}
