//! Single-page apps, and what browsers are told to keep.

use std::fs::{self, File};
use std::time::{Duration, UNIX_EPOCH};

use reactor_tests::until;
use serde_json::json;

use crate::{get_with, put, site};

const YEAR: &str = "max-age=31536000, immutable";
const BROWSER: (&str, &str) = ("Accept", "text/html,application/xml;q=0.9,*/*;q=0.8");
const ANY: (&str, &str) = ("Accept", "*/*");

#[test]
fn navigations_get_the_page_and_missing_assets_do_not() {
    let files = json!({"root": "www", "fallback": "index.html"});
    let mut by_files = files.clone();
    by_files["cache_control"] = YEAR.into();
    for route in [
        json!({"path": "/*path", "files": by_files}),
        json!({"path": "/*path", "files": files, "headers": {"Cache-Control": YEAR, "A": "b"}}),
    ] {
        let setup = site(json!({})).config(json!({"routes": [route]}));
        put(setup.dir(), "www/index.html", "page");
        put(setup.dir(), "www/assets/app.js", "script");
        let server = setup.start();
        assert_eq!(
            server.get("/assets/app.js").header("cache-control"),
            Some(YEAR)
        );
        for (target, field) in [
            ("/", BROWSER),
            ("/index.html", ANY),
            ("/users/7", ANY),
            ("/users/a.b", BROWSER),
            ("/users/.x", BROWSER),
            ("/pkg/%40a%2Fb", BROWSER),
            ("/v1.2", ("Sec-Fetch-Dest", "document")),
        ] {
            let page = get_with(&server, target, &[field]);
            assert_eq!(page.text(), "page", "{target}");
            assert_eq!(page.header("cache-control"), Some("no-cache"), "{target}");
        }
        for (target, field) in [
            ("/assets/gone.js", ANY),
            ("/.git/config", ANY),
            ("/api/users", ("Accept", "application/json")),
            ("/avatar", ("Sec-Fetch-Dest", "image")),
        ] {
            let missing = get_with(&server, target, &[field]);
            assert_eq!(
                (missing.status, missing.header("cache-control")),
                (404, None),
                "{target}"
            );
            assert_eq!(missing.header("vary"), Some("Accept, Sec-Fetch-Dest"));
            assert_eq!(
                missing.header("a").is_some(),
                route.get("headers").is_some()
            );
        }
    }
}

#[test]
fn a_header_that_forbids_keeping_goes_on_errors_too() {
    let route = json!({"path": "/*path", "files": {"root": "www"}, "headers":
        {"Cache-Control": "no-store", "Expires": "Thu, 31 Dec 2099 23:55:55 GMT"}});
    let missing = site(json!({}))
        .config(json!({"routes": [route]}))
        .start()
        .get("/x");
    assert_eq!(missing.header("cache-control"), Some("no-store"));
    assert_eq!(missing.header("expires"), None);
}

#[test]
fn a_fallback_that_names_no_file_warns() {
    let server = site(json!({"fallback": "index.htm"})).start();
    server.wait_for_log("routes[0].files.fallback: there is no such file");
    assert_eq!(get_with(&server, "/x", &[BROWSER]).status, 404);
    server.wait_for_log("the fallback index.htm is not a readable file");
}

#[test]
fn a_rebuilt_file_with_a_fixed_date_and_the_same_size_is_new() {
    let server = site(json!({})).start();
    let build = |name: &str, len: u64, date: u64, content: &str| {
        let draft = put(server.dir(), "draft", content);
        let file = File::options().write(true).open(&draft).unwrap();
        file.set_len(len).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(date))
            .unwrap();
        fs::rename(draft, server.dir().join("www").join(name)).unwrap();
    };
    let head = |name: &str| {
        server
            .connect()
            .request("HEAD", &format!("/{name}"), &[], b"")
    };
    let tag = |name: &str| head(name).header("etag").unwrap().to_owned();
    let cases = [
        ("nix", 100_000, 1),
        ("dated", 100_000, 1_700_000_000),
        ("huge", 40 << 20, 1),
    ];
    let tags = cases.map(|(name, len, date)| {
        build(name, len, date, "a");
        tag(name)
    });
    build("copy", 100_000, 1, "a");
    assert_eq!(tag("copy"), tags[0]);
    assert_eq!(head("nix").header("last-modified"), None);
    assert!(head("dated").header("last-modified").is_some());
    let since = ("If-Modified-Since", "Thu, 01 Jan 1970 00:00:01 GMT");
    assert_eq!(get_with(&server, "/nix", &[since]).status, 200);

    cases
        .iter()
        .for_each(|&(name, len, date)| build(name, len, date, "b"));
    for ((name, ..), old) in cases.iter().zip(tags) {
        until("the tag changes", || tag(name) != old);
    }
}
