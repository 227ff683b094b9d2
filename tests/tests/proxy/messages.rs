//! What an upstream sees of a request, and the client of the response.

use reactor_tests::{Authority, Setup, until};
use serde_json::{Value, json};

use crate::upstream::Upstream;
use crate::{gateway, head, with_gateway};

#[test]
fn the_request_passes_byte_for_byte_without_its_hop_by_hop_fields() {
    with_gateway(Upstream::mirror, json!({}), |server, upstream| {
        let fields = "Connection: keep-alive, X-Hop, Host, Content-Length, upgrade\r\nx-hop: 1\r\n\
            Keep-Alive: 5\r\nTE: gzip\r\nUpgrade: h2c\r\nProxy-Authorization: x\r\nProxy: x\r\n\
            CoOkIe: a=é\r\nCookie: b\r\nContent-Length: 2\r\n";
        let target = "REPORT /a/../%2f//é;x?q=%zz&?";
        let mut client = server.connect();
        for _ in 0..3 {
            let seen = client.send(head(target, fields) + "hi").reply().text();
            let expected = "CoOkIe: a=é\r\nCookie: b\r\nX-Forwarded-For: 127.0.0.1\r\n\
                X-Forwarded-Proto: http\r\nX-Forwarded-Host: a.test\r\nContent-Length: 2\r\n";
            assert_eq!(seen, head(target, expected) + "hi");
        }
        assert_eq!(upstream.connections(), 1);
    });
}

#[test]
fn a_client_cannot_have_a_field_dropped_that_the_application_added() {
    let (upstream, server) = (Upstream::mirror(), Setup::new("fixture_edge").start());
    let fields = "X-User: admin\r\nConnection: x-user, X-Hop\r\nX-Hop: 1\r\n";
    let request = head(&format!("GET /vouch?{}", upstream.url()), fields);
    let seen = server.connect().send(request).reply().text();
    assert!(seen.contains("\r\nX-User: guest\r\n"), "{seen}");
    assert!(!seen.contains("admin") && !seen.contains("X-Hop"), "{seen}");
}

#[test]
fn a_prefix_is_stripped_by_whole_segments_and_the_host_can_be_the_upstreams() {
    let settings = json!({"strip_prefix": "/api/v1/", "preserve_host": false});
    with_gateway(Upstream::mirror, settings, |server, upstream| {
        for (sent, seen) in [
            ("/api/v1/a%2Fb?c", "/a%2Fb?c"),
            ("/api/v1", "/"),
            ("/api/v1?a=/b", "/?a=/b"),
            ("/%61pi/v1//x", "//x"),
            ("/api/v10", "/api/v10"),
            ("/api", "/api"),
        ] {
            let start = format!("GET {seen} HTTP/1.1\r\nHost: {}\r\n", upstream.address);
            let text = server.get(sent).text();
            assert!(text.starts_with(&start), "{text}");
        }
    });
}

#[test]
fn forwarded_fields_are_extended_for_a_trusted_peer_and_replaced_for_any_other() {
    let upstream = Upstream::mirror();
    let seen = |config: Value| {
        let server = gateway(&[upstream.url()], json!({})).config(config).start();
        let claims = "X-Forwarded-For: 1.1.1.1\r\nx-forwarded-for: 2.2.2.2\r\nX_Forwarded_For: 6\r\n\
            X-Forwarded-Proto: https\r\nX-Forwarded-Host: b.test\r\nX-Real-IP: 2.2.2.2\r\n\
            X_Real_IP: 6.6.6.6\r\nForwarded: for=3.3.3.3;proto=https;host=c.test\r\n";
        let text = server.connect().send(head("GET /", claims)).reply().text();
        text.trim().lines().skip(2).collect::<Vec<_>>().join("|")
    };
    assert_eq!(
        seen(json!({"trusted_proxies": ["10.0.0.0/8"]})),
        "X-Forwarded-For: 127.0.0.1|X-Forwarded-Proto: http|X-Forwarded-Host: a.test"
    );
    assert_eq!(
        seen(json!({"trusted_proxies": ["127.0.0.1"]})),
        "X-Real-IP: 2.2.2.2|X-Forwarded-For: 1.1.1.1, 2.2.2.2, 127.0.0.1|\
         X-Forwarded-Proto: https|X-Forwarded-Host: b.test"
    );
    assert_eq!(
        seen(json!({"trusted_proxies": ["127.0.0.1"], "forwarded_header": "forwarded"})),
        "X-Real-IP: 2.2.2.2|X-Forwarded-For: 3.3.3.3, 127.0.0.1|X-Forwarded-Proto: https|\
         X-Forwarded-Host: c.test|Forwarded: for=3.3.3.3;proto=https;host=c.test, for=127.0.0.1;proto=http"
    );
}

