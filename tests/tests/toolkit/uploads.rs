//! Multipart forms: their limits, and clients and disks that fail.

use std::fs;
use std::time::Duration;

use reactor_tests::{Client, PATIENCE, Running, noise, on_both_backends, until};
use serde_json::json;

use crate::support::*;

/// The nameless files that the server has open.
fn spools(server: &Running) -> usize {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap();
    let targets = descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    let dir = server.dir().canonicalize().unwrap();
    targets
        .filter(|to| to.starts_with(&dir) && to.to_string_lossy().ends_with("(deleted)"))
        .count()
}

/// Sends the first `sent` bytes of `body`.
fn begin(server: &Running, target: &str, body: &[u8], sent: usize) -> Client {
    let (mut client, (name, value), length) = (server.connect(), MULTIPART, body.len());
    client.send(format!(
        "POST {target} HTTP/1.1\r\nHost: x\r\n{name}: {value}\r\nContent-Length: {length}\r\n\r\n"
    ));
    client.send(&body[..sent]);
    client
}

#[test]
fn files_and_fields_arrive_whole() {
    let server = fixture().start();
    let (first, second) = (noise(1, 700_001), noise(2, 300_000));
    let body = multipart(&[
        field("title", "né\r\n--Xy"),
        file("a", "../../one.bin", "Image/PNG; x=1", &first),
        file("left-empty", "", "application/octet-stream", ""),
        file("a", "C:\\dir\\два.bin", "not a type", &second),
        file("b", "..", "text/plain", "small"),
        file("c", "empty", "text/plain", ""),
    ]);
    let expected = json!({"fields": [["title", "né\r\n--Xy"]], "files": [
        ["a", "one.bin", "image/png", 700_001, null],
        ["a", "два.bin", "application/octet-stream", 300_000, null],
        ["b", "file", "text/plain", 5, "small"],
        ["c", "empty", "text/plain", 0, ""],
    ]});
    assert_eq!(
        post(&server, "/form?save", &[MULTIPART], body).json(),
        expected
    );
    for (name, content) in [("one.bin", first), ("два.bin", second), ("empty", vec![])] {
        assert!(
            fs::read(server.dir().join(name)).unwrap() == content,
            "{name}"
        );
    }
    until("the spool is closed", || spools(&server) == 0);
}

#[test]
fn each_limit_is_exact_and_named() {
    let server = fixture().start();
    let text = |len| "x".repeat(len);
    let sized = |len| file("f", "a", "a/b", text(len));
    let send = |parts: &[Vec<u8>]| post(&server, "/form/small", &[MULTIPART], multipart(parts));
    let full = [
        sized(10),
        sized(10),
        field("a", &text(10)),
        field(&text(79), ""),
    ];
    assert_eq!(send(&full).status, 200);
    for (parts, limit) in [
        (vec![sized(11)], "\"f\" exceeds max_file_size (10 bytes)"),
        (
            vec![field("a", &text(11))],
            "\"a\" exceeds max_field_size (10 bytes)",
        ),
        (
            vec![field(&text(80), "")],
            "max_part_header_size (120 bytes)",
        ),
        (vec![field("a", ""); 3], "max_fields (2)"),
        (vec![file("f", "", "a/b", ""); 3], "max_files (2)"),
        (vec![text(1000).into()], "max_total_size (1000 bytes)"),
    ] {
        assert_says(&send(&parts), 413, limit);
    }
    assert_says(
        &post(&server, "/form/small", &[FORM], "a&b&c"),
        413,
        "max_fields",
    );
    assert_says(
        &post(&server, "/form/small", &[FORM], "a=12345678901"),
        413,
        "max_field_size",
    );
    assert_says(
        &post(&server, "/form", &[FORM], "a&".repeat(1025)),
        413,
        "max_fields (1024)",
    );

    let mut unbounded = server.connect();
    let (name, value) = MULTIPART;
    unbounded.send(format!(
        "POST /form/small HTTP/1.1\r\nHost: x\r\n{name}: {value}\r\n"
    ));
    unbounded.send(format!(
        "Transfer-Encoding: chunked\r\n\r\n3e9\r\n{}\r\n",
        text(1001)
    ));
    assert_says(&unbounded.reply(), 413, "max_total_size");
    let large = multipart(&[sized(2 << 20)]);
    assert_says(
        &begin(&server, "/form/default", &large, 0).reply(),
        413,
        "max_body_size",
    );
}

