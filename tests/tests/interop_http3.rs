//! HTTP/3 with ngtcp2, aioquic, libcurl and Chromium, on a bad path, and through upgrades.
#![cfg(feature = "interop")]

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use futures_util::future::join_all;
use reactor_tests::http3::{Dialer, run};
use reactor_tests::{
    Authority, Background, Identity, Running, Setup, noise, on_both_backends, output_of, repository,
};
use serde_json::{Value, json};

struct Site {
    server: Running,
    authority: Authority,
    identity: Identity,
    file: Vec<u8>,
}

impl Site {
    fn start(backend: &str, file_len: usize, config: Value) -> Self {
        let (setup, file) = (Setup::runner().backend(backend), noise(1, file_len));
        fs::write(setup.dir().join("file"), &file).unwrap();
        fs::create_dir(setup.dir().join("received")).unwrap();
        let authority = Authority::new(setup.dir());
        let identity = authority.localhost();
        let routes = json!([
            {"path": "/echo", "echo": {}, "max_body_size": 0},
            {"path": "/small", "echo": {}, "max_body_size": 1000},
            {"path": "/*path", "files": {"root": setup.dir()}},
        ]);
        let setup = setup
            .config(identity.config())
            .config(json!({"http3": {"enabled": true}, "routes": routes}));
        Self {
            server: setup.config(config).start(),
            authority,
            identity,
            file,
        }
    }

    /// Fetches the file, or sends it to be echoed, and checks what arrives. Says which of the
    /// `signs` the client has printed.
    fn ngtcp2(&self, name: &str, options: &str, signs: &[&str]) -> Vec<bool> {
        let (dir, port) = (self.server.dir(), self.server.address().port().to_string());
        let mut command = Command::new("timeout");
        command
            .current_dir(dir)
            .stdout(Stdio::null())
            .stderr(Stdio::piped());
        command.args([
            "200",
            "gtlsclient",
            "--no-quic-dump",
            "--no-http-dump",
            "--exit-on-all-streams-close",
            "--download=received",
        ]);
        command.args(options.split_whitespace()).args(
            ["-m", "POST", "-d", "file"]
                .iter()
                .filter(|_| name == "echo"),
        );
        command.args(["127.0.0.1", &port, &format!("https://localhost/{name}")]);
        let (mut client, mut seen) = (Background::start(&mut command), vec![false; signs.len()]);
        for line in BufReader::new(client.0.stderr.take().unwrap()).split(b'\n') {
            let line = String::from_utf8_lossy(&line.unwrap()).into_owned();
            seen.iter_mut()
                .zip(signs)
                .for_each(|(seen, sign)| *seen |= line.contains(sign));
        }
        assert!(client.0.wait().unwrap().success());
        let received = dir.join("received").join(name);
        assert!(
            fs::read(&received).unwrap() == self.file,
            "{name} {options}"
        );
        fs::remove_file(received).unwrap();
        seen
    }
}

/// After an upgrade the server is no child of ours.
impl Drop for Site {
    fn drop(&mut self) {
        self.server.control(["stop", "--wait"]);
    }
}

#[test]
fn each_client_fetches_and_uploads() {
    on_both_backends(|backend| {
        // One of the two also sends every client a Retry.
        let retry_threshold = if backend == "epoll" { 0 } else { 64 };
        let site = Site::start(
            backend,
            5_000_000,
            json!({"http3": {"retry_threshold": retry_threshold}}),
        );
        for name in ["file", "echo"] {
            assert_eq!(
                site.ngtcp2(name, "", &["type=Retry"]),
                [retry_threshold == 0]
            );
        }
        let hash: String = digest(&SHA256, &site.file)
            .as_ref()
            .iter()
            .map(|it| format!("{it:02x}"))
            .collect();
        for client in ["aioquic", "libcurl", "chromium"] {
            let mut command = Command::new("timeout");
            command.args(["120", "python3"]);
            command.arg(repository().join("tests/scripts/http3_clients.py"));
            command.args([client, &site.server.address().port().to_string()]);
            let output =
                output_of(command.args([&site.authority.ca_file, &site.identity.cert_file]));
            assert_eq!(
                output.lines().next(),
                Some(&*format!("{hash} {hash} 413")),
                "{client}"
            );
        }
    });
}

#[test]
fn a_hundred_megabytes_arrive_intact_under_loss_an_address_change_and_a_key_update() {
    let site = Site::start("auto", 100_000_000, json!({"worker_threads": 4}));
    let troubles = "--tx-loss=0.03 --rx-loss=0.03 --change-local-addr=200ms --key-update=400ms";
    let signs = [
        "Simulated incoming packet loss",
        "Simulated outgoing packet loss",
        "Local address is now",
        "key update confirmed",
    ];
    assert_eq!(site.ngtcp2("file", troubles, &signs), [true; 4]);
    assert_eq!(
        site.ngtcp2("echo", &format!("{troubles} --nat-rebinding"), &signs),
        [true; 4]
    );
}

#[test]
fn twenty_upgrades_under_load_fail_no_request() {
    // With a threshold of 0, some Retry is under way at most upgrades.
    for (backend, retry_threshold) in [("auto", 64), ("epoll", 0)] {
        let site = Site::start(
            backend,
            300_000,
            json!({"http3": {"retry_threshold": retry_threshold}}),
        );
        let (dialer, is_over) = (
            Dialer::new(site.server.address(), &site.authority),
            AtomicBool::new(false),
        );
        let user = async |requests_per_connection: usize| {
            let (mut count, body) = (0, &site.file[..3000]);
            while !is_over.load(Relaxed) {
                let client = dialer.connect().await;
                for _ in 0..requests_per_connection {
                    let both = tokio::join!(
                        client.check("GET", "/file", b"", &site.file),
                        client.check("POST", "/echo", body, body)
                    );
                    count += usize::from(both.0) + usize::from(both.1);
                    if both != (true, true) || is_over.load(Relaxed) {
                        break;
                    }
                }
                tokio::spawn(client.close());
            }
            count
        };
        std::thread::scope(|scope| {
            let load = scope.spawn(|| {
                run(join_all(
                    [1, 1, 1, 20, 20, usize::MAX, usize::MAX, usize::MAX].map(user),
                ))
            });
            let upgrades = [(); 20].map(|()| {
                std::thread::sleep(Duration::from_millis(200));
                site.server.control(["upgrade"]).status.success()
            });
            is_over.store(true, Relaxed);
            let counts = load.join().unwrap();
            println!("requests of each user: {counts:?}");
            assert!(upgrades == [true; 20] && counts.iter().all(|&it| it >= 10));
        });
    }
}
