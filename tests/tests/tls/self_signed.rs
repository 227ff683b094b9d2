//! Certificates as `openssl req -x509` makes them, trusted by being listed themselves.

use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair};
use reactor_tests::{Identity, Running, Setup};
use serde_json::json;

type Change = fn(&mut CertificateParams);

fn self_signed(dir: &std::path::Path, change: Change) -> Identity {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
        .distinguished_name
        .push(DnType::CommonName, "localhost");
    change(&mut params);
    let key = KeyPair::generate().unwrap();
    Identity::save(dir, params.self_signed(&key).unwrap(), &key)
}

fn named(params: &mut CertificateParams, name: &str) {
    params.subject_alt_names = CertificateParams::new([name.into()])
        .unwrap()
        .subject_alt_names;
}

/// The status of a request through a proxy that trusts `trusted`, and the outcome of the client's.
pub fn reach(upstream: &Running, trusted: &std::path::Path, tls: serde_json::Value) -> (u16, bool) {
    let url = format!("https://localhost:{}", upstream.address().port());
    let proxy = json!({"upstreams": [url], "ca_file": trusted, "strip_prefix": "/up"});
    let config = json!({"tls": tls, "routes": [{"path": "/up/*path", "proxy": proxy}]});
    let gateway = Setup::new("fixture_edge").config(config).start();
    let order = json!({"url": url + "/health", "ca_file": trusted}).to_string();
    let fetched = gateway
        .connect()
        .request("POST", "/fetch", &[], order.as_bytes());
    (
        gateway.get("/up/health").status,
        fetched.json()["status"] == 200,
    )
}

#[test]
fn a_listed_server_is_trusted_for_its_name_dates_and_purpose() {
    let cases: [(Change, bool); 7] = [
        (|_| {}, true),
        (|it| named(it, "localhost"), true),
        (|it| named(it, "other.test"), false),
        (
            |it| it.distinguished_name.push(DnType::CommonName, "other.test"),
            false,
        ),
        (|it| it.not_after = rcgen::date_time_ymd(2020, 1, 1), false),
        (|it| it.not_before = rcgen::date_time_ymd(2200, 1, 1), false),
        (
            |it| it.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth],
            false,
        ),
    ];
    for (index, (change, is_trusted)) in cases.into_iter().enumerate() {
        let setup = Setup::runner();
        let identity = self_signed(setup.dir(), change);
        let upstream = setup.config(identity.config()).start();
        let expected = (if is_trusted { 200 } else { 502 }, is_trusted);
        assert_eq!(
            reach(&upstream, &identity.cert_file, json!({})),
            expected,
            "case {index}"
        );
        if index == 0 {
            let lookalike = self_signed(upstream.dir(), change);
            assert_eq!(
                reach(&upstream, &lookalike.cert_file, json!({})),
                (502, false)
            );
        }
    }
}
