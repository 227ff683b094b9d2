//! CORS, CSRF, request ids, security headers, entity tags and compression.

use std::io::{Read, Write};

use flate2::read::GzDecoder;
use reactor_tests::{on_both_backends, until};
use serde_json::json;

use crate::support::*;

const GZIP: (&str, &str) = ("Accept-Encoding", "gzip");

#[test]
fn cors() {
    let server = fixture().start();
    let preflight = |origin, method, names| {
        let asked = [
            ("Access-Control-Request-Method", method),
            ("Access-Control-Request-Headers", names),
        ];
        server.connect().request(
            "OPTIONS",
            "/cors",
            &[("Origin", origin), asked[0], asked[1]],
            b"",
        )
    };
    let allowed = preflight("https://app.example", "PUT", "x-key");
    let granted = ["origin", "methods", "headers", "credentials"].map(|name| {
        allowed
            .header(&format!("access-control-allow-{name}"))
            .unwrap()
    });
    assert_eq!(
        (allowed.status, granted),
        (204, ["https://app.example", "PUT", "x-key", "true"])
    );
    assert_says(
        &preflight("https://app.example.net", "PUT", ""),
        403,
        "origin",
    );
    assert_says(
        &preflight("https://app.example", "DELETE", ""),
        403,
        "method \"DELETE\"",
    );
    assert_says(
        &preflight("https://app.example", "PUT", "x-key, x-other"),
        403,
        "header \"x-other\"",
    );

    for (method, origin, status, is_granted) in [
        ("PUT", "https://app.example", 200, true),
        ("OPTIONS", "https://app.example", 405, true),
        ("PUT", "null", 200, false),
    ] {
        let reply = server
            .connect()
            .request(method, "/cors", &[("Origin", origin)], b"");
        assert_eq!(
            (reply.status, reply.header("vary")),
            (status, Some("Origin"))
        );
        assert_eq!(
            reply.header("access-control-allow-origin"),
            is_granted.then_some(origin)
        );
        assert_eq!(
            reply.header("access-control-expose-headers"),
            is_granted.then_some("X-Total")
        );
    }
    assert_eq!(
        server
            .get("/cors/any")
            .header("access-control-allow-origin"),
        Some("*")
    );
    assert_eq!(server.get("/cors/unsafe").status, 500);
}

#[test]
fn csrf() {
    let server = fixture().start();
    let page = server.get("/csrf");
    let (cookie, token) = (cookie_of(&page), page.text());
    let cookie = ("Cookie", &*cookie);
    let again = get(&server, "/csrf", &[cookie]);
    assert!(again.header("set-cookie").is_none() && again.text() != token);

    let upload = multipart(&[file("f", "a", "a/b", "kept"), field("_csrf", &token)]);
    assert_says(
        &post(&server, "/csrf", &[cookie, MULTIPART], upload),
        200,
        "kept",
    );
    assert_eq!(
        post(
            &server,
            "/csrf",
            &[cookie, FORM],
            format!("_csrf={}", again.text())
        )
        .status,
        200
    );
    assert_says(
        &post(&server, "/csrf", &[cookie, FORM], "a=b"),
        403,
        "token is missing",
    );
    assert_says(
        &post(&server, "/csrf", &[("X-CSRF-Token", &token)], ""),
        403,
        "cookie is missing",
    );
    for wrong in [&server.get("/csrf").text(), &cookie.1[5..], ""] {
        assert_says(
            &post(&server, "/csrf", &[cookie, ("X-CSRF-Token", wrong)], ""),
            403,
            "is wrong",
        );
    }
    for (headers, status) in [
        (&[("Origin", "http://localhost")][..], 200),
        (&[("Origin", "http://localhost:81")], 403),
        // Browsers send no Sec-Fetch-Site over plain HTTP, where a subdomain can set the cookie.
        (&[("Origin", "null")], 403),
        (
            &[("Origin", "null"), ("Sec-Fetch-Site", "same-origin")],
            200,
        ),
        (&[("Origin", "null"), ("Sec-Fetch-Site", "cross-site")], 403),
        (
            &[
                ("Origin", "http://a.localhost"),
                ("Sec-Fetch-Site", "same-site"),
            ],
            403,
        ),
        (
            &[
                ("Origin", "https://admin.example"),
                ("Sec-Fetch-Site", "cross-site"),
            ],
            200,
        ),
    ] {
        let all = [headers, &[cookie, ("X-CSRF-Token", &token)]].concat();
        assert_eq!(
            post(&server, "/csrf", &all, "").status,
            status,
            "{headers:?}"
        );
    }
}

