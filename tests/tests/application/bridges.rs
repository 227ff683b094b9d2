//! tokio, tower and axum on the workers.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use http_body_util::BodyExt;
use reactor_server::websocket::WebSocket;
use reactor_server::{Body, Files, Headers, Next, Request, Response, Result, Router, tower};
use reactor_tests::{Client, Setup, free_port, noise, on_both_backends};
use serde_json::json;
use tower_http::ServiceBuilderExt;
use tower_http::normalize_path::NormalizePathLayer;

use crate::{Embedded, run, shop};

#[test]
fn reqwest_works_in_a_handler() {
    on_both_backends(|backend| {
        let server = Setup::new("examples/with_reqwest").backend(backend).start();
        for _ in 0..3 {
            assert!(server.get("/report").text().starts_with("200 OK: {"));
        }
    });
}

#[test]
fn reqwest_works_in_a_daemon() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port());
    let (log, pid_file) = (dir.path().join("log"), dir.path().join("pid"));
    let command = |line: String| {
        let line = format!("{line} -P {}", pid_file.display());
        run(
            "examples/with_reqwest",
            dir.path(),
            &line,
            &[("REACTOR_LOG_FILE", log.to_str().unwrap())],
        )
    };
    assert_eq!(command(format!("start -d -w2 -p{port}")).0, 0);
    let reply =
        std::panic::catch_unwind(|| Client::connect(([127, 0, 0, 1], port).into()).get("/report"));
    assert_eq!(command("stop --wait".into()).0, 0);
    assert!(reply.unwrap().text().starts_with("200 OK: {"));
}

#[test]
fn only_what_a_worker_starts_by_itself_has_its_one_cpu() {
    let all = rustix::thread::sched_getaffinity(None).unwrap().count();
    assert_eq!(
        shop().start().get("/cpus").text(),
        format!("1 {all} 1 {all} {all}")
    );
}

#[test]
#[should_panic = "work only on a worker or in reactor_server::block_on"]
fn sleep_off_a_worker_fails_at_once() {
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    runtime
        .unwrap()
        .block_on(reactor_server::sleep(Duration::from_secs(3600)));
}

#[test]
fn the_axum_example_serves_both_routers_and_traces_them() {
    let server = Setup::new("examples/with_axum").start();
    assert_eq!(server.get("/users/7").text(), "user 7\n");
    let old = server.get("/old/users/8");
    assert_eq!(
        (&*old.text(), old.header("content-length")),
        ("old user 8\n", Some("11"))
    );
    assert_eq!(
        server
            .connect()
            .request("HEAD", "/old/users/8", &[], b"")
            .header("content-length"),
        Some("11")
    );
    assert_eq!(server.get("/old/users/x").status, 400);
    let count = |len| {
        server
            .connect()
            .request("POST", "/old/count", &[], &vec![b'a'; len])
    };
    assert_eq!(
        [count(0).text(), count(5).text(), count(900_000).text()],
        ["0", "5", "900000"]
    );
    server.wait_for_log("status=200 method=GET uri=/users/7");
    server.wait_for_log("status=400 method=GET uri=/old/users/x");
}

async fn describe(mut request: Request) -> Result<String> {
    let foreign = request
        .extension::<http::Extensions>()
        .and_then(|it| it.get::<&str>())
        .copied();
    let ours = (
        request.state::<u8>()?,
        request.extension::<char>().copied(),
        request.client_ip(),
    );
    let place = format!(
        "{} {} {:?}",
        request.path(),
        request.param::<String>("id")?,
        request.pattern()
    );
    Ok(format!(
        "{place} {ours:?} {foreign:?} {}",
        request.text().await?
    ))
}

async fn mark(mut request: Request, next: Next) -> Response {
    request.insert_extension('x');
    next.run(request).await
}

#[test]
fn a_request_keeps_what_it_knows_through_layers() {
    let dir = tempfile::tempdir().unwrap();
    let text = "line of text\n".repeat(50_000);
    std::fs::write(dir.path().join("a.txt"), &text).unwrap();
    let files = Files::new(dir.path()).unwrap();
    let server = Embedded::new(json!({"trusted_proxies": ["127.0.0.1"]}), move || {
        let layers = ::tower::ServiceBuilder::new()
            .add_extension("theirs")
            .request_body_limit(10)
            .compression();
        let greet = async |_, mut socket: WebSocket| Ok(socket.send("hi").await?);
        Router::new()
            .state(7u8)
            .wrap(mark)
            .wrap(tower::layer(layers))
            .wrap(tower::layer(NormalizePathLayer::trim_trailing_slash()))
            .post("/things/:id/", describe)
            .get("/files/*path", files.clone())
            .websocket("/socket", greet)
    });
    let forwarded = [("X-Forwarded-For", "10.1.2.3")];
    assert_eq!(
        server
            .ask("POST /things/a%20b/", &forwarded, b"body")
            .text(),
        r#"/things/a%20b a b Some("/things/:id/") (7, Some('x'), Some(10.1.2.3)) Some("theirs") body"#
    );
    assert_eq!(
        server.ask("POST /things/1/", &[], b"more than ten").status,
        413
    );
    let chunked = "POST /things/1/ HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n";
    let mut client = server.connect();
    assert_eq!(
        client
            .send(format!("{chunked}b\r\nhello world\r\n0\r\n\r\n"))
            .reply()
            .status,
        413
    );
    assert_eq!(server.ask("GET /files/a.txt", &[], b"").text(), text);
    let (packed, mut unpacked) = (
        server.ask("GET /files/a.txt", &[("Accept-Encoding", "gzip")], b""),
        String::new(),
    );
    flate2::read::GzDecoder::new(&packed.body[..])
        .read_to_string(&mut unpacked)
        .unwrap();
    assert_eq!(unpacked, text);

    let mut client = server.connect();
    client.send(
        "GET /socket HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
         Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n",
    );
    assert_eq!(client.read_head().unwrap().status, 101);
    let mut frame = [0; 4];
    client.0.read_exact(&mut frame).unwrap();
    assert_eq!(&frame, b"\x81\x02hi");
}

#[test]
fn a_service_may_read_the_body_on_another_thread() {
    let server = Embedded::new(json!({"max_body_size": 3 << 20}), || {
        let service = ::tower::service_fn(async |request: http::Request<tower::SendBody>| {
            let (ip, peer) = (
                request.extensions().get::<IpAddr>(),
                request.extensions().get::<SocketAddr>(),
            );
            assert_eq!(ip.copied(), Some(peer.unwrap().ip()));
            let body = tokio::spawn(request.into_body().collect()).await??;
            Result::<_>::Ok(http::Response::new(body))
        });
        Router::new().post("/", tower::service(service))
    });
    let data = noise(14, 2 << 20);
    assert!(server.ask("POST /", &[], &data).body == data);
    let mut client = server.connect();
    client
        .send("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\nzz\r\n");
    assert_eq!(client.reply().status, 400);
}

#[test]
fn trailers_pass_through_http_body() {
    let seen = reactor_server::block_on(async || {
        let ((mut sender, body), mut trailers) = (Body::channel(), Headers::new());
        trailers.insert("Checksum", "abc").unwrap();
        sender.send("data").await.unwrap();
        sender.finish_with_trailers(trailers);
        let mut body = Body::from_http_body(tower::SendBody::from(body));
        let data = Body::collect(&mut body, 100).await.unwrap();
        (
            data,
            body.trailers().unwrap().get("checksum").map(String::from),
        )
    });
    assert_eq!(seen.unwrap(), ("data".into(), Some("abc".into())));
}
