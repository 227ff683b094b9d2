//! The `rate_limit` section.

use serde_json::Value;

use super::*;

/// A zone that practically never refills.
fn zone(key_type: &str, capacity: u64, applies_to: &[&str]) -> Value {
    json!({"name": key_type, "rate": 0.001, "capacity": capacity, "key_type": key_type, "applies_to": applies_to})
}

fn limited(rate_limit: Value) -> Running {
    let routes = json!([{"path": "/*all", "respond": {"body": "ok"}}]);
    let config = json!({"routes": routes, "rate_limit": {"enabled": true}, "trusted_proxies": ["127.0.0.1"]});
    Setup::runner()
        .config(config)
        .config(json!({"rate_limit": rate_limit}))
        .start()
}

#[test]
fn the_limit_holds_across_workers_and_reloads() {
    let mut server = limited(json!({"zones": [zone("client_ip", 50, &["/api"])]}));
    let first = server.get("/api");
    assert_eq!(first.header("ratelimit-limit"), Some("50"));
    assert_eq!(first.header("ratelimit-remaining"), Some("49"));
    assert!(first.header("ratelimit").unwrap().contains("remaining=49"));
    let passed = (0..100).filter(|_| server.get("/api/x").status == 200);
    assert_eq!(passed.count(), 49);

    assert!(
        server
            .reload(json!({"rate_limit": {"status_code": 503}}))
            .status
            .success()
    );
    let refused = server.get("/api");
    assert_eq!(refused.status, 503);
    assert!(
        (900..=1000).contains(
            &refused
                .header("retry-after")
                .unwrap()
                .parse::<u64>()
                .unwrap()
        )
    );
    assert_eq!(server.stats()["refusals"]["rate_limit"], 52);

    assert!(
        server
            .reload(json!({"rate_limit": {"enabled": false}}))
            .status
            .success()
    );
    assert_eq!(server.get("/api").header("ratelimit-limit"), None);
}

#[test]
fn prefixes_match_whole_decoded_segments() {
    let server = limited(json!({"zones": [zone("client_ip", 1, &["/api/v1/", "/é"])]}));
    assert_eq!(server.get("/api/v1").status, 200);
    for path in [
        "/api/v1?x",
        "/%61pi/v1/x",
        "/%C3%A9",
        "//api/./v1",
        "/x/../api/v1",
        "/api/v1/../x",
        "/api%2Fv1",
        "/api\\v1",
        "/x/..;/api;a/v1",
    ] {
        assert_eq!(server.get(path).status, 429, "{path}");
    }
    for path in ["/api", "/api/v10", "/api%2Fv2", "/x/api/v1", "/health"] {
        assert_eq!(server.get(path).status, 200, "{path}");
    }
}

#[test]
fn no_spelling_of_a_path_has_a_fresh_bucket() {
    let server = limited(json!({"zones": [zone("client_ip+path", 1, &["/login"])]}));
    assert_eq!(server.get("/login").status, 200);
    for path in ["/a/x%2Fy/../../login", "/b//../../login", "//c/login"] {
        assert_eq!(server.get(path).status, 429, "{path}");
    }
}

#[test]
fn each_key_type_tells_its_own_clients_apart() {
    for (key_type, expected) in [
        ("client_ip", [200, 429, 429]),
        ("path", [429, 200, 429]),
        ("header:X-Key", [429, 429, 200]),
        ("client_ip+path", [200, 200, 429]),
        ("client_ip+header:X-Key", [200, 429, 200]),
    ] {
        let server = limited(json!({"zones": [zone(key_type, 1, &[])]}));
        let status = |ip, path, key| {
            let headers = [("X-Forwarded-For", ip), ("x-key", key)];
            server.connect().request("GET", path, &headers, b"").status
        };
        assert_eq!(
            [
                status("1.1.1.1", "/a", "k"),
                status("1.1.1.1", "/%61?q", "k")
            ],
            [200, 429]
        );
        let others = [
            status("2.2.2.2", "/a", "k"),
            status("1.1.1.1", "/b", "k"),
            status("1.1.1.1", "/a", "l"),
        ];
        assert_eq!(others, expected, "{key_type}");
    }
}

#[test]
fn tokens_come_back() {
    let server = limited(json!({"zones": [{"name": "a", "rate": 2, "capacity": 1}]}));
    let mut client = server.connect();
    assert!((0..1000).any(|_| client.get("/").status == 429));
    until("a token is back", || client.get("/").status == 200);
}

#[test]
fn a_dry_run_only_logs() {
    let settings =
        json!({"dry_run": true, "include_headers": false, "zones": [zone("path", 1, &[])]});
    let server = limited(settings);
    for _ in 0..3 {
        let reply = server.get("/");
        assert_eq!(
            (
                reply.status,
                reply.header("retry-after"),
                reply.header("ratelimit")
            ),
            (200, None, None)
        );
    }
    server.wait_for_log("would refuse");
}