#[test]
fn a_stripped_prefix_is_named_and_only_a_trusted_peer_adds_to_it() {
    let upstream = Upstream::start(|peer| {
        let names = ["x-forwarded-prefix", "x-forwarded-ssl", "x-original-url"];
        if peer.header("script_name").is_some() {
            return peer.ok("a path of the client's choice");
        }
        peer.ok(names.map(|name| peer.header(name).unwrap_or("-")).join(" "))
    });
    let claims = "X-Forwarded-Prefix: /out/\r\nX-Forwarded-Ssl: on\r\nX-Original-URL: /a\r\n\
                  SCRIPT_NAME: /x\r\n";
    for (trusted, target, expected) in [
        ("10.0.0.1", "/api/x", "/api - -"),
        ("10.0.0.1", "/other", "- - -"),
        ("127.0.0.1", "/api?q", "/out/api on /a"),
        ("127.0.0.1", "/other", "/out/ on /a"),
    ] {
        let setup = gateway(&[upstream.url()], json!({"strip_prefix": "/api"}));
        let server = setup.config(json!({"trusted_proxies": [trusted]})).start();
        let mut client = server.connect();
        client.send(head(&format!("GET {target}"), claims));
        assert_eq!(client.reply().text(), expected, "{trusted} {target}");
    }
}

#[test]
fn a_sloppy_response_reaches_the_client_in_good_form() {
    let upstream = Upstream::start(|peer| match peer.target() {
        "/sized" => peer.send("HTTP/1.1 200 OK\nContent-Length: 2\nContent-Length: 2\nA: b\n\nhi"),
        _ => peer.send("HTTP/1.1 200 OK\nA: b\nTransfer-Encoding: chunked\n\n2  \nhi\n0\n\n"),
    });
    let server = gateway(&[upstream.url()], json!({})).start();
    let mut client = server.connect();
    for target in ["/sized", "/chunked", "/sized"] {
        let reply = client.get(target);
        assert_eq!((reply.header("a"), &*reply.text()), (Some("b"), "hi"));
    }
    assert_eq!(upstream.connections(), 1);
}

#[test]
fn responses_of_every_framing_pass() {
    let upstream = || {
        Upstream::start(|peer| {
            match peer.target() {
            "/fields" => peer.send(
                "HTTP/1.1 418 x\r\nSet-Cookie: a\r\nSet-Cookie: b\r\nConnection: X-Hop\r\n\
                 X-Hop: 1\r\nKeep-Alive: 5\r\nDate: then\r\nContent-Length: 2\r\n\r\nhi",
            ),
            "/trailers" => peer.send(
                "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nSum: 7\r\n\r\n",
            ),
            "/hints" => peer.send(
                "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n\
                 HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n",
            ),
            "/sized" => peer.send("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n"),
            "/unsized" => peer.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"),
            _ => peer.send("HTTP/1.0 200 OK\r\n\r\nuntil the end").and(None),
        }
        })
    };
    with_gateway(upstream, json!({}), |server, upstream| {
        let mut client = server.connect();
        let reply = client.get("/fields");
        let fields = reply
            .headers
            .iter()
            .map(|(name, value)| format!("{name}={value}"));
        assert_eq!((reply.status, &*reply.text()), (418, "hi"));
        assert_eq!(
            fields.collect::<Vec<_>>(),
            [
                "set-cookie=a",
                "set-cookie=b",
                "date=then",
                "content-length=2"
            ]
        );
        let reply = client.get("/trailers");
        assert_eq!((&*reply.text(), reply.header("sum")), ("hi", Some("7")));
        let hints = client.get("/hints");
        assert_eq!((hints.status, hints.header("link")), (103, Some("</a>")));
        assert_eq!(client.reply().status, 304);
        for (target, length) in [("/sized", Some("9")), ("/unsized", None)] {
            let reply = client.request("HEAD", target, &[], b"");
            assert_eq!(reply.header("content-length"), length);
        }
        assert_eq!(client.get("/old").text(), "until the end");
        assert_eq!(upstream.connections(), 1);
        assert_eq!(client.get("/fields").status, 418);
    });
}

