//! Two instances behind real nginx and real HAProxy, with the configs in deploy/.
#![cfg(feature = "interop")]

use std::fs;
use std::io::Read;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use reactor_tests::{Background, Client, Running, Setup, free_port, output_of, repository, until};
use serde_json::{Value, json};

#[test]
fn behind_nginx() {
    check(|dir, addresses| {
        let site = deployed("nginx.conf", "listen 80;", "listen FRONT;", addresses);
        let kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let temporary = kinds.map(|kind| format!("{kind}_temp_path .;")).concat();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{ access_log off; {temporary}\n{site} }}"
        );
        fs::write(dir.join("nginx.conf"), config).unwrap();
        let mut nginx = Command::new("nginx");
        nginx
            .args(["-e", "error.log", "-c", "nginx.conf", "-p"])
            .arg(dir);
        nginx
    });
}

#[test]
fn behind_haproxy() {
    check(|dir, addresses| {
        let config = deployed("haproxy.cfg", "bind :80", "bind FRONT", addresses);
        // Only root may change its user, or raise its descriptor limit that far.
        let config = config
            .replace("user haproxy", "")
            .replace("group haproxy", "");
        fs::write(
            dir.join("haproxy.cfg"),
            config.replace("maxconn 10000", "maxconn 200"),
        )
        .unwrap();
        let mut haproxy = Command::new("haproxy");
        haproxy.args(["-db", "-f", "haproxy.cfg"]).current_dir(dir);
        haproxy.stdout(fs::File::create(dir.join("error.log")).unwrap());
        haproxy.stderr(std::process::Stdio::null());
        haproxy
    });
}

/// A file from deploy/, moved to the addresses of the balancer and the two instances.
fn deployed(name: &str, listen: &str, instead: &str, [front, one, two]: [SocketAddr; 3]) -> String {
    let text = fs::read_to_string(repository().join("deploy").join(name)).unwrap();
    assert!(text.contains(listen));
    text.replace(listen, &instead.replace("FRONT", &front.to_string()))
        .replace("127.0.0.1:8081", &one.to_string())
        .replace("127.0.0.1:8082", &two.to_string())
}

fn check(balancer: impl Fn(&Path, [SocketAddr; 3]) -> Command) {
    let dir = tempfile::tempdir().unwrap();
    let addresses = [(); 3].map(|()| SocketAddr::from(([127, 0, 0, 1], free_port())));
    let front = addresses[0];
    let mut instances = [instance(addresses[1]), instance(addresses[2])];
    let _balancer = Background::start(&mut balancer(dir.path(), addresses));
    until("the balancer listens", || TcpStream::connect(front).is_ok());
    instances.iter().for_each(|it| wait_for_turn(front, it));

    let mut curl = Command::new("curl");
    curl.args(["-sS", "--noproxy", "*", "--interface", "127.0.0.9"]);
    curl.args([
        "-H",
        "X-Forwarded-For: 6.6.6.6",
        "-H",
        "X-Forwarded-Proto: https",
    ]);
    let view = output_of(curl.arg(format!("http://{front}/whoami")));
    let view: Value = serde_json::from_str(&view).unwrap();
    assert_eq!([&view["ip"], &view["scheme"]], ["127.0.0.9", "http"]);
    let claims = [
        ("Forwarded", "for=forged"),
        ("X-Forwarded-Host", "forged"),
        ("X-Forwarded-Port", "forged"),
        ("X-Real-IP", "forged"),
    ];
    let seen = Client::connect(front).request("GET", "/received-fields", &claims, b"");
    let seen = seen.text().to_lowercase();
    assert!(!seen.contains("forged"), "{seen}");
    assert!(seen.contains(&format!("x-forwarded-port: {}\n", front.port())));
    assert_eq!(Client::connect(front).get("/%73tats").status, 404);
    echo_over_websocket(front);

    let is_over = AtomicBool::new(false);
    let failures: Vec<String> = std::thread::scope(|scope| {
        let load = ["GET", "POST"].repeat(4).into_iter();
        let load: Vec<_> = load
            .map(|method| scope.spawn(|| hammer(front, method, &is_over)))
            .collect();
        let _stop = SetOnDrop(&is_over);
        for running in &mut instances {
            running.terminate();
            assert!(running.wait().success());
            *running = instance(running.address());
            wait_for_turn(front, running);
        }
        is_over.store(true, SeqCst);
        load.into_iter().flat_map(|it| it.join().unwrap()).collect()
    });
    let log = fs::read_to_string(dir.path().join("error.log")).unwrap();
    assert!(failures.is_empty(), "{failures:?}\n{log}");
}

fn instance(address: SocketAddr) -> Running {
    let config = json!({
        "bind_port": address.port(),
        "trusted_proxies": ["127.0.0.1"],
        "shutdown_delay_sec": 2,
        "routes": [{"path": "/echo", "echo": {}}],
    });
    Setup::new("fixture_edge").config(config).start()
}

fn wait_for_turn(front: SocketAddr, instance: &Running) {
    until("the instance gets requests", || {
        Client::connect(front).get("/whoami").json()["pid"] == instance.pid()
    });
}

fn echo_over_websocket(front: SocketAddr) {
    let fields = [
        ("Connection", "Upgrade"),
        ("Upgrade", "websocket"),
        ("Sec-WebSocket-Version", "13"),
        ("Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ=="),
    ];
    let (mut client, mut echo) = (Client::connect(front), [0; 4]);
    assert_eq!(client.request("GET", "/echo", &fields, b"").status, 101);
    client
        .send(b"\x81\x82\0\0\0\0hi")
        .0
        .read_exact(&mut echo)
        .unwrap();
    assert_eq!(&echo, b"\x81\x02hi");
}

/// Sends requests until it `is_over`, and returns those that failed.
fn hammer(front: SocketAddr, method: &str, is_over: &AtomicBool) -> Vec<String> {
    let request = format!("{method} /whoami HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\n\r\n");
    let (mut client, mut failures) = (Client::connect(front), Vec::new());
    while !is_over.load(SeqCst) {
        match client.send(&request).try_reply() {
            Ok(reply) if reply.status == 200 && reply.header("connection") != Some("close") => {
                continue;
            }
            Ok(reply) if reply.status == 200 => {}
            other => failures.push(format!("{method}: {:?}", other.map(|it| it.status))),
        }
        client = Client::connect(front);
    }
    failures
}

/// Ends the load even if the test fails.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
