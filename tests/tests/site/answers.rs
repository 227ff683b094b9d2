//! Compression, headers, error pages, and what a `files` route can be told.

use std::io::Read;

use reactor_tests::{Reply, on_both_backends, until};
use serde_json::json;

use crate::upstream::{Upstream, refusing};
use crate::{answering, get_with, put, refusal, site};

const GZIP: &[(&str, &str)] = &[("Accept-Encoding", "gzip")];

#[track_caller]
fn gunzip(reply: &Reply) -> String {
    assert_eq!(reply.header("content-encoding"), Some("gzip"));
    assert!(
        reply
            .header("vary")
            .unwrap()
            .eq_ignore_ascii_case("accept-encoding")
    );
    let mut text = String::new();
    flate2::read::GzDecoder::new(&reply.body[..])
        .read_to_string(&mut text)
        .unwrap();
    text
}

#[test]
fn files_and_proxied_responses_are_compressed_unless_the_route_says_otherwise() {
    let (small, large) = ("small words ".repeat(100), "large words ".repeat(20_000));
    on_both_backends(|backend| {
        let body = large.clone();
        let upstream = Upstream::start(move |peer| {
            let length = body.len();
            peer.send(format!("HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nContent-Length: {length}\r\n\r\n{body}"))
        });
        let files = [
            ("www/s.css", &*small),
            ("www/l.js", &large),
            ("www/l.png", &large),
        ];
        let config = json!({"compression": true, "routes": [
            {"path": "/app", "proxy": {"upstreams": [upstream.url()]}},
            {"path": "/raw/*path", "compression": false, "files": {"root": "www"}},
            {"path": "/*path", "files": {"root": "www"}},
        ]});
        let server = site(&files, config).backend(backend).start();
        for (path, text) in [("/s.css", &small), ("/l.js", &large), ("/app", &large)] {
            assert_eq!(gunzip(&get_with(&server, path, GZIP)), *text);
            assert_eq!(server.get(path).text(), *text);
        }
        for path in ["/l.png", "/raw/l.js"] {
            assert_eq!(get_with(&server, path, GZIP).text(), large);
        }

        // A stored result has a length and a validator of its own, which one made on the way lacks.
        let packed = get_with(&server, "/l.js", GZIP);
        assert_eq!(
            packed.header("content-length"),
            Some(&*packed.body.len().to_string())
        );
        assert_ne!(packed.header("etag"), server.get("/l.js").header("etag"));
        let again = [GZIP[0], ("If-None-Match", packed.header("etag").unwrap())];
        assert_eq!(get_with(&server, "/l.js", &again).status, 304);
        let best = get_with(
            &server,
            "/l.js",
            &[("Accept-Encoding", "gzip, deflate, br, zstd")],
        );
        assert_eq!(best.header("content-encoding"), Some("br"));

        let changed = large.replace("large", "other");
        put(server.dir(), "new.js", &changed);
        std::fs::rename(server.dir().join("new.js"), server.dir().join("www/l.js")).unwrap();
        until("the change shows", || {
            gunzip(&get_with(&server, "/l.js", GZIP)) == changed
        });
    });
}

#[test]
fn the_site_s_headers_are_on_every_answer_and_a_route_s_win() {
    let upstream = Upstream::canned(
        "HTTP/1.1 200 OK\r\nX-Powered-By: PHP\r\nX-Frame: own\r\nX-Debug: 1\r\nContent-Length: 0\r\n\r\n",
    );
    let config = json!({
        "headers": {"X-Frame": "DENY", "X-Site": "1"},
        "remove_headers": ["x-powered-by"],
        "allowed_hosts": ["localhost"],
        "max_body_size": 4,
        "routes": [
            {"path": "/app", "remove_headers": ["X-Debug", "X-Site"], "proxy": {"upstreams": [upstream.url()]}},
            answering("/own", json!({"methods": ["GET"], "headers": {"x-frame": "SAMEORIGIN"}})),
            {"path": "/echo", "echo": {}},
        ],
    });
    let mut server = site(&[], config).start();
    let values = |reply: &Reply| {
        Vec::from_iter(
            reply
                .headers
                .iter()
                .filter(|it| it.0.starts_with("x-"))
                .map(|it| format!("{}={}", it.0, it.1)),
        )
    };
    assert_eq!(values(&server.get("/app")), ["x-frame=DENY"]);
    assert_eq!(server.get("/own").header("x-frame"), Some("SAMEORIGIN"));
    assert_eq!(values(&server.get("/own")).len(), 2);
    for (status, reply) in [
        (200, server.get("/health")),
        (404, server.get("/nothing")),
        (405, server.connect().request("PUT", "/own", &[], b"")),
        (
            413,
            server.connect().request("POST", "/echo", &[], b"too long"),
        ),
        (400, get_with(&server, "/own", &[("Host", "other.test")])),
        (
            400,
            server
                .connect()
                .send("GET / HTTP/1.1\r\nno colon\r\n\r\n")
                .reply(),
        ),
    ] {
        assert_eq!(
            (reply.status, reply.header("x-site")),
            (status, Some("1")),
            "{reply:?}"
        );
    }
    assert!(
        server
            .reload(json!({"headers": {"X-Site": "2"}}))
            .status
            .success()
    );
    assert_eq!(server.get("/nothing").header("x-site"), Some("2"));
}

