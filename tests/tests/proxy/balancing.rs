//! Turns, rests and retries.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use reactor_tests::{on_both_backends, until};
use serde_json::json;

use crate::upstream::{Upstream, refusing};
use crate::{gateway, head, with_gateway};

pub fn named(name: &'static str) -> Upstream {
    Upstream::start(move |peer| peer.read_body().and_then(|_| peer.ok(name)))
}

#[test]
fn the_living_take_even_turns_and_any_request_passes_over_the_dead() {
    on_both_backends(|backend| {
        let (a, (_held, dead), b) = (named("a"), refusing(), named("b"));
        let setup = gateway(&[a.url(), dead, b.url()], json!({"rest_sec": 600}));
        let server = setup.backend(backend).start();
        let mut client = server.connect();
        let request = head("POST /", "Transfer-Encoding: chunked\r\n") + "1\r\nx\r\n0\r\n\r\n";
        let order: String = (0..8)
            .map(|_| client.send(&request).reply().text())
            .collect();
        assert_eq!(order, "abababab");
        server.wait_for_log("Connection refused");
    });
}

#[test]
fn an_upstream_comes_back_after_its_rest_or_when_it_is_the_only_hope() {
    for (has_partner, rest_sec) in [(true, 1), (false, 600)] {
        let (partner, (held, late)) = (named("partner"), refusing());
        let upstreams = [late, partner.url()];
        let upstreams = &upstreams[..1 + usize::from(has_partner)];
        let server = gateway(upstreams, json!({"rest_sec": rest_sec})).start();
        assert_eq!(server.get("/").status, if has_partner { 200 } else { 502 });
        held.listen(8).unwrap();
        let _late = Upstream::on(held.into(), |peer| peer.ok("late"));
        until("it gets a request", || server.get("/").text() == "late");
    }
}

#[test]
fn only_what_is_safe_to_repeat_goes_to_a_second_upstream() {
    let chunked = "Transfer-Encoding: chunked\r\n";
    for (request, status) in [
        (head("GET /", ""), 200),
        (head("PUT /", "Content-Length: 2\r\n") + "hi", 200),
        (head("POST /", "Content-Length: 2\r\n") + "hi", 502),
        (head("PUT /", chunked) + "2\r\nhi\r\n0\r\n\r\n", 502),
    ] {
        let dying = Upstream::start(|peer| {
            peer.read_body()?;
            peer.send("HTTP/1.1 200 OK\r\nContent-Le").and(None)
        });
        let living = named("living");
        let server = gateway(&[dying.url(), living.url()], json!({})).start();
        assert_eq!(server.connect().send(&request).reply().status, status);
        assert_eq!(living.connections(), usize::from(status == 200));
    }
}

#[test]
fn a_request_that_kills_upstreams_is_not_given_to_all_of_them() {
    let upstreams = [(); 5].map(|()| Upstream::start(|peer| peer.reset()));
    let server = gateway(&upstreams.each_ref().map(Upstream::url), json!({})).start();
    assert_eq!(server.get("/").status, 502);
    assert_eq!(
        upstreams.iter().map(Upstream::connections).sum::<usize>(),
        3
    );
}

#[test]
fn a_pooled_connection_that_closes_under_a_request_is_replaced_if_that_is_safe() {
    let posts = Arc::new(AtomicUsize::new(0));
    let upstream = || {
        let posts = posts.clone();
        Upstream::start(move |peer| {
            posts.fetch_add(usize::from(peer.head.starts_with("POST")), SeqCst);
            (peer.served == 0).then(|| peer.ok("fresh"))?
        })
    };
    with_gateway(upstream, json!({}), |server, upstream| {
        let mut client = server.connect();
        for _ in 0..5 {
            assert_eq!(client.get("/").text(), "fresh");
        }
        assert_eq!(upstream.connections(), 5);
        client.request("POST", "/", &[], b"");
    });
    assert_eq!(posts.load(SeqCst), 2);
}

#[test]
fn a_post_avoids_a_connection_that_has_been_idle_long_enough_to_be_closing() {
    let upstream = || Upstream::start(|peer| (peer.served == 0).then(|| peer.ok("fresh"))?);
    with_gateway(upstream, json!({}), |server, _| {
        assert_eq!(server.get("/").status, 200);
        std::thread::sleep(std::time::Duration::from_secs(1));
        assert_eq!(server.connect().request("POST", "/", &[], b"").status, 200);
    });
}

#[test]
fn bytes_beyond_a_response_never_answer_the_next_request() {
    let upstream = || {
        let response = |body| format!("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n{body}");
        Upstream::start(move |peer| peer.send(response("mine") + &response("evil")))
    };
    with_gateway(upstream, json!({}), |server, _| {
        for _ in 0..3 {
            assert_eq!(server.get("/").text(), "mine");
        }
    });
}
