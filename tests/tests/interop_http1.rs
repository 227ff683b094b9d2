//! HTTP/1.1, TLS and /metrics against curl, wrk, h2load, OpenSSL and Prometheus.
#![cfg(feature = "interop")]

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use reactor_tests::{
    Authority, Background, Client, Setup, free_port, noise, on_both_backends, output_of, until,
};
use serde_json::json;

fn run(dir: &std::path::Path, line: &str) -> String {
    let mut words = line.split(' ');
    output_of(
        Command::new(words.next().unwrap())
            .args(words)
            .current_dir(dir),
    )
}

#[test]
fn curl_wrk_and_h2load_see_no_errors() {
    on_both_backends(|backend| {
        let routes = json!({"routes": [{"path": "/echo", "echo": {}}], "max_body_size": 8_000_000});
        let server = Setup::runner().backend(backend).config(routes).start();
        let (dir, echo, health) = (server.dir(), server.url("/echo"), server.url("/health"));
        let data = noise(5, 3_000_000);
        fs::write(dir.join("in"), &data).unwrap();
        // curl sends Expect with a body this large, and `--http2` offers an upgrade.
        for options in [
            "--http1.1",
            "--http1.0",
            "--http2",
            "-HTransfer-Encoding:chunked",
        ] {
            run(
                dir,
                &format!("curl -fsS -m60 {options} --data-binary @in -o out {echo}"),
            );
            assert!(fs::read(dir.join("out")).unwrap() == data, "{options}");
        }
        let report = run(dir, &format!("wrk -t1 -c50 -d1s --timeout 30s {health}"));
        assert!(
            report.contains("requests in") && !report.contains("Non-2xx"),
            "{report}"
        );
        assert!(!report.contains("Socket errors"), "{report}");
        let report = run(dir, &format!("h2load --h1 -n20000 -c50 -m16 {health}"));
        assert!(
            report.contains("20000 succeeded, 0 failed, 0 errored"),
            "{report}"
        );
        server.wait_until_idle();
    });
}

#[test]
fn every_key_format_of_openssl_serves_a_full_chain() {
    for (generate, label) in [
        ("genrsa -traditional -out key.pem 2048", "RSA PRIVATE KEY"),
        ("genrsa -out key.pem 2048", "BEGIN PRIVATE KEY"),
        (
            "ecparam -genkey -name secp384r1 -out key.pem",
            "EC PRIVATE KEY",
        ),
        (
            "genpkey -algorithm ed25519 -out key.pem",
            "BEGIN PRIVATE KEY",
        ),
    ] {
        let tls = json!({"enabled": true, "cert_file": "chain.pem", "key_file": "key.pem"});
        let setup = Setup::runner().config(json!({"tls": tls}));
        let dir = setup.dir();
        let new_ca = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
        for line in [
            generate,
            &format!("{new_ca} -subj /CN=root -keyout root.key -out root.pem"),
            &format!(
                "{new_ca} -subj /CN=mid -keyout mid.key -out mid.pem -CA root.pem -CAkey root.key"
            ),
            "req -x509 -key key.pem -subj /CN=leaf -addext subjectAltName=IP:127.0.0.1 -out leaf.pem -CA mid.pem -CAkey mid.key",
        ] {
            run(dir, &format!("openssl {line}"));
        }
        let read = |name| fs::read_to_string(dir.join(name)).unwrap();
        assert!(read("key.pem").contains(label));
        fs::write(dir.join("chain.pem"), read("leaf.pem") + &read("mid.pem")).unwrap();
        let server = setup.start();
        for version in ["--tls-max 1.2", "--tlsv1.3"] {
            let url = format!("https://{}/health", server.address());
            let line = format!("curl -fsS -m60 --http1.1 {version} --cacert root.pem {url}");
            assert!(run(server.dir(), &line).contains("\"ok\""));
        }
    }
}

#[test]
fn listed_version_1_certificates_are_trusted_at_both_ends() {
    for (version, key) in [
        ("-tls1_2", "rsa:2048"),
        ("-tls1_3", "ec -pkeyopt ec_paramgen_curve:P-256"),
    ] {
        let (setup, port) = (Setup::runner(), free_port());
        let dir = setup.dir();
        for line in [
            &format!(
                "req -new -nodes -newkey {key} -keyout old.key -subj /CN=localhost -out old.csr"
            ),
            "x509 -req -in old.csr -signkey old.key -out old.pem",
        ] {
            run(dir, &format!("openssl {line}"));
        }
        assert!(run(dir, "openssl x509 -in old.pem -text").contains("Version: 1"));
        let serve =
            format!("s_server -accept 127.0.0.1:{port} -www {version} -cert old.pem -key old.key");
        let _upstream = Background::start(
            Command::new("openssl")
                .args(serve.split(' '))
                .current_dir(dir),
        );
        until("openssl listens", || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        let proxy =
            json!({"upstreams": [format!("https://localhost:{port}")], "ca_file": "old.pem"});
        let identity = Authority::new(dir).localhost();
        let tls = json!({"client_auth": "required", "client_ca_file": "old.pem"});
        let config = json!({"tls": tls, "routes": [{"path": "/", "proxy": proxy}]});
        let server = setup.config(identity.config()).config(config).start();
        let line = format!(
            "curl -fsSk -m60 --cert old.pem --key old.key https://{}/",
            server.address()
        );
        assert!(run(server.dir(), &line).contains("Ciphers supported"));
    }
}

#[test]
fn promtool_accepts_the_metrics_and_prometheus_scrapes_them() {
    let setup = Setup::runner();
    let identity = Authority::new(setup.dir()).localhost();
    let listeners = json!([{"address": "127.0.0.1:0", "private": true}]);
    let config = json!({"metrics": {"enabled": true}, "listeners": listeners});
    let server = setup.config(identity.config()).config(config).start();
    let (dir, private) = (server.dir(), server.addresses[1]);

    let page = Client::connect(private).get("/metrics").text();
    assert!(page.contains("reactor_tls_certificate_expiry_timestamp_seconds{"));
    fs::write(dir.join("page"), page).unwrap();
    let page = fs::File::open(dir.join("page")).unwrap();
    assert_eq!(
        output_of(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(page)
        ),
        ""
    );

    let job = json!({"job_name": "reactor", "scrape_interval": "1s", "static_configs": [{"targets": [private]}]});
    fs::write(
        dir.join("prometheus.yml"),
        json!({"scrape_configs": [job]}).to_string(),
    )
    .unwrap();
    let address = ([127, 0, 0, 1], free_port()).into();
    let _prometheus = Background::start(Command::new("prometheus").current_dir(dir).args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--log.level=error",
        &format!("--web.listen-address={address}"),
    ]));
    until("Prometheus listens", || TcpStream::connect(address).is_ok());
    until("Prometheus has counted a request", || {
        let reply =
            Client::connect(address).get("/api/v1/query?query=sum(reactor_http_requests_total)>0");
        reply.status == 200 && reply.json()["data"]["result"][0].is_object()
    });
}
