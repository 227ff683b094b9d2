//! Health checks, and the ways of choosing an upstream.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Instant;

use reactor_tests::until;
use serde_json::json;

use crate::balancing::named;
use crate::upstream::Upstream;
use crate::{gateway, head};

#[test]
fn one_check_for_the_process_takes_an_upstream_out_and_back() {
    let (is_well, checks) = (
        Arc::new(AtomicBool::new(true)),
        Arc::new(AtomicUsize::new(0)),
    );
    let (state, count) = (is_well.clone(), checks.clone());
    let frail = Upstream::start(move |peer| {
        count.fetch_add(usize::from(peer.target() == "/up"), SeqCst);
        match peer.target() == "/up" && !state.load(SeqCst) {
            true => peer.send("HTTP/1.1 503 No\r\nContent-Length: 0\r\n\r\n"),
            false => peer.ok("frail"),
        }
    });
    let (steady, began) = (named("steady"), Instant::now());
    let check = json!({"health_check": {"path": "/up", "interval_sec": 1, "timeout_sec": 20}});
    let setup = gateway(&[frail.url(), steady.url()], check);
    let mut server = setup
        .config(json!({"worker_threads": 4, "metrics": {"enabled": true}}))
        .start();
    until("it is checked with no request made", || {
        checks.load(SeqCst) > 0
    });

    is_well.store(false, SeqCst);
    server.wait_for_log("is down, by its health check: it answered 503");
    assert!(
        server
            .reload(json!({"idle_timeout_sec": 99}))
            .status
            .success()
    );
    assert!((0..20).all(|_| server.get("/").text() == "steady"));
    let status = String::from_utf8(server.control(["status"]).stdout).unwrap();
    assert!(
        status.contains(&format!("{} is down: it answered 503", frail.url())),
        "{status}"
    );
    let (metrics, name) = (server.get("/metrics").text(), frail.url());
    assert!(
        metrics.contains(&format!(
            "reactor_upstream_state{{upstream=\"{name}\",state=\"down\"}} 1"
        )),
        "{metrics}"
    );

    is_well.store(true, SeqCst);
    until("it is back", || server.get("/").text() == "frail");
    assert!(checks.load(SeqCst) as u64 <= began.elapsed().as_secs() + 1);
}

#[test]
fn weights_share_the_turns_out() {
    let (a, b) = (named("a"), named("b"));
    let server = gateway(&[a.url(), b.url()], json!({"weights": [3, 1]})).start();
    let order = String::from_iter((0..40).map(|_| server.get("/").text()));
    assert!(
        order.matches('a').count() == 30 && !order.contains("bb"),
        "{order}"
    );
    let output = gateway(&[a.url(), b.url()], json!({"weights": [3]})).validate();
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("weights") && !output.status.success()
    );
}

#[test]
fn least_connections_passes_over_one_that_is_busy_with_a_body() {
    let upstreams = ["a", "b"].map(|name| {
        Upstream::start(move |peer| match peer.target() {
            "/slow" => peer
                .send(format!(
                    "HTTP/1.1 200 OK\r\nX-Name: {name}\r\nContent-Length: 9\r\n\r\n."
                ))
                .and_then(|()| peer.stall()),
            _ => peer.ok(name),
        })
    });
    let server = gateway(
        &upstreams.each_ref().map(Upstream::url),
        json!({"balance": "least_connections"}),
    )
    .start();
    let mut slow = server.connect();
    let reply = slow.send(head("GET /slow", "")).read_head().unwrap();
    let busy = reply.header("x-name").unwrap();
    assert!((0..10).all(|_| server.get("/").text() != busy));
    slow.reset();
    until("it has turns again", || server.get("/").text() == busy);
}

#[test]
fn a_hash_keeps_a_client_and_moves_only_those_of_an_upstream_that_is_gone() {
    for (balance, field, prefix) in [
        ("client_ip", "X-Forwarded-For", "192.0.2."),
        ("cookie:id", "Cookie", "other=1; id="),
    ] {
        let upstreams = ["a", "b", "c"].map(named);
        let urls = upstreams.each_ref().map(Upstream::url);
        let places = |urls: &[String]| {
            let setup = gateway(urls, json!({"balance": balance}));
            let server = setup
                .config(json!({"worker_threads": 2, "trusted_proxies": ["127.0.0.1"]}))
                .start();
            Vec::from_iter((0..90).map(|it| {
                server
                    .connect()
                    .request("GET", "/", &[(field, &format!("{prefix}{it}"))], b"")
                    .text()
            }))
        };
        let (before, after) = (places(&urls), places(&urls[1..]));
        assert_eq!(HashSet::<&String>::from_iter(&before).len(), 3);
        assert!(
            before
                .iter()
                .zip(&after)
                .all(|(old, new)| old == new || old == "a"),
            "{before:?} {after:?}"
        );
    }
}
