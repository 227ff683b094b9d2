//! Automatic certificates, from Pebble on loopback.
#![cfg(feature = "interop")]

mod manual;
mod pebble;

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use reactor_tests::{Running, Setup, on_both_backends, output_of, until};
use serde_json::json;

use self::pebble::Pebble;

fn stored(server: &Running, pebble: &Pebble) -> PathBuf {
    server
        .dir()
        .join(format!("acme/v1/127.0.0.1-{}-dir", pebble.port))
}

#[test]
fn each_challenge_issues_through_every_guard_and_a_restart_orders_nothing() {
    for challenge in ["http-01", "tls-alpn-01"] {
        on_both_backends(|backend| {
            let pebble = Pebble::start(json!({}));
            let config = json!({
                "acme": {"challenges": [challenge], "email": "admin@a.test"},
                "https_redirect": true,
                "forward_auth": {"url": "http://127.0.0.1:1"},
                "routes": [{"path": "/*path", "allow": [], "respond": {}}],
            });
            let mut server = pebble
                .site(&["a.test", "B.test."])
                .config(config)
                .backend(backend)
                .start();
            let first = ["a.test", "b.test"].map(|it| pebble.wait_for(it));
            assert_eq!(
                pebble.log().contains("Attempting to validate w/ HTTP"),
                challenge == "http-01"
            );
            let folder = stored(&server, &pebble);
            let mode = |name| {
                fs::metadata(folder.join(name))
                    .unwrap()
                    .permissions()
                    .mode()
                    & 0o777
            };
            assert_eq!(
                ["", "_account.json", "a.test.pem", "a.test.json"].map(mode),
                [0o700, 0o600, 0o600, 0o600]
            );

            server.terminate();
            assert!(server.wait().success());
            let storage = json!({"acme": {"storage": server.dir().join("acme")}});
            let mut again = pebble.site(&["a.test", "b.test"]).config(storage).start();
            assert_eq!(
                ["a.test", "b.test"].map(|it| pebble.served(it).unwrap()),
                first
            );
            assert!(
                again
                    .reload(json!({"acme": {"domains": ["a.test", "c.test"]}}))
                    .status
                    .success()
            );
            pebble.wait_for("c.test");
            assert_eq!(pebble.issued(), 3);
        });
    }
}

#[test]
fn a_short_lived_certificate_renews_under_load_with_no_failed_request() {
    let pebble = Pebble::start(json!({"certificateValidityPeriod": 24}));
    let _server = pebble
        .site(&["a.test"])
        .config(json!({"http3": {"enabled": true}}))
        .start();
    let mut seen = HashSet::from([pebble.wait_for("a.test")]);
    let mut seen_by_quic = HashSet::from([pebble.served_by_quic("a.test")]);
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let url = format!("https://127.0.0.1:{}/health", pebble.tls_port);
            output_of(Command::new("h2load").args(["-D", "22", "-c", "8", "--rps", "200", &url]))
        });
        while !load.is_finished() {
            seen.insert(pebble.served("a.test").unwrap());
            seen_by_quic.insert(pebble.served_by_quic("a.test"));
        }
        let report = load.join().unwrap();
        assert!(
            report.contains(" 0 failed, 0 errored") && !report.contains(" 0 succeeded"),
            "{report}"
        );
    });
    assert_eq!((seen.len(), pebble.issued()), (2, 2));
    assert_eq!(seen_by_quic, seen);
}

#[test]
fn a_name_that_fails_holds_up_no_other_and_a_failed_renewal_keeps_the_old() {
    let pebble = Pebble::start(json!({"domainBlocklist": ["bad.test"]}));
    let server = pebble.site(&["bad.test", "a.test"]).start();
    let first = pebble.wait_for("a.test");
    server.wait_for_log("the order for bad.test failed");
    until("the failure shows", || {
        let status = String::from_utf8(server.control(["status"]).stdout).unwrap();
        let metrics = server.get("/metrics").text();
        [
            "bad.test has no certificate yet",
            "rejectedIdentifier",
            "a.test has a certificate until",
        ]
        .iter()
        .all(|it| status.contains(it))
            && metrics.contains("reactor_acme_failures{domain=\"a.test\"} 0")
            && !metrics.contains("reactor_acme_failures{domain=\"bad.test\"} 0")
    });

    // Advice to renew at once, in the documented form, for an account whose key no longer fits.
    let folder = stored(&server, &pebble);
    let read = |name| {
        serde_json::from_slice::<serde_json::Value>(&fs::read(folder.join(name)).unwrap()).unwrap()
    };
    until("it has asked for advice", || {
        read("a.test.json")["advice"].is_object()
    });
    let (mut schedule, mut account) = (read("a.test.json"), read("_account.json"));
    (schedule["not_before"], schedule["advice"]["renew_at"]) = (0.into(), 0.into());
    account["key"] = rcgen::KeyPair::generate().unwrap().serialize_pem().into();
    for (name, value) in [("_account.json", account), ("a.test.json", schedule)] {
        fs::write(folder.join("draft"), value.to_string()).unwrap();
        fs::rename(folder.join("draft"), folder.join(name)).unwrap();
    }
    server.wait_for_log("the old one stays");
    assert_eq!(pebble.served("a.test").unwrap(), first);
}