#[test]
fn a_chunked_request_is_invited_and_keeps_its_harmless_trailers() {
    with_gateway(Upstream::mirror, json!({}), |server, _| {
        let mut client = server.connect();
        client.send(head(
            "POST /",
            "Expect: 100-continue\r\nTransfer-Encoding: chunked\r\n",
        ));
        assert_eq!(client.reply().status, 100);
        client.send("2\r\nhi\r\n0\r\nSum: 7\r\nX-Forwarded-For: 6.6.6.6\r\n");
        client.send("X_Forwarded_For: 6.6.6.6\r\nProxy: x\r\nProxy-Authorization: x\r\n\r\n");
        let seen = client.reply().text();
        assert!(
            seen.ends_with("Transfer-Encoding: chunked\r\n\r\nhi|sum: 7"),
            "{seen}"
        );
        assert!(!seen.contains("Expect"));
    });
}

#[test]
fn a_responses_trailers_lose_their_hop_by_hop_fields() {
    let response = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\
        Keep-Alive: 5\r\nSum: 7\r\nProxy-Authenticate: Basic\r\nUpgrade: x\r\n\r\n";
    with_gateway(
        || Upstream::canned(response),
        json!({}),
        |server, _| {
            let reply = server.get("/");
            assert_eq!(reply.header("sum"), Some("7"));
            for name in ["keep-alive", "proxy-authenticate", "upgrade"] {
                assert_eq!(reply.header(name), None, "{name}");
            }
        },
    );
}

#[test]
fn upstreams_may_be_names_unix_sockets_and_verified_tls() {
    let origin = Setup::runner();
    let authority = Authority::new(origin.dir());
    let socket = format!("unix:{}/origin.sock", origin.dir().display());
    let origin = origin
        .config(authority.issue(&["localhost"], |_| {}).config())
        .config(json!({
            "listeners": [{"address": socket}],
            "routes": [{"path": "/echo", "echo": {}}],
        }));
    let origin = origin.start();
    let url = |host| format!("https://{host}:{}", origin.address().port());
    let trusting = json!({"ca_file": authority.ca_file});
    let body = reactor_tests::noise(1, 300_000);
    for upstream in [url("localhost"), socket] {
        let server = gateway(&[upstream], trusting.clone()).start();
        assert!(server.connect().request("POST", "/echo", &[], &body).body == body);
    }
    let stranger = json!({"ca_file": Authority::new(origin.dir()).ca_file});
    for (host, settings, cause) in [
        ("127.0.0.1", trusting, "not valid for name"),
        ("localhost", stranger, "invalid peer certificate"),
    ] {
        let server = gateway(&[url(host)], settings).start();
        assert_eq!(server.get("/echo").status, 502);
        server.wait_for_log(cause);
    }
}

#[test]
fn a_small_exchange_on_a_pooled_connection_allocates_nothing() {
    let upstream = || Upstream::start(|peer| peer.read_body().and_then(|_| peer.ok("hello")));
    with_gateway(upstream, json!({"strip_prefix": "/a"}), |server, _| {
        let mut client = server.connect();
        until("a round allocates nothing", || {
            let before = client.get("/allocations").json();
            assert_eq!(client.get("/a/b").text(), "hello");
            let fields = [("Connection", "keep-alive")];
            assert_eq!(client.request("POST", "/a", &fields, b"hi").text(), "hello");
            client.get("/allocations").json() == before
        });
    });
}

#[test]
fn bad_settings_fail_validate() {
    for (upstream, settings, expected) in [
        ("localhost:80", json!({}), "must begin with http://"),
        ("http://a/b?c", json!({}), "with no query"),
        ("http://a:99999", json!({}), "proxy.upstreams[0]"),
        ("unix:relative", json!({}), "must be absolute"),
        (
            "https://a",
            json!({"ca_file": "absent.pem"}),
            "proxy.ca_file",
        ),
    ] {
        let output = gateway(&[upstream.into()], settings).validate();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1));
        assert!(errors.contains(expected), "{errors}");
    }
}
