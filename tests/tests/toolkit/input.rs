//! Queries, bodies, cookies and the parts of the URL.

use reactor_server::{Body, Cookie, Method, Request, Response};
use serde_json::json;

use crate::support::*;

#[test]
fn every_encoding_gives_the_same_struct() {
    let server = fixture().start();
    let expected = json!({"name": "café € +", "count": null, "tags": ["a", "b&"], "gift": true});
    let encoded = "tags=a&name=caf%C3%A9+€+%2B&count=&tags=b%26&gift=on";
    assert_eq!(
        server
            .get(&format!("/query?{}", encoded.replace('€', "%E2%82%AC")))
            .json(),
        expected
    );
    let parts = [
        ("tags", "a"),
        ("name", "café € +"),
        ("count", ""),
        ("tags", "b&"),
        ("gift", "on"),
    ];
    for (media_type, body) in [
        (FORM.1, encoded.as_bytes().to_vec()),
        (
            "Application/X-WWW-Form-Urlencoded; charset=\"ISO-8859-1\"",
            b"tags=a&name=caf%E9+%80+%2B&tags=b%26&gift=true".to_vec(),
        ),
        (
            MULTIPART.1,
            multipart(&parts.map(|(name, value)| field(name, value))),
        ),
        (
            "application/json; charset=UTF-8",
            expected.to_string().into(),
        ),
        (
            "application/vnd.api+json",
            format!("\u{feff}{expected}").into(),
        ),
    ] {
        let reply = post(&server, "/input", &[("Content-Type", media_type)], body);
        assert_eq!(reply.json(), expected, "{media_type}");
    }
    assert_eq!(server.get("/query?name=100%&tags=x").json()["name"], "100%");
}

#[test]
fn bad_input_is_told_where_it_is_wrong() {
    let server = fixture().start();
    let deep = format!("{{\"title\":{}", "[".repeat(100_000));
    let long = format!("{{\"count\":\"{}\"}}", "x".repeat(100_000));
    for (header, body, status, text) in [
        (JSON, &b"{\n\"name\": }"[..], 400, "line 2 column 9"),
        (JSON, b"", 400, "line 1 column 0"),
        (
            JSON,
            b"{\"name\":\"a\"} x",
            400,
            "trailing characters at line 1 column 14",
        ),
        (JSON, b"{\"name\":\"\xff\"}", 400, "not UTF-8 at byte 9"),
        (
            JSON,
            b"{\"name\":\"a\",\"tags\":[\"a\",7]}",
            422,
            "tags[1]: invalid type",
        ),
        (JSON, b"{}", 422, "missing field `name`"),
        (JSON, long.as_bytes(), 422, "expected u32"),
        (FORM, b"name=a&count=many", 422, "count: invalid digit"),
        (FORM, b"name=a&name=b", 422, "name: "),
        (FORM, b"name=%ff", 400, "field \"name\" is not UTF-8"),
        (FORM, b"a=1&%ff=1", 400, "name of form field 2"),
        (FORM, b"name=5%", 400, "at byte 6"),
        (("Content-Type", "text/xml"), b"<a/>", 415, "text/xml"),
        (("Accept", "*/*"), b"name=a", 415, "Content-Type is missing"),
        (
            ("Content-Type", "application/json;charset=utf-16"),
            b"{}",
            415,
            "utf-16",
        ),
    ] {
        let reply = post(&server, "/input", &[header], body);
        assert_says(&reply, status, text);
        assert!(reply.body.len() < 400);
    }
    assert_says(
        &post(&server, "/validated", &[JSON], deep),
        400,
        "recursion limit",
    );
    let compressed = [JSON, ("Content-Encoding", "gzip")];
    assert_says(&post(&server, "/input", &compressed, "x"), 415, "gzip");
    assert_says(&server.get("/query?name=a&count=-1"), 400, "count: ");
    assert_says(&server.get("/query?name=%c3"), 400, "query field \"name\"");
}