/// This Pebble has no renewal information, so another server gives out its directory with some.
#[test]
fn renewal_information_brings_a_renewal_forward() {
    let pebble = Pebble::start(json!({"certificateValidityPeriod": 90}));
    let (at, port) = (
        |path| format!("https://127.0.0.1:{}/{path}", pebble.port),
        reactor_tests::free_port(),
    );
    let directory = json!({"newNonce": at("nonce-plz"), "newAccount": at("sign-me-up"), "newOrder": at("order-plz"), "renewalInfo": format!("https://127.0.0.1:{port}/info")});
    let past = json!({"suggestedWindow": {"start": "2020-01-01T00:00:00Z", "end": "2020-01-02T00:00:00Z"}});
    let routes = json!([
        {"path": "/dir", "respond": {"body": directory.to_string()}},
        {"path": "/info/:id([A-Za-z0-9_-]+[.][A-Za-z0-9_-]+)", "respond": {"body": past.to_string()}},
    ]);
    let _adviser = Setup::runner()
        .config(pebble.authority.localhost().config())
        .config(json!({"bind_port": port, "routes": routes}))
        .start();
    let _server = pebble
        .site(&["a.test"])
        .config(json!({"acme": {"directory": format!("https://127.0.0.1:{port}/dir")}}))
        .start();
    let first = pebble.wait_for("a.test");
    until("it is renewed, long before two thirds", || {
        pebble.served("a.test").unwrap() != first
    });
}

#[test]
fn an_external_account_is_bound() {
    let key = "zWNDZM6eQGHWpSRTPal5eIUYFTu7EajVIoguysqZ9wG44nMEtx3MUAsUDkMTQ12W";
    let pebble = Pebble::start(
        json!({"externalAccountBindingRequired": true, "externalAccountMACKeys": {"id-1": key}}),
    );
    pebble
        .site(&["a.test"])
        .start()
        .wait_for_log("externalAccountRequired");
    let account = json!({"acme": {"external_account": {"key_id": "id-1", "hmac_key": key}}});
    let server = pebble.site(&["a.test"]).config(account).start();
    pebble.wait_for("a.test");
    assert!(!server.log().contains(key));
}

#[test]
fn upgrades_in_the_middle_of_orders_end_with_every_certificate() {
    let pebble = Pebble::start(json!({}));
    let names = ["a.test", "b.test", "c.test", "d.test"];
    let server = pebble.site(&names).start();
    let upgraded = [(); 3].map(|()| server.control(["upgrade"]).status.success());
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        let first = names.map(|it| pebble.wait_for(it));
        let issued = pebble.issued();
        assert!(server.control(["upgrade"]).status.success());
        assert_eq!(
            (names.map(|it| pebble.served(it).unwrap()), pebble.issued()),
            (first, issued)
        );
    }));
    server.control(["stop", "--wait"]);
    assert!(outcome.is_ok() && upgraded == [true; 3]);
}

#[test]
fn the_development_flag_orders_nothing_and_certifies_localhost() {
    let pebble = Pebble::start(json!({}));
    let server = pebble
        .site(&["a.test"])
        .command(|it| _ = it.arg("--self-signed"))
        .start();
    let address = format!("127.0.0.1:{}", pebble.tls_port);
    let shown = output_of(Command::new("openssl").args(["s_client", "-connect", &address]));
    fs::write(server.dir().join("seen.pem"), shown).unwrap();
    let mut curl = Command::new("curl");
    curl.current_dir(server.dir())
        .args(["-sS", "--noproxy", "*", "--cacert", "seen.pem"]);
    assert!(
        output_of(curl.arg(format!("https://localhost:{}/health", pebble.tls_port))).contains("ok")
    );
    assert!(!server.dir().join("acme").exists());
}

#[test]
fn machines_that_share_the_storage_answer_each_other_s_challenges_and_order_once() {
    for challenge in ["http-01", "tls-alpn-01"] {
        let (pebble, storage) = (Pebble::start(json!({})), tempfile::tempdir().unwrap());
        let shared = json!({"acme": {"challenges": [challenge], "storage": storage.path()}});
        let machine = || pebble.site(&["a.test"]).config(shared.clone());
        // The authority reaches only this one, which is kept from ordering while another begins to.
        let folder = storage
            .path()
            .join(format!("v1/127.0.0.1-{}-dir", pebble.port));
        fs::create_dir_all(&folder).unwrap();
        let lock = fs::File::create(folder.join("a.test.lock")).unwrap();
        lock.lock().unwrap();
        let reached = machine().start();
        reached.signal(rustix::process::Signal::STOP);
        drop(lock);
        let elsewhere =
            json!({"bind_port": 0, "listeners": [{"address": "127.0.0.1:0", "tls": true}]});
        let others = [(); 2].map(|()| machine().config(elsewhere.clone()).start());
        until("another orders", || {
            others
                .iter()
                .any(|it| it.log().contains("ordering a certificate"))
        });
        reached.signal(rustix::process::Signal::CONT);
        pebble.wait_for("a.test");
        for server in &others {
            until("it has the certificate", || {
                !server
                    .get("/metrics")
                    .text()
                    .contains("seconds{domain=\"a.test\"} 0")
            });
        }
        assert!(!reached.log().contains("ordering a certificate"));
        assert_eq!(
            (
                pebble.issued(),
                folder.join("challenges").read_dir().unwrap().count()
            ),
            (1, 0)
        );
    }
}
