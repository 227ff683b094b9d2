//! /ready, /metrics and the private listener.

use reactor_tests::Client;

use super::*;

#[test]
fn metrics_count_what_happened() {
    let mut server = fixture("auto")
        .config(json!({"metrics": {"enabled": true}}))
        .start();
    let mut client = server.connect();
    for target in ["/users/1", "/users/22", "/missing", "/fail", "/sleep/30"] {
        client.get(target);
    }
    client.request("POST", "/count", &[], b"12345");
    assert!(server.reload(json!({})).status.success());
    let page = client.get("/metrics").text();
    for line in [
        "reactor_http_requests_total{protocol=\"http1\",status=\"2xx\"} 4",
        "reactor_http_requests_total{protocol=\"http1\",status=\"4xx\"} 1",
        "reactor_http_requests_total{protocol=\"http1\",status=\"5xx\"} 1",
        "reactor_http_request_duration_seconds_bucket{le=\"+Inf\"} 6",
        "reactor_http_request_duration_seconds_count 6",
        "reactor_http_request_body_bytes_total 5",
        "reactor_http_response_body_bytes_total 42",
        "reactor_reloads_total{result=\"ok\"} 1",
    ] {
        assert!(
            page.lines().any(|found| found == line),
            "{line} is not in\n{page}"
        );
    }
    assert!(!page.contains("le=\"0.025\"} 6"));
}

#[test]
fn a_private_listener_takes_over_the_figures_and_answers_while_paused() {
    let private = json!([{"address": "127.0.0.1:0", "private": true}]);
    let config = json!({"metrics": {"enabled": true}, "listeners": private});
    let server = fixture("auto").config(config).start();
    let private = |target| Client::connect(server.addresses[1]).get(target).status;
    let targets = ["/health", "/ready", "/stats", "/metrics", "/users/1"];
    assert_eq!(
        targets.map(|target| server.get(target).status),
        [200, 200, 404, 404, 200]
    );
    assert_eq!(targets.map(private), [200, 200, 200, 200, 404]);

    assert!(server.control(["pause"]).status.success());
    assert_eq!([private("/ready"), private("/health")], [503, 200]);
    assert!(server.control(["resume"]).status.success());
    assert_eq!(server.get("/ready").status, 200);
}

#[test]
fn ready_fails_before_the_listeners_close() {
    let server = Setup::runner()
        .config(json!({"shutdown_delay_sec": 300}))
        .start();
    server.terminate();
    until("it is not ready", || server.get("/ready").status == 503);
    assert_eq!(server.get("/ready").json()["status"], "draining");
    assert_eq!(server.get("/health").status, 200);
}
