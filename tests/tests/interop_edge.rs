//! Files against curl, and the client and the proxy against real nginx.
#![cfg(feature = "interop")]

use std::fs::{self, File};
use std::io::Read;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use reactor_tests::{
    Authority, Background, Running, Setup, free_port, noise, on_both_backends, output_of, until,
};
use serde_json::{Value, json};
use tempfile::TempDir;

/// One process that serves its folder in cleartext, over TLS and on a Unix socket.
struct Nginx {
    process: Background,
    dir: TempDir,
    authority: Authority,
    urls: [String; 3],
}

impl Nginx {
    fn start() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (authority, root) = (Authority::new(dir.path()), dir.path().display());
        let (identity, plain, secure) = (authority.localhost(), free_port(), free_port());
        let kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let temporary = kinds.map(|kind| format!("{kind}_temp_path .;")).concat();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{ access_log off; {temporary} keepalive_requests 50; client_max_body_size 2m;
               server {{
                 listen unix:{root}/socket; listen 127.0.0.1:{secure} ssl; listen 127.0.0.1:{plain};
                 ssl_certificate {:?}; ssl_certificate_key {:?}; root {root}; dav_methods PUT;
                 location = /port {{ return 200 $server_port; }}
                 location = /chunked {{ add_trailer Checksum 7; return 200 hello; }}
               }} }}",
            identity.cert_file, identity.key_file
        );
        fs::write(dir.path().join("nginx.conf"), config).unwrap();
        let mut command = Command::new("nginx");
        command.args(["-e", "error.log", "-c", "nginx.conf", "-p"]);
        let process = Background::start(command.arg(dir.path()));
        for port in [plain, secure] {
            until("nginx listens", || {
                TcpStream::connect(("127.0.0.1", port)).is_ok()
            });
        }
        until("nginx has started", || {
            dir.path().join("nginx.pid").exists()
        });
        let urls = [
            format!("http://127.0.0.1:{plain}"),
            format!("https://localhost:{secure}"),
            format!("unix:{root}/socket"),
        ];
        Self {
            process,
            dir,
            authority,
            urls,
        }
    }
}

fn serving(backend: &str, action: &str, settings: Value) -> Running {
    let routes = json!({"routes": [{"path": "/*path", "max_body_size": 0, action: settings}]});
    Setup::new("fixture_edge")
        .backend(backend)
        .config(routes)
        .start()
}

fn curl(dir: &Path, options: &str, url: &str) -> String {
    let mut command = Command::new("curl");
    command
        .args(["-sS", "--noproxy", "*"])
        .args(options.split(' '));
    output_of(command.arg(url).current_dir(dir))
}

#[test]
fn curl_resumes_and_revalidates_a_download() {
    on_both_backends(|backend| {
        let (root, content) = (tempfile::tempdir().unwrap(), noise(1, 5_000_000));
        fs::write(root.path().join("file"), &content).unwrap();
        let direct = serving(backend, "files", json!({"root": root.path()}));
        let proxied = serving(backend, "proxy", json!({"upstreams": [direct.url("")]}));
        for server in [&direct, &proxied] {
            for version in ["--http1.1", "--http2-prior-knowledge"] {
                let run = |options: &str| {
                    let options = format!("{version} -w %{{http_code}} {options}");
                    curl(server.dir(), &options, &server.url("/file"))
                };
                fs::write(server.dir().join("copy"), &content[..1_234_567]).unwrap();
                assert_eq!(run("-C - -o copy --etag-save etag"), "206");
                assert!(fs::read(server.dir().join("copy")).unwrap() == content);
                assert_eq!(run("--etag-compare etag"), "304");
            }
        }
    });
}

#[test]
fn the_client_reads_nginx() {
    on_both_backends(|backend| {
        let (nginx, server) = (
            Nginx::start(),
            Setup::new("fixture_edge").backend(backend).start(),
        );
        let mut client = server.connect();
        for url in &nginx.urls[..2] {
            let order =
                json!({"url": format!("{url}/chunked"), "ca_file": nginx.authority.ca_file});
            // More than nginx serves on one connection.
            for _ in 0..60 {
                let seen = client
                    .request("POST", "/fetch", &[], order.to_string().as_bytes())
                    .json();
                assert_eq!([&seen["body"], &seen["trailer"]], ["hello", "7"], "{seen}");
            }
        }
    });
}

#[test]
fn the_proxy_carries_bodies_to_and_from_nginx() {
    on_both_backends(|backend| {
        let (nginx, content) = (Nginx::start(), noise(2, 1_500_000));
        for url in &nginx.urls {
            let settings = json!({"upstreams": [url], "ca_file": nginx.authority.ca_file});
            let server = serving(backend, "proxy", settings);
            fs::write(server.dir().join("fits"), &content).unwrap();
            fs::write(server.dir().join("excess"), content.repeat(4)).unwrap();
            for version in ["--http1.1", "--http2-prior-knowledge"] {
                let target = server.url(&format!("/{}", fastrand::u32(..)));
                let run = |options: &str| {
                    let options = format!("{version} -w %{{http_code}} -o copy {options}");
                    curl(server.dir(), &options, &target)
                };
                assert_eq!(run("-T fits"), "201");
                assert_eq!(run("-f"), "200");
                assert!(fs::read(server.dir().join("copy")).unwrap() == content);
                assert_eq!(run("-T excess"), "413");
            }
        }
    });
}

#[test]
fn killing_one_of_two_upstreams_under_load_fails_no_get() {
    on_both_backends(|backend| {
        let (mut doomed, survivor) = (Nginx::start(), Nginx::start());
        let upstreams = json!({"upstreams": [doomed.urls[0], survivor.urls[0]]});
        let (server, by_doomed) = (serving(backend, "proxy", upstreams), AtomicUsize::new(0));
        let doomed_url = doomed.urls[0].clone();
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    let (mut client, mut in_a_row) = (server.connect(), 0);
                    while in_a_row < 300 {
                        let reply = client.get("/port");
                        assert_eq!(reply.status, 200);
                        let is_doomed = doomed_url.ends_with(&reply.text());
                        by_doomed.fetch_add(is_doomed.into(), SeqCst);
                        in_a_row = if is_doomed { 0 } else { in_a_row + 1 };
                    }
                });
            }
            until("both serve", || by_doomed.load(SeqCst) > 500);
            doomed.process.0.kill().unwrap();
        });
    });
}

#[test]
fn a_slow_reader_of_a_gibibyte_leaves_memory_flat() {
    on_both_backends(|backend| {
        let nginx = Nginx::start();
        let file = File::create(nginx.dir.path().join("huge")).unwrap();
        file.set_len(1 << 30).unwrap();
        let direct = serving(backend, "files", json!({"root": nginx.dir.path()}));
        let proxied = serving(backend, "proxy", json!({"upstreams": [nginx.urls[0]]}));
        for server in [direct, proxied] {
            let (mut client, mut block) = (server.connect(), vec![0; 1 << 20]);
            let before = server.memory();
            client
                .send("GET /huge HTTP/1.1\r\nHost: a\r\n\r\n")
                .read_head()
                .unwrap();
            for index in 0..1024 {
                if index % 256 == 0 {
                    std::thread::sleep(std::time::Duration::from_millis(300));
                }
                let growth = server.memory().saturating_sub(before);
                assert!(growth < 12 << 20, "{growth} bytes more after {index} MiB");
                client.0.read_exact(&mut block).unwrap();
            }
        }
    });
}