#[test]
fn cookies() {
    let server = fixture().start();
    let sent = [
        ("Cookie", "a=1; b=\"x%20y\";c=d=e;"),
        ("Cookie", "a=é+; empty="),
    ];
    let expected = json!([
        ["a", "1"],
        ["b", "x y"],
        ["c", "d=e"],
        ["a", "é+"],
        ["empty", ""]
    ]);
    assert_eq!(get(&server, "/cookies", &sent).json(), expected);
    assert_says(
        &get(&server, "/cookies", &[("Cookie", "a=1; junk")]),
        400,
        "cookie 2",
    );
    assert_says(
        &get(&server, "/cookies", &[("Cookie", "a=%ff")]),
        400,
        "cookie \"a\"",
    );

    let mut rng = fastrand::Rng::with_seed(6);
    for _ in 0..500 {
        let characters = "a%41 ;,\"\\\r\n\0=é😀".chars().collect::<Vec<_>>();
        let value: String = (0..rng.usize(..9))
            .map(|_| rng.choice(&characters).unwrap())
            .collect();
        let response = Response::text("")
            .with_cookie(Cookie::new("n", &value))
            .unwrap();
        let pair = response
            .headers()
            .get("set-cookie")
            .unwrap()
            .split(';')
            .next()
            .unwrap();
        let mut request = Request::new(Method::GET, "/");
        request
            .headers_mut()
            .insert("Cookie", format!("junk; x=%ff; {pair}"))
            .unwrap();
        assert_eq!(request.cookie("n").unwrap(), Some(value));
    }
}

#[test]
fn hosts_and_paths() {
    for (host, port, domain, subdomains) in [
        (
            "a.B.example.co.uk.:81",
            81,
            Some("example.co.uk"),
            &["a", "b"][..],
        ),
        ("example.com", 80, Some("example.com"), &[]),
        ("api.shop.localhost", 80, Some("shop.localhost"), &["api"]),
        ("co.uk", 80, None, &[]),
        ("localhost:8080", 8080, None, &[]),
        ("192.0.2.1:1", 1, None, &[]),
        ("[::ffff:192.0.2.1]:2", 2, None, &[]),
        ("..", 80, None, &[]),
    ] {
        let mut request = Request::new(Method::GET, "/");
        request.headers_mut().insert("Host", host).unwrap();
        assert_eq!(
            (request.port(), request.domain().as_deref()),
            (port, domain),
            "{host}"
        );
        assert_eq!(request.subdomains(), subdomains, "{host}");
    }
    for (target, segment) in [("/", ""), ("/a/b%20c+/?x/y", "b c+")] {
        assert_eq!(
            Request::new(Method::GET, target).last_segment().unwrap(),
            segment
        );
    }
    for (next, is_kept) in [
        ("/a?b", true),
        ("//x", false),
        ("/\\x", false),
        ("/%09/x", false),
        ("http://x", false),
    ] {
        let request = Request::new(Method::GET, &format!("/login?next={next}"));
        assert_eq!(request.next_page().is_some(), is_kept, "{next}");
    }
}

#[test]
fn the_http_crate_s_types_convert_both_ways() {
    let original = http::Request::put("https://u@example.com:8/a?b").version(http::Version::HTTP_2);
    let request = Request::from(
        original
            .header("x", "1")
            .header("x", "2")
            .body("hi")
            .unwrap(),
    );
    assert_eq!(
        (request.scheme(), request.host(), request.path()),
        ("https", Some("example.com"), "/a")
    );
    let back = http::Request::<Body>::try_from(request).unwrap();
    assert_eq!(
        (back.method().as_str(), back.version()),
        ("PUT", http::Version::HTTP_2)
    );
    assert_eq!(back.uri(), "/a?b");
    assert_eq!(back.headers()["host"], "example.com:8");
    assert!(back.headers().get_all("x").iter().eq(["1", "2"]));
    assert_eq!(back.body().as_bytes(), Some(&b"hi"[..]));

    let response = Response::from(
        http::Response::builder()
            .status(418)
            .header("y", "1")
            .body("tea")
            .unwrap(),
    );
    let back = http::Response::<Body>::try_from(response).unwrap();
    assert_eq!(
        (back.status().as_u16(), back.body().length()),
        (418, Some(3))
    );
    assert_eq!(back.headers()["y"], "1");
}

#[test]
fn what_a_route_does_not_use_allocates_nothing() {
    let server = fixture().config(json!({"worker_threads": 1})).start();
    let mut client = server.connect();
    let mut round = || {
        for _ in 0..50 {
            let headers = [("Cookie", "session=x"), ("Accept-Encoding", "gzip")];
            assert_eq!(
                client.request("GET", "/hello?a=b", &headers, b"").status,
                200
            );
        }
        client.get("/allocations").json()
    };
    // The pools settle in the first rounds, and an idle timer may fire in any one.
    reactor_tests::until("a round allocates nothing", || round() == round());
}
