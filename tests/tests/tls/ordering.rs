//! ACME, as far as it can be tried without a real authority.

use std::fs;

use reactor_tests::{Authority, Setup, until};
use serde_json::{Value, json};

fn ordering(directory: &str) -> Value {
    json!({
        "listeners": [{"address": "127.0.0.1:0", "tls": true}],
        "acme": {"domains": ["a.test"], "accept_terms": true, "directory": directory},
    })
}

#[test]
fn retry_after_is_obeyed_across_restarts_and_the_server_serves_meanwhile() {
    let dir = tempfile::tempdir().unwrap();
    let authority = Authority::new(dir.path());
    let problem = json!({"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too\nmany"});
    let route = json!({"path": "/dir", "headers": {"Retry-After": "7200"}, "respond": {"status": 429, "body": problem.to_string()}});
    let refusing = Setup::runner()
        .config(authority.localhost().config())
        .config(json!({"routes": [route]}))
        .start();
    let files = json!({"acme": {"ca_file": authority.ca_file, "storage": dir.path()}});
    let config = ordering(&format!("https://{}/dir", refusing.address()));
    let start = || {
        Setup::runner()
            .config(config.clone())
            .config(files.clone())
            .start()
    };

    let first = start();
    first.wait_for_log("too many (rateLimited); the next is in 720");
    let stored = dir.path().join(format!(
        "v1/127.0.0.1-{}-dir/a.test.json",
        refusing.address().port()
    ));
    until("the refusal is stored", || {
        fs::read_to_string(&stored).unwrap().contains("rateLimited")
    });
    drop(first);
    let second = start();
    until("status has the cause", || {
        String::from_utf8_lossy(&second.control(["status"]).stdout)
            .contains("failures: 1; the last: too many")
    });
    assert_eq!(second.get("/health").status, 200);
    assert!(!second.log().contains("ordering a certificate"));
}

#[test]
fn settings_that_could_never_work_are_refused() {
    for (change, cause) in [
        (json!({"acme": {"accept_terms": false}}), "accept_terms"),
        (json!({"acme": {"domains": ["*.a.test"]}}), "wildcard"),
        (json!({"acme": {"domains": ["../a"]}}), "domains[0]"),
        (
            json!({"acme": {"directory": "http://127.0.0.1:1"}}),
            "https",
        ),
        (json!({"listeners": []}), "TLS listener"),
    ] {
        let output = Setup::runner()
            .config(ordering("https://127.0.0.1:1"))
            .config(change)
            .validate();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
}