#[test]
fn a_malformed_form_is_told_which_part() {
    let server = fixture().start();
    let good = String::from_utf8(field("a", "1")).unwrap();
    for (rest, text) in [
        ("", "lacks its closing boundary after 1 parts"),
        (
            "--XyZ\r\n\r\n",
            "part 2 of the form has no Content-Disposition",
        ),
        (
            "--XyZ!\r\n\r\n",
            "part 2 of the form has text after its boundary",
        ),
        (
            "--XyZ\r\nContent-Disposition: form-data\r\n\r\n",
            "has no name",
        ),
        (
            "--XyZ\r\nContent-Disposition: form-data; name=\"a\r\n\r\n",
            "unclosed quote",
        ),
        (
            "--XyZ\r\nContent-Transfer-Encoding: base64\r\n\r\n",
            "Content-Transfer-Encoding",
        ),
    ] {
        assert_says(
            &post(&server, "/form", &[MULTIPART], format!("{good}{rest}")),
            400,
            text,
        );
    }
    assert_says(
        &post(&server, "/form", &[MULTIPART], "a=1"),
        400,
        "lacks the boundary",
    );
    let unbounded = ("Content-Type", "multipart/form-data");
    assert_says(
        &post(&server, "/form", &[unbounded], "x"),
        400,
        "needs a boundary",
    );
}

#[test]
fn a_client_may_go_away_or_stall_at_any_stage() {
    on_both_backends(|backend| {
        let mut server = fixture().backend(backend).start();
        let parts = [
            field("a", "value"),
            file("f", "a", "a/b", noise(3, 400_000)),
            field("b", "value"),
        ];
        let body = multipart(&parts);
        let (in_file, end) = (300_000, body.len());
        let stages = [
            0,
            3,
            20,
            54,
            60,
            100,
            in_file,
            end - 75,
            end - 40,
            end - 13,
            end - 3,
            end - 1,
        ];
        let begin_all = |server: &Running| {
            let clients = stages.map(|sent| begin(server, "/form", &body, sent));
            until("six of them have spools", || spools(server) == 6);
            clients
        };
        let nothing_is_left = |server: &Running| {
            until("the spools are closed", || spools(server) == 0);
            server.wait_until_idle();
        };
        begin_all(&server).into_iter().for_each(Client::reset);
        nothing_is_left(&server);
        for mut client in begin_all(&server) {
            client.stream().shutdown(std::net::Shutdown::Write).unwrap();
            assert_eq!(client.reply().status, 400);
        }
        nothing_is_left(&server);

        assert!(
            server
                .reload(json!({"request_timeout_sec": 1}))
                .status
                .success()
        );
        for mut client in stages.map(|sent| begin(&server, "/form", &body, sent)) {
            assert_says(&client.reply(), 408, "request_timeout_sec");
        }
        nothing_is_left(&server);
    });
}

