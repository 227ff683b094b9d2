//! Which file answers, and with what headers.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use reactor_tests::{Authority, Client, Setup, noise};
use serde_json::json;

use crate::{get_with, put, site, with_site};

#[test]
fn files_of_every_size_arrive_whole_in_cleartext_and_over_tls() {
    let setup = site(json!({}));
    let authority = Authority::new(setup.dir());
    let mut tls = authority.localhost().config();
    tls["tls"]["enabled"] = false.into();
    tls["listeners"] = json!([{"address": "127.0.0.1:0", "tls": true}]);
    let server = setup.config(tls).start();
    let config = authority.client_config(&[]);
    let mut secure = Client::connect_tls(server.addresses[1], "localhost", config);
    let mut plain = server.connect();
    for len in [0, 1, 4096, 32_769, 65_536, 65_537, 3_000_001] {
        let (content, target) = (noise(len as u64, len), format!("/{len}"));
        put(&server.dir().join("www"), &target[1..], &content);
        assert!(plain.get(&target).body == content, "{len}");
        assert!(secure.get(&target).body == content, "{len}");
        let head = plain.request("HEAD", &target, &[], b"");
        assert_eq!(head.header("content-length"), Some(&target[1..]));
    }
}

#[test]
fn headers_describe_the_file() {
    with_site(json!({"cache_control": "max-age=60"}), |server, root| {
        for (name, expected) in [
            ("a.HTML", "text/html; charset=utf-8"),
            ("a.mjs", "text/javascript; charset=utf-8"),
            ("a.wasm", "application/wasm"),
            ("a.svg", "image/svg+xml"),
            ("a.woff2", "font/woff2"),
            ("html", "application/octet-stream"),
        ] {
            put(root, name, "x");
            let reply = server.get(&format!("/{name}?v=1"));
            assert_eq!(reply.header("content-type"), Some(expected));
            assert_eq!(reply.header("cache-control"), Some("max-age=60"));
            assert_eq!(reply.header("accept-ranges"), Some("bytes"));
            assert_eq!(reply.header("vary"), None);
        }
        assert_eq!(server.get("/missing").header("cache-control"), None);
        for target in ["/html", "/missing"] {
            let reply = server.connect().request("DELETE", target, &[], b"");
            assert_eq!(reply.status, 405);
            assert_eq!(reply.header("allow"), Some("GET, HEAD"));
        }
    });
}

#[test]
fn folders_have_an_index_and_a_trailing_slash() {
    with_site(json!({"index": ["a.html", "b.html"]}), |server, root| {
        put(root, "b.html", "top");
        put(root, "sub dir/a.html", "first");
        put(root, "sub dir/b.html", "second");
        put(root, "\\evil.test/a.html", "odd");
        put(root, "bare/file", "x");
        assert_eq!(server.get("/").text(), "top");
        assert_eq!(server.get("/sub%20dir/").text(), "first");
        for (target, location) in [
            ("/sub%20dir?a=//b", "/sub%20dir/?a=//b"),
            ("//sub%20dir", "/sub%20dir/"),
            ("/\\evil.test", "/%5Cevil.test/"),
        ] {
            let reply = server.get(target);
            assert_eq!(reply.status, 301);
            assert_eq!(reply.header("location"), Some(location));
        }
        for target in ["/bare", "/bare/", "/b.html/", "/b.html/x"] {
            assert_eq!(server.get(target).status, 404, "{target}");
        }
    });
}

#[test]
fn the_fallback_answers_for_missing_files_only() {
    with_site(json!({"fallback": "/app 100%.html"}), |server, root| {
        put(root, "app 100%.html", "app");
        put(root, "real.txt", "real");
        put(root, ".env", "secret");
        let reply = server.get("/users/7");
        assert_eq!((reply.status, &*reply.text()), (200, "app"));
        assert!(reply.header("content-type").unwrap().contains("html"));
        assert_eq!(server.get("/").text(), "app");
        assert_eq!(server.get("/real.txt").text(), "real");
        assert_eq!(server.get("/.env").status, 404);
    });
}

#[test]
fn conditionals() {
    const THEN: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    const BEFORE: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
    with_site(json!({"cache_control": "no-cache"}), |server, root| {
        for (name, len) in [("small", 10), ("large", 100_000)] {
            let file = File::open(put(root, name, noise(1, len))).unwrap();
            let then = UNIX_EPOCH + Duration::from_millis(784_111_777_400);
            file.set_modified(then).unwrap();
            let target = format!("/{name}");
            let first = server.get(&target);
            let etag = first.header("etag").unwrap();
            assert_eq!(first.header("last-modified"), Some(THEN));
            let listed = format!("\"x\", W/{etag}");
            for (headers, status) in [
                (&[("If-None-Match", &*listed)][..], 304),
                (
                    &[("If-None-Match", "\"x\""), ("If-Modified-Since", THEN)],
                    200,
                ),
                (&[("If-Modified-Since", THEN)], 304),
                (&[("If-Modified-Since", BEFORE)], 200),
                (&[("If-Match", etag)], 200),
                (&[("If-Match", &listed)], 412),
                (&[("If-Unmodified-Since", THEN)], 200),
                (&[("If-Unmodified-Since", BEFORE)], 412),
                (&[("Range", "bytes=1-"), ("If-Range", etag)], 206),
                (&[("Range", "bytes=1-"), ("If-Range", THEN)], 206),
                (&[("Range", "bytes=1-"), ("If-Range", "\"x\"")], 200),
                (&[("Range", "bytes=1-"), ("If-None-Match", etag)], 304),
            ] {
                let reply = get_with(server, &target, headers);
                assert_eq!(reply.status, status, "{headers:?}");
                if status == 304 {
                    assert_eq!(reply.header("etag"), Some(etag));
                    assert_eq!(reply.header("cache-control"), Some("no-cache"));
                    assert_eq!(reply.header("content-type"), None);
                }
            }
        }
    });
}