#[test]
fn what_depends_on_a_trusted_proxy() {
    let mut server = fixture().start();
    let proxied = [
        ("X-Request-Id", "abc-1"),
        ("X-Forwarded-For", "192.0.2.1"),
        ("X-Forwarded-Proto", "https"),
    ];
    let (first, second) = (get(&server, "/id", &proxied), server.get("/id"));
    assert_eq!(first.header("x-request-id"), Some(&*first.text()));
    assert!(first.text().len() == 32 && first.text() != second.text());
    let plain = get(&server, "/secure", &proxied);
    let names = [
        "x-content-type-options",
        "x-frame-options",
        "referrer-policy",
        "strict-transport-security",
    ];
    assert_eq!(
        names.map(|name| plain.header(name)),
        [Some("nosniff"), Some("DENY"), None, None]
    );

    assert!(
        server
            .reload(json!({"trusted_proxies": ["127.0.0.1/32"]}))
            .status
            .success()
    );
    assert_eq!(get(&server, "/id", &proxied).text(), "abc-1");
    assert_eq!(
        get(&server, "/id", &[("X-Request-Id", "a \"b\"")])
            .text()
            .len(),
        32
    );
    assert_eq!(
        get(&server, "/secure", &proxied).header(names[3]),
        Some("max-age=31536000")
    );
    assert!(cookie_of(&get(&server, "/csrf", &proxied)).starts_with("__Host-csrf="));
}

#[test]
fn entity_tags() {
    let server = fixture().start();
    for target in ["/text/3", "/text/50000"] {
        let tag = server.get(target).header("etag").unwrap().to_owned();
        assert_eq!(
            server
                .connect()
                .request("HEAD", target, &[], b"")
                .header("etag"),
            Some(&*tag)
        );
        let fresh = get(&server, target, &[("If-None-Match", &tag)]);
        assert_eq!((fresh.status, fresh.header("etag")), (304, Some(&*tag)));
        assert_eq!(
            get(&server, "/text/4", &[("If-None-Match", &tag)]).status,
            200
        );
        assert_says(
            &get(&server, "/text/4", &[("If-Match", &tag)]),
            412,
            "If-Match",
        );
    }
    let since = ("If-Modified-Since", "Sun, 06 Nov 1994 08:49:37 GMT");
    let dated = format!("/text/1?Last-Modified={}", since.1.replace(' ', "+"));
    assert_eq!(get(&server, &dated, &[since]).status, 304);
    assert_eq!(
        get(&server, &dated, &[since, ("If-None-Match", "\"old\"")]).status,
        200
    );
}

#[test]
fn what_is_compressed() {
    let server = fixture().start();
    for target in ["/text/500", "/text/100000"] {
        let (plain, packed) = (server.get(target), get(&server, target, &[GZIP]));
        let mut unpacked = Vec::new();
        GzDecoder::new(&packed.body[..])
            .read_to_end(&mut unpacked)
            .unwrap();
        assert!(unpacked == plain.body && packed.body.len() < plain.body.len() / 3);
        let weak = format!("W/{}", plain.header("etag").unwrap());
        let fresh = get(&server, target, &[GZIP, ("If-None-Match", &weak)]);
        assert_eq!(
            (fresh.status, fresh.header("etag"), packed.header("etag")),
            (304, Some(&*weak), Some(&*weak))
        );
        assert!(
            [plain, packed, fresh]
                .iter()
                .all(|it| it.header("vary") == Some("Accept-Encoding"))
        );
    }
    for (target, accepted, expected) in [
        ("/text/500", "gzip, br, zstd", Some("zstd")),
        ("/text/500", "gzip;q=0.5, br", Some("br")),
        ("/text/500", "deflate, gzip;q=0", None),
        (
            "/text/500?Content-Type=image/svg%2Bxml",
            "gzip",
            Some("gzip"),
        ),
        ("/text/500?Content-Type=text/event-stream", "gzip", None),
        ("/text/500?Content-Type=image/png", "gzip", None),
        ("/text/500?Cache-Control=public,no-transform", "gzip", None),
        ("/text/500?Content-Encoding=other", "gzip", Some("other")),
        ("/text/5", "gzip", None),
    ] {
        let reply = get(&server, target, &[("Accept-Encoding", accepted)]);
        assert_eq!(
            reply.header("content-encoding"),
            expected,
            "{target} {accepted}"
        );
    }
    let broken = "GET /broken HTTP/1.1\r\nHost: x\r\nAccept-Encoding: gzip\r\n\r\n";
    assert!(server.connect().send(broken).try_reply().is_err());
}

#[test]
fn a_stream_is_compressed_piece_by_piece_and_streams_are_bounded() {
    on_both_backends(|backend| {
        let server = fixture()
            .backend(backend)
            .config(json!({"worker_threads": 1}))
            .start();
        let open = || {
            let mut client = server.connect();
            client.send("POST /echo HTTP/1.1\r\nHost: x\r\nAccept-Encoding: gzip\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n>\r\n");
            let is_packed = client
                .read_head()
                .unwrap()
                .header("content-encoding")
                .is_some();
            (client, is_packed)
        };
        let [(mut first, true), (second, true), (_, false)] = [open(), open(), open()] else {
            panic!("max_streams is 2");
        };
        let mut decoder = flate2::write::GzDecoder::new(Vec::new());
        for word in ["one", "two"] {
            first.send(format!("3\r\n{word}\r\n"));
            while !decoder.get_ref().ends_with(word.as_bytes()) {
                decoder.write_all(&first.read_chunk().unwrap()).unwrap();
                decoder.flush().unwrap();
            }
        }
        second.reset();
        until("its place is free", || open().1);
    });
}
