//! Requests and responses that go well.

use std::io::Write;

use reactor_tests::{Authority, Setup, noise};
use serde_json::json;

use crate::upstream::Upstream;
use crate::{fetch, fixture, with_fixture};

#[test]
fn a_response_is_described_whatever_its_framing() {
    with_fixture(|server| {
        let seen = |response: &str| {
            let upstream = Upstream::canned(response);
            fetch(server, json!({"url": upstream.url()}))
        };
        assert_eq!(
            seen(
                "HTTP/1.1 103 Early Hints\r\nX-Thing: 0\r\n\r\nHTTP/1.1 404 Gone Fishing\r\n\
                 x-thing: 1\r\nX-Thing: 2\r\nTransfer-Encoding: chunked\r\n\r\n\
                 1;x=y\r\nh\r\n1\r\ni\r\n0\r\nChecksum: 7\r\n\r\n"
            ),
            json!({"version": "HTTP/1.1", "status": 404, "reason": "Gone Fishing", "first": "1",
                "all": ["1", "2"], "trailer": "7", "closes": false, "body": "hi"})
        );
        for (start, version, closes) in [
            ("1.1 200 OK\r\nContent-Length: 2", "HTTP/1.1", false),
            (
                "1.1 200\r\nContent-Length: 2\r\nConnection: close",
                "HTTP/1.1",
                true,
            ),
            ("1.1 200 OK", "HTTP/1.1", true),
            ("1.0 200 OK\r\nContent-Length: 2", "HTTP/1.0", true),
            (
                "1.0 200 OK\r\nContent-Length: 2\r\nConnection: keep-alive",
                "HTTP/1.0",
                false,
            ),
        ] {
            let seen = seen(&format!("HTTP/{start}\r\n\r\nhi"));
            let seen = json!([seen["version"], seen["closes"], seen["body"]]);
            assert_eq!(seen, json!([version, closes, "hi"]), "{start}");
        }
    });
}

#[test]
fn requests_are_well_formed_and_share_one_connection() {
    with_fixture(|server| {
        let upstream = Upstream::mirror();
        let host = format!("localhost:{}", upstream.address.port());
        let seen = |rest: &str, mut order: serde_json::Value| {
            order["url"] = format!("http://{host}{rest}").into();
            let seen = fetch(server, order)["body"].as_str().unwrap().to_owned();
            seen.replace(&host, "HOST")
                .replace("User-Agent: reactor_server\r\n", "")
        };
        assert_eq!(
            seen("?a=é b\r\n#c", json!({"query": [["x&", "1+1=2"]]})),
            "GET /?a=%C3%A9%20b%0D%0A&x%26=1%2B1%3D2 HTTP/1.1\r\nHost: HOST\r\n\r\n"
        );
        let headers = [["Content-Length", "99"], ["host", "b.test"]];
        assert_eq!(
            seen(
                "/a",
                json!({"method": "PUT", "headers": headers, "json": [1]})
            ),
            "PUT /a HTTP/1.1\r\nhost: b.test\r\nContent-Type: application/json\r\n\
             Content-Length: 3\r\n\r\n[1]"
        );
        let large = "0123456789".repeat(50_000);
        assert!(seen("", json!({"method": "PUT", "text": large})).ends_with(&large));
        assert_eq!(upstream.connections(), 1);
        assert_eq!(
            seen("", json!({"method": "POST", "pieces": ["a", "b"]})),
            "POST / HTTP/1.1\r\nHost: HOST\r\nTransfer-Encoding: chunked\r\n\r\nab|checksum: ok"
        );
    });
}

#[test]
fn bodies_stream_through_a_handler() {
    let origin = json!({"max_body_size": 0, "routes": [{"path": "/", "echo": {}}]});
    let origin = Setup::runner().config(origin).start();
    with_fixture(|server| {
        let (mut client, content) = (server.connect(), noise(1, 20 << 20));
        let (url, len) = (origin.url("/"), content.len());
        client.send(format!(
            "POST /relay?{url} HTTP/1.1\r\nHost: a\r\nContent-Length: {len}\r\n\r\n"
        ));
        let mut writer = client.stream().try_clone().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| writer.write_all(&content).unwrap());
            assert!(client.reply().body == content);
        });
    });
}

#[test]
fn tls_is_verified_by_a_given_ca_or_the_systems_and_unix_sockets_work() {
    let origin = Setup::runner();
    let (authority, socket) = (Authority::new(origin.dir()), origin.dir().join("socket"));
    let listeners = json!({"listeners": [{"address": format!("unix:{}", socket.display())}]});
    let origin = origin
        .config(authority.localhost().config())
        .config(listeners)
        .start();
    let url = format!("https://{}/health", origin.address());
    let with_system_roots = |file: &std::path::Path| {
        let setup = fixture().command(|command| {
            command
                .env("SSL_CERT_FILE", file)
                .env_remove("SSL_CERT_DIR");
        });
        setup.start()
    };

    let server = with_system_roots(&Authority::new(origin.dir()).ca_file);
    let order = json!({"url": url, "ca_file": authority.ca_file, "reads_json": true});
    assert_eq!(fetch(&server, order)["body"]["status"], "ok");
    // The pooled connection was verified for another trust, and must not serve this one.
    assert_eq!(fetch(&server, json!({"url": url}))["error"], "Tls");
    let order = json!({"url": "http://anything/health", "unix_socket": socket});
    assert_eq!(fetch(&server, order)["status"], 200);

    let server = with_system_roots(&authority.ca_file);
    assert_eq!(fetch(&server, json!({"url": url}))["status"], 200);
}

#[test]
fn the_pool_keeps_no_more_than_its_limit() {
    const CONNECTIONS: usize = 530;
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
    let (current, maximum) = (limit, limit);
    let raised = rustix::process::Rlimit { current, maximum };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, raised).unwrap();

    let (all_arrived, (socket, url)) = (
        std::sync::Barrier::new(CONNECTIONS),
        crate::upstream::refusing(),
    );
    socket.listen(1024).unwrap();
    let _upstream = Upstream::on(socket.into(), move |peer| {
        all_arrived.wait();
        peer.ok("")
    });
    let server = fixture().start();
    let descriptors = server.descriptors();
    let order = json!({"url": url}).to_string();
    let head = format!(
        "POST /fetch HTTP/1.0\r\nContent-Length: {}\r\n\r\n",
        order.len()
    );
    let mut clients: Vec<_> = (0..CONNECTIONS).map(|_| server.connect()).collect();
    for client in &mut clients {
        client.send(format!("{head}{order}"));
    }
    for mut client in clients {
        assert_eq!(client.reply().json()["status"], 200);
    }
    reactor_tests::until("the surplus is closed", || {
        (descriptors + 500..=descriptors + 512).contains(&server.descriptors())
    });
}