#[test]
fn precompressed_files_are_negotiated() {
    with_site(json!({}), |server, root| {
        for suffix in ["", ".br", ".zst", ".gz"] {
            put(root, format!("a.css{suffix}"), format!("a{suffix}"));
        }
        let mut etags = std::collections::HashSet::new();
        for (accepted, coding, body) in [
            ("gzip, deflate, br, zstd", Some("br"), "a.br"),
            ("gzip, zstd", Some("zstd"), "a.zst"),
            ("br;q=0.5, gzip", Some("gzip"), "a.gz"),
            ("br;q=0, deflate", None, "a"),
        ] {
            let reply = get_with(server, "/a.css", &[("Accept-Encoding", accepted)]);
            assert_eq!(reply.text(), body);
            assert_eq!(reply.header("content-encoding"), coding);
            assert_eq!(reply.header("vary"), Some("Accept-Encoding"));
            assert!(reply.header("content-type").unwrap().contains("text/css"));
            assert!(etags.insert(reply.header("etag").unwrap().to_owned()));
        }
        assert_eq!(server.get("/a.css").text(), "a");
        assert_eq!(server.get("/a.css.gz").header("content-encoding"), None);

        let stale = File::open(put(root, "b.css.gz", "old")).unwrap();
        let an_hour_ago = SystemTime::now() - Duration::from_secs(3600);
        stale.set_modified(an_hour_ago).unwrap();
        put(root, "b.css", "new");
        let reply = get_with(server, "/b.css", &[("Accept-Encoding", "gzip")]);
        assert_eq!(reply.text(), "new");
    });
    with_site(json!({"precompressed": false}), |server, root| {
        put(root, "a", "plain");
        put(root, "a.gz", "packed");
        let reply = get_with(server, "/a", &[("Accept-Encoding", "gzip")]);
        assert_eq!(reply.text(), "plain");
    });
}

#[test]
fn a_listing_escapes_names_and_its_links_work() {
    with_site(json!({"listing": true}), |server, root| {
        let odd = [
            &b"<b>\"&'"[..],
            b"javascript:x",
            b"a#b?c%41 \xc3\xa9",
            b"\xff\n",
        ];
        for name in odd {
            put(&root.join("<i>"), OsStr::from_bytes(name), name);
        }
        put(root, "<i>/.secret", "");
        std::os::unix::fs::symlink("../../server.json", root.join("<i>/outside")).unwrap();
        assert!(server.get("/").text().contains("href=\"%3Ci%3E/\""));

        let page = server.get("/%3Ci%3E/").text();
        for absent in ["<b>", "<i>", "secret", "outside", "\"javascript:"] {
            assert!(!page.contains(absent), "{absent} in {page}");
        }
        let links = page.split("href=\"").skip(2);
        let links = links.map(|rest| rest.split('"').next().unwrap());
        let bodies = links.map(|link| server.get(&format!("/%3Ci%3E/{link}")).body);
        let mut expected = odd.to_vec();
        expected.sort();
        assert_eq!(bodies.collect::<Vec<_>>(), expected);
    });
}

#[test]
fn a_long_listing_is_cut_and_says_so() {
    let setup = site(json!({"listing": true}));
    let root = setup.dir().join("www");
    let first = put(&root, "0", "");
    put(&root, ".hidden", "");
    for number in 1..10_000 {
        fs::hard_link(&first, root.join(number.to_string())).unwrap();
    }
    let server = setup.start();
    let page = server.get("/").text();
    assert_eq!(page.matches("<a ").count(), 10_000);
    assert!(!page.contains("Only"));

    put(&root, "one more", "");
    reactor_tests::until("the listing is cut", || {
        let page = server.get("/").text();
        assert_eq!(page.matches("<a ").count(), 10_000);
        page.contains("Only 10000 of the entries are shown")
    });
}

#[test]
fn an_application_mounts_files_wherever_it_likes() {
    let setup = Setup::new("fixture_edge");
    put(setup.dir(), "app/plain.txt", "plain");
    let server = setup.start();
    for target in ["/plain.txt", "/acme/assets/plain.txt", "/app/plain.txt"] {
        let reply = server.get(target);
        assert_eq!(reply.text(), "plain");
        let is_own_route = target == "/plain.txt";
        assert_eq!(reply.header("cache-control").is_some(), is_own_route);
    }
    assert_eq!(server.get("/app").header("location"), Some("/app/"));
    assert!(server.get("/app/").text().contains("plain.txt"));
    let reply = server.connect().request("PUT", "/app/plain.txt", &[], b"");
    assert_eq!(reply.status, 405);
}

#[test]
fn bad_settings_fail_validate() {
    for (files, key) in [
        (json!({"root": "absent"}), "files.root"),
        (json!({"root": "server.json"}), "files.root"),
        (json!({"root": ".", "index": ["../x"]}), "files.index[0]"),
        (json!({"root": ".", "fallback": "a/../b"}), "files.fallback"),
    ] {
        let routes = json!({"routes": [{"path": "/*path", "files": files}]});
        let output = Setup::runner().config(routes).validate();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1));
        assert!(errors.contains(&format!("routes[0].{key}")), "{errors}");
    }
}

#[test]
fn a_root_that_vanishes_is_reported_and_may_return() {
    with_site(json!({}), |server, root| {
        fs::remove_dir(root).unwrap();
        assert_eq!(server.get("/a").status, 503);
        server.wait_for_log("www: No such file");
        put(root, "a", "back");
        assert_eq!(server.get("/a").text(), "back");
    });
}
