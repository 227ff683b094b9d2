//! HTTP/2 with curl, nghttp, h2load and the httpwg conformance suite.
#![cfg(feature = "interop")]

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use reactor_tests::{
    Authority, Background, Running, Setup, noise, on_both_backends, output_of, until,
};
use serde_json::json;

/// These send an empty request and need DATA in return, to watch the windows at work.
const NEED_A_BODY: [&str; 5] = [
    "exceeds concurrent stream limit",
    "sends multiple values of settings initial window size",
    "sends settings frame to set initial window size to 1 and sends headers frame",
    "changes settings initial window size after sending headers frame",
    "sends settings frame for window size to be negative",
];

#[test]
fn httpwg_passes() {
    on_both_backends(|backend| {
        let routes = json!({"routes": [{"path": "/", "echo": {"default_body": "nothing"}}]});
        let server = Setup::runner().config(routes).backend(backend).start();
        expect_httpwg(&server, &[], "10000");
    });
}

#[test]
fn httpwg_passes_without_a_default_body_wherever_an_empty_answer_will_do() {
    let server = Setup::runner()
        .config(json!({"routes": [{"path": "/", "echo": {}}]}))
        .start();
    expect_httpwg(&server, &NEED_A_BODY, "5000");
}

#[test]
fn curl_nghttp_and_h2load_work_with_and_without_tls() {
    on_both_backends(|backend| {
        for tls in [false, true] {
            let site = Site::start(backend, tls);
            let (sent, echoed) = (
                site.server.dir().join("sent"),
                site.server.dir().join("echoed"),
            );
            fs::write(&sent, noise(1, 700_000)).unwrap();

            let mut curl = site.curl("/");
            curl.args([
                "-w",
                "%{http_version} %{http_code}",
                "-H",
                "Expect: 100-continue",
                "-T",
            ])
            .arg(&sent);
            assert_eq!(
                output_of(curl.args(["--request-target", "/", "-o"]).arg(&echoed)),
                "2 200"
            );
            assert!(fs::read(&echoed).unwrap() == fs::read(&sent).unwrap());
            assert!(output_of(site.curl("/hints").arg("-i")).contains("HTTP/2 103"));

            // Neither of these reads the body.
            for (path, status) in [("/inspect", "200"), ("/missing", "404")] {
                let mut curl = site.curl(path);
                curl.args(["-w", "%{http_code}", "-T"])
                    .arg(&sent)
                    .arg("-o")
                    .arg(&echoed);
                assert_eq!(output_of(&mut curl), status);
            }

            fs::write(&sent, noise(2, 3_000_000)).unwrap();
            let mut unsized_upload = site.curl("/inspect");
            unsized_upload
                .args(["-T", "-"])
                .stdin(File::open(&sent).unwrap());
            assert!(output_of(&mut unsized_upload).contains("PUT /inspect"));
            let refusal = output_of(
                site.curl("/")
                    .arg("--data-binary")
                    .arg(format!("@{}", sent.display())),
            );
            assert!(refusal.contains("max_body_size"), "{refusal}");

            let mut nghttp = Command::new("nghttp");
            nghttp.args([
                "--continuation",
                "--padding=200",
                "--header-table-size=0",
                "--window-bits=12",
                "--trailer=x-sum: 7",
                "-d",
            ]);
            let output = nghttp.arg(&sent).arg(site.url("/mirror")).output().unwrap();
            assert!(
                output.stdout == fs::read(&sent).unwrap(),
                "{}",
                output.stderr.escape_ascii()
            );

            let mut h2load = Command::new("h2load");
            h2load.args(["-n", "6000", "-c", "4", "-m", "100"]);
            let report = output_of(
                h2load.args(["/hello", "/sleep/1", "/stream/30000"].map(|path| site.url(path))),
            );
            assert!(
                report.contains("6000 succeeded") && report.contains("6000 2xx"),
                "{report}"
            );
        }
    });
}

