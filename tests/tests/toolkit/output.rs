//! Views, downloads, cookies and the other kinds of response, and resources.

use std::fs;
use std::time::Duration;

use reactor_server::{Cookie, Response, SameSite};
use reactor_tests::noise;
use serde_json::json;

use crate::support::*;

#[test]
fn views_escape_and_follow_reloads() {
    let mut server = fixture().config(json!({"worker_threads": 1})).start();
    assert_eq!(server.get("/view/a.txt").status, 500);
    server.wait_for_log("cannot read the views in views");

    let dir = server.dir().join("views");
    let write = |name: &str, source: &[u8]| fs::write(dir.join(name), source).unwrap();
    fs::create_dir_all(dir.join("parts")).unwrap();
    write(
        "parts/b.html",
        b"{{ site }} {{ text|times(2) }} {{ text|safe }}",
    );
    write(
        "a.txt",
        b"\xef\xbb\xbf{{ text }} {% include 'parts/b.html' %}",
    );
    write(".a.txt.swp", b"{% broken");
    write("logo.png", b"\x89PNG");
    let page = server.get("/view/a.txt");
    assert_eq!(page.text(), "&lt;b&gt; S&amp;S &lt;b&gt;&lt;b&gt; <b>");
    assert_eq!(
        page.header("content-type"),
        Some("text/html; charset=utf-8")
    );
    assert_eq!(server.get("/view/..%2Fserver.json").status, 500);

    write("a.txt", b"second");
    assert_eq!(server.get("/view/a.txt").text(), page.text());
    assert!(server.reload(json!({})).status.success());
    assert_eq!(server.get("/view/a.txt").text(), "second");
    write("a.txt", b"\n{% if");
    assert!(server.reload(json!({})).status.success());
    assert_eq!(server.get("/view/a.txt").text(), "second");
    server.wait_for_log("a.txt:2");
}

#[test]
fn downloads() {
    let (server, content) = (fixture().start(), noise(1, 300_000));
    fs::write(server.dir().join("report"), &content).unwrap();
    let reply = server.get("/download/report");
    assert!(reply.body == content);
    assert_eq!(reply.header("content-type"), Some("text/csv"));
    let expected =
        "attachment; filename=\"__ _1_.csv\"; filename*=UTF-8''%E6%8A%A5%E5%91%8A%20%221%22.csv";
    assert_eq!(reply.header("content-disposition"), Some(expected));
    assert_eq!(server.get("/download/absent").status, 404);
    assert_eq!(server.get("/download/%2Ftmp").status, 404);
}

#[test]
fn text_stays_text() {
    let text =
        |response: Response| String::from_utf8(response.body().as_bytes().unwrap().into()).unwrap();
    assert_eq!(
        text(Response::jsonp("$.a_1", "\u{2028}").unwrap()),
        "/**/$.a_1(\"\\u2028\");"
    );
    for callback in ["", "1a", "a..b", "a[0]", "a b", "é", &"a".repeat(129)] {
        assert_eq!(
            Response::jsonp(callback, &1).unwrap_err().status(),
            400,
            "{callback}"
        );
    }
    assert!(
        text(Response::debug(&["</pre>&"])).contains("<pre>[\n    \"&lt;/pre&gt;&amp;\",\n]</pre>")
    );
}

#[test]
fn cookie_attributes() {
    let header = |cookie| {
        let response = Response::text("").with_cookie(cookie).ok()?;
        response.headers().get("set-cookie").map(String::from)
    };
    let wide = Cookie::new("a", "b")
        .path("/x")
        .domain("example.com")
        .http_only(false);
    let wide = wide
        .same_site(SameSite::None)
        .max_age(Duration::from_millis(500));
    assert_eq!(
        header(wide).unwrap(),
        "a=b; Path=/x; Domain=example.com; Max-Age=1; Secure; SameSite=None"
    );
    assert_eq!(
        header(Cookie::removal("__Host-a")).unwrap(),
        "__Host-a=; Path=/; Max-Age=0; Secure; HttpOnly; SameSite=Lax"
    );
    for dropped in [
        Cookie::new("a=b", ""),
        Cookie::new("a", "").path("/; Domain=x"),
        Cookie::new("__Host-a", "").domain("example.com"),
        Cookie::new("a", "x".repeat(4096)),
    ] {
        assert_eq!(header(dropped), None);
    }
}

#[test]
fn a_resource_is_built_once_and_again_after_a_failure() {
    let mut server = fixture().config(json!({"worker_threads": 1})).start();
    assert_eq!(server.get("/resource").status, 500);
    let mut clients: Vec<_> = (0..8).map(|_| server.connect()).collect();
    for client in &mut clients {
        client.send("GET /resource HTTP/1.1\r\nHost: x\r\n\r\n");
    }
    assert!(clients.iter_mut().all(|client| client.reply().json() == 2));
    assert!(server.reload(json!({})).status.success());
    assert_eq!(server.get("/resource").json(), 2);
}
