//! HTTP/3 over real sockets, with the `h3` crate's client and with frames written by hand.

mod addresses;
mod errors;
mod exchanges;
mod flow;
mod handshakes;
mod lifecycle;
mod path;
mod raw;

use std::fs;
use std::ops::Deref;
use std::time::{Duration, Instant};

use reactor_tests::http3::{Dialer, run};
use reactor_tests::{Authority, Identity, PATIENCE, Running, Setup, on_both_backends};
use serde_json::{Value, json};

/// A server with HTTP/3 on its second listener. The first is cleartext.
struct Site {
    server: Running,
    authority: Authority,
    dialer: Dialer,
}

impl Site {
    fn start(config: Value) -> Self {
        Self::of(Setup::new("fixture_http2"), config)
    }

    fn of(setup: Setup, config: Value) -> Self {
        let authority = Authority::new(setup.dir());
        let server = setup.config(settings(&authority)).config(config).start();
        let dialer = Dialer::new(server.addresses[1], &authority);
        Self {
            server,
            authority,
            dialer,
        }
    }

    fn replace_certificate(&self, identity: &Identity) {
        let config: Value =
            serde_json::from_slice(&fs::read(self.dir().join("server.json")).unwrap()).unwrap();
        fs::copy(
            &identity.cert_file,
            config["tls"]["cert_file"].as_str().unwrap(),
        )
        .unwrap();
        fs::copy(
            &identity.key_file,
            config["tls"]["key_file"].as_str().unwrap(),
        )
        .unwrap();
        self.order(&["reload", "--wait"]);
    }

    /// Returns once new connections go to the new process.
    fn upgrade(&self) {
        self.order(&["upgrade"]);
        self.wait_for_log(&format!("PID {} is ready", self.pid()));
    }

    fn order(&self, command: &[&str]) {
        let output = self.control(command);
        assert!(output.status.success(), "{output:?}");
    }

    /// The value of a line of /metrics.
    fn metric(&self, name: &str) -> u64 {
        let page = self.get("/metrics").text();
        let line = page
            .lines()
            .find_map(|it| it.strip_prefix(&format!("reactor_{name} ")));
        line.unwrap().parse().unwrap()
    }
}

fn settings(authority: &Authority) -> Value {
    let identity = authority.localhost();
    json!({
        "worker_threads": 1,
        "tls": {"cert_file": identity.cert_file, "key_file": identity.key_file},
        "listeners": [{"address": "127.0.0.1:0", "tls": true}],
        "http3": {"enabled": true},
        "metrics": {"enabled": true},
    })
}

impl Deref for Site {
    type Target = Running;

    fn deref(&self) -> &Running {
        &self.server
    }
}

/// After an upgrade the server is no child of ours.
impl Drop for Site {
    fn drop(&mut self) {
        self.control(["stop"]);
    }
}

/// Runs `test` on each back end, and checks that it leaves no stream or connection behind.
fn with_site(config: Value, test: impl AsyncFn(&Site) + Sync) {
    on_both_backends(|backend| {
        let site = Site::of(Setup::new("fixture_http2").backend(backend), config.clone());
        run(async {
            test(&site).await;
            until("every connection has closed", || {
                site.stats()["connections"]["active_http3"] == 0
            })
            .await;
        });
        site.wait_until_idle();
        assert!(!site.log().contains("panicked at") || site.log().contains("on purpose"));
    });
}

/// Lets the clients' tasks run meanwhile.
async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        pause(10).await;
    }
}

async fn pause(millis: u64) {
    tokio::time::sleep(Duration::from_millis(millis)).await;
}