#[test]
fn error_pages_go_out_with_the_true_status() {
    let (_held, dead) = refusing();
    let own = Upstream::canned("HTTP/1.1 404 Not Found\r\nContent-Length: 4\r\n\r\nmine");
    let files = [
        ("404.html", "<p>lost"),
        ("5xx.html", "<p>oops"),
        ("4xx.txt", "no"),
        ("api.json", "{}"),
        ("www/a", ""),
    ];
    let config = json!({
        "error_pages": {"404": "404.html", "5xx": "5xx.html", "4xx": "4xx.txt"},
        "routes": [
            {"path": "/dead", "proxy": {"upstreams": [dead]}},
            {"path": "/api", "error_pages": {"502": "api.json"}, "proxy": {"upstreams": [dead]}},
            {"path": "/own", "proxy": {"upstreams": [own.url()]}},
            {"path": "/files/*path", "files": {"root": "www"}},
            answering("/shut", json!({"allow": []})),
        ],
    });
    let server = site(&files, config).start();
    for (path, status, body, kind) in [
        ("/nothing", 404, "<p>lost", "text/html"),
        ("/files/b", 404, "<p>lost", "text/html"),
        ("/dead", 502, "<p>oops", "text/html"),
        ("/api", 502, "{}", "application/json"),
        ("/shut", 403, "no", "text/plain"),
        ("/own", 404, "mine", ""),
    ] {
        let reply = server.get(path);
        assert_eq!((reply.status, &*reply.text()), (status, body), "{path}");
        assert!(
            reply
                .header("content-type")
                .unwrap_or_default()
                .starts_with(kind)
        );
    }
    let refused = server.connect().request("PUT", "/files/a", &[], b"");
    assert_eq!(
        (
            refused.status,
            &*refused.text(),
            refused.header("allow").is_some()
        ),
        (405, "no", true)
    );
    assert!(
        refusal(&site(&[], json!({"error_pages": {"404": "gone.html"}}))).contains("gone.html")
    );
    assert!(
        refusal(&site(&files, json!({"error_pages": {"200": "404.html"}}))).contains("400 to 599")
    );
}

#[test]
fn a_files_route_takes_one_file_endings_types_and_outside_links() {
    let files = [
        ("www/about.html", "about"),
        ("www/a.gmi", "gem"),
        ("www/.hidden.html", "no"),
        ("else/robots.txt", "bots"),
    ];
    let config = json!({"routes": [
        {"path": "/robots.txt", "files": {"file": "else/robots.txt"}},
        {"path": "/open/*path", "files": {"root": "www", "follow_outside_links": true}},
        {"path": "/page/:name", "rewrite": "/:name", "files": {"root": "www", "extensions": [".html"]}},
        {"path": "/*path", "files": {"root": "www", "extensions": ["htm", "html"], "media_types": {"gmi": "text/gemini"}, "charset": "iso-8859-1"}},
    ]});
    let setup = site(&files, config);
    std::os::unix::fs::symlink("../else", setup.dir().join("www/link")).unwrap();
    let server = setup.start();
    for (path, body, kind) in [
        ("/robots.txt", "bots", "text/plain; charset=utf-8"),
        ("/open/link/robots.txt", "bots", "text/plain; charset=utf-8"),
        ("/page/about", "about", "text/html; charset=utf-8"),
        ("/about", "about", "text/html; charset=iso-8859-1"),
        ("/a.gmi", "gem", "text/gemini; charset=iso-8859-1"),
    ] {
        let reply = server.get(path);
        assert_eq!(
            (&*reply.text(), reply.header("content-type")),
            (body, Some(kind)),
            "{path}"
        );
    }
    for path in [
        "/link/robots.txt",
        "/.hidden",
        "/about/",
        "/open/../else/robots.txt",
        "/open/%2e%2e/else/robots.txt",
        "/page/..%2Felse%2Frobots.txt",
    ] {
        assert!([400, 404].contains(&server.get(path).status), "{path}");
    }
}

#[test]
fn a_guarded_file_has_no_other_name() {
    let files = [
        ("www/secret.html", "secret"),
        ("www/staff/index.html", "secret"),
    ];
    let shut = |path| json!({"path": path, "allow": [], "files": {"root": "www"}});
    let config = json!({"routes": [
        shut("/secret.html"),
        shut("/staff/*path"),
        {"path": "/*path", "files": {"root": "www", "extensions": ["html"]}},
    ]});
    let server = site(&files, config).start();
    for path in [
        "/secret.html",
        "/secret",
        "//secret",
        "/%73ecret",
        "/staff",
        "/staff/",
        "/staff/index",
    ] {
        let reply = server.get(path);
        assert!(reply.status >= 400, "{path}: {reply:?}");
    }
}