#[test]
fn a_gibibyte_goes_up_and_comes_down_in_flat_memory() {
    const BLOCK: usize = 1 << 20;
    let block = |number: usize, base: &[u8]| [&number.to_be_bytes(), &base[8..]].concat();
    let base = noise(3, BLOCK);
    for (backend, tls) in [("auto", false), ("epoll", true)] {
        let site = Site::start(backend, tls);
        let mut curl = site.curl("/mirror");
        curl.args(["-X", "POST", "-T", "-"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut curl = Background(curl.spawn().unwrap());
        let (mut upload, mut download) =
            (curl.0.stdin.take().unwrap(), curl.0.stdout.take().unwrap());
        let before = site.server.memory();
        std::thread::scope(|scope| {
            // Owned here, so that a failure below ends curl and with it the writer.
            let (mut curl, base) = (curl, &base);
            scope.spawn(move || {
                (0..1024).for_each(|number| upload.write_all(&block(number, base)).unwrap())
            });
            let mut received = vec![0; BLOCK];
            for number in 0..1024 {
                download.read_exact(&mut received).unwrap();
                assert!(received == block(number, base), "block {number} differs");
                assert!(site.server.memory() < before + (16 << 20));
            }
            assert_eq!(download.read(&mut received).unwrap(), 0);
            assert!(curl.0.wait().unwrap().success());
        });
    }
}

#[test]
fn a_drain_under_load_fails_no_accepted_stream() {
    on_both_backends(|backend| {
        let mut site = Site::start(backend, false);
        let report = site.server.dir().join("report");
        let mut h2load = Command::new("h2load");
        h2load.args(["-n", "2000000", "-c", "4", "-m", "32"]);
        h2load
            .args(["/hello", "/sleep/20"].map(|path| site.url(path)))
            .stdout(File::create(&report).unwrap());
        let mut h2load = Background::start(&mut h2load);
        until("the load is on", || {
            site.server.stats()["requests"]["total"].as_u64() > Some(3000)
        });
        site.server.terminate();
        assert!(site.server.wait().success());
        until("h2load ends", || h2load.0.try_wait().unwrap().is_some());

        // The server logs what it accepted, and h2load what it received in full.
        let accepted: Vec<_> = site
            .access_log()
            .lines()
            .filter(|line| line.contains("HTTP/2.0"))
            .map(String::from)
            .collect();
        assert!(
            accepted.len() > 2000 && accepted.iter().all(|line| line.contains("HTTP/2.0\" 200 "))
        );
        let report = fs::read_to_string(report).unwrap();
        assert!(
            report.contains(&format!(" {} succeeded", accepted.len())),
            "{} accepted\n{report}",
            accepted.len()
        );
    });
}

/// Runs all 107 cases. Only those in `may_fail` may.
fn expect_httpwg(server: &Running, may_fail: &[&str], frame_timeout_ms: &str) {
    let mut httpwg = Command::new("httpwg");
    httpwg.args([
        "--connect-timeout",
        "10000",
        "--frame-timeout",
        frame_timeout_ms,
        "--address",
    ]);
    let output = httpwg
        .arg(server.address().to_string())
        .arg("--verbose")
        .output()
        .expect("httpwg is on PATH");
    let report = String::from_utf8_lossy(&output.stderr);
    let cases: Vec<_> = report
        .lines()
        .filter_map(|line| Some(line.split_once("Running test: ")?.1))
        .collect();
    assert_eq!(cases.len(), 107, "{report}");
    let failed: Vec<_> = cases
        .iter()
        .filter(|case| !report.contains(&format!("Test passed: {case}\n")))
        .collect();
    assert!(
        failed
            .iter()
            .all(|case| may_fail.iter().any(|name| case.ends_with(name))),
        "{failed:#?}\n{report}"
    );
}

struct Site {
    server: Running,
    authority: Option<Authority>,
}

impl Site {
    fn start(backend: &str, tls: bool) -> Self {
        let mut setup = Setup::new("fixture_http2").backend(backend);
        let access = json!({"enabled": true, "file": setup.dir().join("access.log")});
        setup = setup
            .config(json!({"request_timeout_sec": 600, "log": {"max_files": 1, "access": access}}));
        let authority = tls.then(|| Authority::new(setup.dir()));
        if let Some(authority) = &authority {
            setup = setup.config(authority.localhost().config());
        }
        Self {
            server: setup.start(),
            authority,
        }
    }

    fn url(&self, path: &str) -> String {
        let scheme = if self.authority.is_some() {
            "https"
        } else {
            "http"
        };
        format!("{scheme}://{}{path}", self.server.address())
    }

    fn curl(&self, path: &str) -> Command {
        let mut curl = Command::new("curl");
        curl.args([
            "-sS",
            "--noproxy",
            "*",
            "--max-time",
            "240",
            &self.url(path),
        ]);
        match &self.authority {
            Some(authority) => curl.arg("--cacert").arg(&authority.ca_file),
            None => curl.arg("--http2-prior-knowledge"),
        };
        curl
    }

    fn access_log(&self) -> String {
        fs::read_to_string(self.server.dir().join("access.log")).unwrap()
    }
}
