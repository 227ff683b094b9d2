//! Routes from the config file, and the built-in ones.

use reactor_tests::Setup;

use super::*;

#[test]
fn configured_routes() {
    let routes = json!([
        {"path": "/hello", "respond": {"status": 201, "body": "hé"}, "headers": {"X-A": "1"}},
        {"path": "/hello", "host": "*.b.test", "respond": {"body": "{}", "content_type": "a/b"}},
        {"path": "/old", "methods": ["GET"], "redirect": {"to": "/né w", "status": 308}},
        {"path": "/small", "max_body_size": 2, "echo": {}},
    ]);
    let server = Setup::runner().config(json!({"routes": routes})).start();
    let mut client = server.connect();
    let reply = client.request("DELETE", "/hello", &[], b"");
    assert_eq!(
        (reply.status, &*reply.text(), reply.header("x-a")),
        (201, "hé", Some("1"))
    );
    let reply = client.request("GET", "/hello", &[("Host", "A.b.test:80")], b"");
    assert_eq!(reply.header("content-type"), Some("a/b"));
    let reply = client.get("/old");
    assert_eq!(
        (reply.status, reply.header("location")),
        (308, Some("/n%C3%A9%20w"))
    );
    let reply = client.request("PUT", "/old", &[], b"");
    assert_eq!(
        (reply.status, reply.header("allow")),
        (405, Some("GET, HEAD"))
    );
    assert_eq!(client.request("PUT", "/small", &[], b"abc").status, 413);
    assert_eq!(server.get("/other").status, 404);
}

#[test]
fn built_in_routes_win_over_a_catch_all_but_not_over_their_own_path() {
    let routes = json!([
        {"path": "/*rest", "respond": {"body": "all"}},
        {"path": "/ready", "respond": {"body": "mine"}},
    ]);
    let server = Setup::runner().config(json!({"routes": routes})).start();
    assert_eq!(server.get("/health").json()["pid"], server.pid());
    assert_eq!(
        server.stats()["config"]["bind_port"],
        server.address().port()
    );
    assert_eq!(server.get("/ready").text(), "mine");
    assert_eq!(server.get("/metrics").text(), "all");
}

#[test]
fn a_conflict_keeps_the_server_from_starting() {
    let route = |path| json!({"path": path, "methods": ["GET"], "echo": {}});
    let log = Setup::runner()
        .config(json!({"routes": [route("/:a"), route("/:b")]}))
        .fails();
    assert!(
        log.contains("routes[1].path") && log.contains("conflicts"),
        "{log}"
    );
    let with_app = Setup::new("examples/hello").config(json!({"routes": [route("/")]}));
    assert_eq!(with_app.validate().status.code(), Some(1));
    assert!(with_app.fails().contains("conflicts"));
}

#[test]
fn two_thousand_routes() {
    let route = |n| json!({"path": format!("/r{n}/:id"), "respond": {"body": format!("{n}")}});
    let routes: Vec<_> = (0..2000).map(route).collect();
    let server = Setup::runner().config(json!({"routes": routes})).start();
    let mut client = server.connect();
    assert!((0..2000).all(|n| client.get(&format!("/r{n}/x")).text() == n.to_string()));
}

#[test]
fn other_hosts_are_refused_before_middleware() {
    let hosts = json!({"allowed_hosts": ["Example.com", "*.b.test", "[::1]"]});
    let server = Setup::new("fixture_http").config(hosts).start();
    let mut client = server.connect();
    for (host, status) in [
        ("EXAMPLE.com:81", 200),
        ("a.b.test", 200),
        ("[::1]:8080", 200),
        ("b.test", 400),
        ("x.a.b.test", 400),
        ("example.com.evil.test", 400),
        ("", 400),
    ] {
        let reply = client.request("GET", "/users/1", &[("Host", host)], b"");
        assert_eq!(
            (reply.status, reply.header("x-stamp").is_some()),
            (status, status == 200),
            "{host}"
        );
    }
    let absolute = client.request(
        "GET",
        "http://evil.test/users/1",
        &[("Host", "example.com")],
        b"",
    );
    assert_eq!(absolute.status, 400);
}
