//! `trusted_proxies`, with X-Forwarded-For and with Forwarded.

use serde_json::json;

use crate::{connect_unix, fixture, seen};

const CLAIMS: &[(&str, &str)] = &[
    ("X-Forwarded-For", "6.6.6.6, 203.0.113.7"),
    ("X-Forwarded-For", "10.1.1.1"),
    ("X-Forwarded-Proto", "https"),
    (
        "Forwarded",
        "for=6.6.6.6, for=\"[2001:db8::7]:99\";proto=https",
    ),
    ("Forwarded", "for=10.1.1.1;proto=http"),
];

#[test]
fn only_a_trusted_peer_is_believed_and_only_in_the_configured_header() {
    let mut server = fixture(json!({})).start();
    assert_eq!(seen(&mut server.connect(), CLAIMS), "127.0.0.1 http");
    let both = ["127.0.0.1", "10.0.0.0/8"];
    for (config, expected) in [
        (json!({"trusted_proxies": ["10.0.0.0/8"]}), "127.0.0.1 http"),
        (json!({"trusted_proxies": ["127.0.0.1"]}), "10.1.1.1 https"),
        (json!({"trusted_proxies": both}), "203.0.113.7 https"),
        (
            json!({"forwarded_header": "forwarded"}),
            "2001:db8::7 https",
        ),
    ] {
        assert!(server.reload(config).status.success());
        let mut client = server.connect();
        assert_eq!(seen(&mut client, CLAIMS), expected);
        // A proxy sends many clients' requests on one connection.
        assert_eq!(seen(&mut client, &[]), "127.0.0.1 http");
    }
}

#[test]
fn a_hop_that_cannot_be_read_ends_the_trust() {
    let server = fixture(json!({"trusted_proxies": ["127.0.0.1", "10.0.0.0/8"]})).start();
    let long_chain = format!("203.0.113.7{}", ",10.0.0.1".repeat(800));
    for (chain, expected) in [
        ("6.6.6.6, unknown", "127.0.0.1 http"),
        ("6.6.6.6, é, 10.0.0.2", "10.0.0.2 http"),
        ("::ffff:203.0.113.7", "203.0.113.7 http"),
        (&long_chain, "203.0.113.7 http"),
    ] {
        assert_eq!(
            seen(&mut server.connect(), &[("X-Forwarded-For", chain)]),
            expected
        );
    }
}

#[test]
fn the_peer_of_a_unix_socket_counts_as_loopback() {
    for (trusted, expected) in [("127.0.0.1", "10.1.1.1 https"), ("10.0.0.0/8", "none http")] {
        let config = json!({"trusted_proxies": [trusted], "listeners": [{"address": "unix:s"}]});
        let server = fixture(config).start();
        assert_eq!(
            seen(&mut connect_unix(&server.dir().join("s")), CLAIMS),
            expected
        );
    }
}
