//! Addresses, other origins, and the way to https.

use reactor_tests::{Authority, Client};
use serde_json::json;

use crate::{answering, get_with, refusal, site};

#[test]
fn the_narrowest_range_decides_on_the_true_address() {
    let config = json!({
        "trusted_proxies": ["127.0.0.1"],
        "allow": ["10.0.0.0/8", "10.1.2.3", "2001:db8::/32"],
        "deny": ["10.1.0.0/16"],
        "routes": [
            answering("/", json!({})),
            answering("/all", json!({"allow": ["0.0.0.0/0"], "deny": []})),
        ],
    });
    let mut server = site(&[], config).start();
    for (path, client, status) in [
        ("/", "10.9.9.9", 200),
        ("/", "::ffff:10.9.9.9", 200),
        ("/", "2001:db8::1", 200),
        ("/", "10.1.2.3", 200),
        ("/", "10.1.2.4", 403),
        ("/", "10.9.9.9, 192.0.2.1", 403),
        ("/nothing", "192.0.2.1", 403),
        ("/stats", "192.0.2.1", 403),
        ("/all", "10.1.2.4", 200),
    ] {
        assert_eq!(
            get_with(&server, path, &[("X-Forwarded-For", client)]).status,
            status,
            "{path} from {client}"
        );
    }
    assert!(
        server
            .reload(json!({"trusted_proxies": []}))
            .status
            .success()
    );
    assert_eq!(
        get_with(&server, "/", &[("X-Forwarded-For", "10.9.9.9")]).status,
        403
    );
    assert!(refusal(&site(&[], json!({"deny": ["10.0.0.0/33"]}))).contains("deny[0]"));
}

#[test]
fn a_preflight_is_answered_ahead_of_the_password() {
    let config = json!({
        "cors": {"origins": ["https://app.test"], "credentials": true, "expose": ["X-Total"]},
        "routes": [
            answering("/api", json!({"methods": ["PUT"], "basic_auth": {"users_file": "users"}})),
            answering("/own", json!({"cors": false})),
        ],
    });
    let server = site(&[("users", "")], config).start();
    let ask = |method, path, origin| {
        let headers = [("Origin", origin), ("Access-Control-Request-Method", "PUT")];
        let reply = server.connect().request(method, path, &headers, b"");
        (
            reply.status,
            reply.header("access-control-allow-origin") == Some(origin),
        )
    };
    assert_eq!(ask("OPTIONS", "/api", "https://app.test"), (204, true));
    assert_eq!(ask("PUT", "/api", "https://app.test"), (401, true));
    assert!(!ask("OPTIONS", "/api", "https://evil.test").1);
    assert_eq!(ask("GET", "/own", "https://app.test"), (200, false));
    let any = json!({"cors": {"origins": ["*"], "credentials": true}});
    assert!(refusal(&site(&[], any)).contains("any site could act as the user"));
}

#[test]
fn cleartext_is_sent_to_the_tls_listener_with_its_path_and_query() {
    let setup = site(&[("users", "")], json!({}));
    let authority = Authority::new(setup.dir());
    let identity = authority.localhost();
    let mut server = setup
        .config(json!({
            "https_redirect": true,
            "tls": {"cert_file": identity.cert_file, "key_file": identity.key_file},
            "listeners": [{"address": "127.0.0.1:0", "tls": true}],
            "routes": [
                answering("/*path", json!({})),
                answering("/plain", json!({"https_redirect": false})),
                answering("/staff", json!({"basic_auth": {"users_file": "users"}})),
            ],
        }))
        .start();
    let secure = server.addresses[1];
    let claim = [("X-Forwarded-Proto", "https"), ("Host", "localhost:80")];
    for target in [
        "/a%20b//c?d=%2F&e",
        "/staff",
        "/.well-known/acme-challenge/a/b",
    ] {
        let reply = get_with(&server, target, &claim);
        let location = format!("https://localhost:{}{target}", secure.port());
        assert_eq!(
            (reply.status, reply.header("location")),
            (308, Some(&*location))
        );
    }
    for target in [
        "/plain",
        "/health",
        "/ready",
        "/stats",
        "/.well-known/acme-challenge/aB-_9",
    ] {
        assert_eq!(server.get(target).status, 200, "{target}");
    }
    let mut client = Client::connect_tls(secure, "localhost", authority.client_config(&[]));
    assert_eq!(client.get("/a").status, 200);

    assert!(
        server
            .reload(json!({"trusted_proxies": ["127.0.0.1"], "https_port": 443}))
            .status
            .success()
    );
    assert_eq!(get_with(&server, "/a", &claim).status, 200);
    assert_eq!(
        server.get("/a").header("location"),
        Some("https://localhost/a")
    );
}