#[test]
fn so_may_a_stream_of_http2() {
    on_both_backends(|backend| {
        let server = fixture()
            .backend(backend)
            .config(json!({"request_timeout_sec": 2}))
            .start();
        let body = bytes::Bytes::from(multipart(&[file("f", "a", "a/b", noise(3, 400_000))]));
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        let exchange = async {
            let socket = tokio::net::TcpStream::connect(server.address())
                .await
                .unwrap();
            let (client, connection) = h2::client::handshake(socket).await.unwrap();
            tokio::spawn(connection);
            let begin = async |sent: usize| {
                let head =
                    http::Request::post(server.url("/form")).header(MULTIPART.0, MULTIPART.1);
                let mut client = client.clone().ready().await.unwrap();
                let (reply, mut stream) =
                    client.send_request(head.body(()).unwrap(), false).unwrap();
                stream.send_data(body.slice(..sent), false).unwrap();
                (reply, stream)
            };
            let until_spools = async |count| {
                while spools(&server) != count {
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
            };
            let (_, mut cancelled) = begin(300_000).await;
            until_spools(1).await;
            cancelled.send_reset(h2::Reason::CANCEL);
            until_spools(0).await;

            let mut stalled = Vec::new();
            for sent in [3, 40, 300_000, body.len() - 1] {
                stalled.push(begin(sent).await);
            }
            for (reply, _stream) in stalled {
                assert_eq!(reply.await.unwrap().status(), 408);
            }
            until_spools(0).await;
        };
        runtime.block_on(async { tokio::time::timeout(PATIENCE, exchange).await.unwrap() });
        drop(runtime);
        server.wait_until_idle();
    });
}

#[test]
fn a_killed_server_leaves_no_file() {
    let mut server = fixture().start();
    let names = |server: &Running| fs::read_dir(server.dir()).unwrap().count();
    let before = names(&server);
    let _client = begin(
        &server,
        "/form",
        &multipart(&[file("f", "a", "a/b", noise(4, 500_000))]),
        400_000,
    );
    until("the upload has a spool", || spools(&server) == 1);
    server.signal(rustix::process::Signal::KILL);
    server.wait();
    assert_eq!(names(&server), before);
}

#[test]
fn a_full_disk_is_a_507_until_there_is_room() {
    on_both_backends(|backend| {
        let server = fixture().backend(backend).start();
        let body = multipart(&[file("f", "kept", "a/b", noise(5, 60_000))]);
        limit_files(&server, Some(50_000));
        assert_says(
            &post(&server, "/form?save", &[MULTIPART], &body),
            507,
            "no room",
        );
        server.wait_for_log("File too large");
        until("the spool is closed", || spools(&server) == 0);
        assert!(!server.dir().join("kept").exists());
        limit_files(&server, None);
        assert_eq!(post(&server, "/form?save", &[MULTIPART], &body).status, 200);
    });
}

#[test]
fn all_uploads_together_are_bounded_on_disk_and_in_memory() {
    let config = json!({"worker_threads": 1, "max_buffered_body_bytes": 50_000});
    let server = fixture().config(config).start();
    let small = multipart(&[file("f", "a", "a/b", "x")]);
    let status = || post(&server, "/form/cramped", &[MULTIPART], &small).status;
    let large = multipart(&[file("f", "a", "a/b", noise(6, 2 << 20))]);
    let hog = begin(&server, "/form", &large, large.len() - 100);
    until("the disk's share is used up", || status() == 503);
    hog.reset();
    until("it is given back", || status() == 200);

    let fields = |count| multipart(&vec![field("a", &"x".repeat(20_000)); count]);
    assert_says(
        &post(&server, "/form", &[MULTIPART], fields(3)),
        503,
        "max_buffered_body_bytes",
    );
    assert_eq!(post(&server, "/form", &[MULTIPART], fields(2)).status, 200);
}

/// Work that grew with the square of these counts would outlast any patience.
#[test]
fn very_many_parts_fields_and_header_values() {
    let server = fixture().config(json!({"max_header_size": 0})).start();
    let pair = [field("a", "1"), file("f", "a", "a/b", "seventeen letters")].concat();
    let form = post(
        &server,
        "/form/many",
        &[MULTIPART],
        multipart(&vec![pair; 10_240]),
    )
    .json();
    assert_eq!(form["fields"].as_array().unwrap().len(), 10_240);
    assert_eq!(form["files"][10_239][3], 17);
    let form = post(&server, "/form/many", &[FORM], "a=1&".repeat(100_000)).json();
    assert_eq!(form["fields"].as_array().unwrap().len(), 100_000);

    let cookies = get(&server, "/cookies", &[("Cookie", &"a=1;".repeat(10_000))]).json();
    assert_eq!(cookies.as_array().unwrap().len(), 10_000);
    let tags = server
        .get(&format!("/query?name=a{}", "&tags=".repeat(10_000)))
        .json();
    assert_eq!(tags["tags"].as_array().unwrap().len(), 10_000);
    let codings = format!("{}gzip", "x;q=1,".repeat(10_000));
    let reply = get(&server, "/text/500", &[("Accept-Encoding", &codings)]);
    assert_eq!(reply.header("content-encoding"), Some("gzip"));
    let tags = format!(
        "{}{}",
        "\"x\",".repeat(10_000),
        reply.header("etag").unwrap()
    );
    assert_eq!(
        get(&server, "/text/500", &[("If-None-Match", &tags)]).status,
        304
    );
}
