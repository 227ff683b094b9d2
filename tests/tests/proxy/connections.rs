//! Who may use a connection to an upstream, and for how long.

use reactor_tests::{Client, until};
use serde_json::json;

use crate::http2::{block_on, connect, read};
use crate::upstream::Upstream;
use crate::{gateway, head};

/// Remembers who has logged in on a connection, as IIS does, and answers with that name.
fn intranet() -> Upstream {
    thread_local!(static USER: std::cell::RefCell<String> = "nobody".to_owned().into());
    Upstream::start(|peer| {
        peer.read_body()?;
        if let Some((_, user)) = peer
            .header("authorization")
            .and_then(|it| it.split_once(' '))
        {
            USER.set(user.to_owned());
        }
        peer.ok(USER.with_borrow(String::clone))
    })
}

fn user(client: &mut Client, fields: &str) -> String {
    client.send(head("POST /", fields)).reply().text()
}

#[test]
fn a_login_on_a_connection_stays_with_its_client() {
    for scheme in ["NTLM", "negotiate"] {
        let upstreams = [intranet(), intranet()];
        let server = gateway(&upstreams.each_ref().map(Upstream::url), json!({})).start();
        let descriptors = server.descriptors();
        let (mut ada, mut other) = (server.connect(), server.connect());
        assert_eq!(
            user(&mut ada, &format!("Authorization: {scheme} ada\r\n")),
            "ada"
        );
        for _ in 0..3 {
            assert_eq!(user(&mut ada, ""), "ada");
        }
        drop(ada);
        until("her upstream connection has closed with hers", || {
            server.descriptors() <= descriptors + 1
        });
        for _ in 0..3 {
            assert_eq!(user(&mut other, ""), "nobody");
        }
    }
}

#[test]
fn a_login_is_shared_neither_by_a_balancer_nor_by_http2_nor_by_the_client() {
    let upstream = intranet();
    let setup = gateway(&[upstream.url()], json!({}));
    let server = setup
        .config(json!({"trusted_proxies": ["127.0.0.1"]}))
        .start();
    let mut balancer = server.connect();
    let (ada, other) = (
        "X-Forwarded-For: 1.1.1.1\r\n",
        "X-Forwarded-For: 2.2.2.2\r\n",
    );
    assert_eq!(
        user(&mut balancer, &format!("{ada}Authorization: NTLM ada\r\n")),
        "ada"
    );
    assert_eq!(user(&mut balancer, other), "nobody");
    assert_eq!(user(&mut balancer, ada), "ada");

    block_on(async {
        let mut client = connect(&server).await;
        for field in [("authorization", "NTLM eve"), ("a", "b")] {
            let request = http::Request::get("http://a.test/").header(field.0, field.1);
            let sent = client.send_request(request.body(()).unwrap(), true);
            let body = read(sent.unwrap().0.await.unwrap().body_mut()).await;
            assert_eq!(body.unwrap(), b"eve");
            assert_eq!(server.get("/").text(), "nobody");
        }
    });

    let fetch = |headers| {
        let order = json!({"url": upstream.url(), "headers": headers}).to_string();
        (server
            .connect()
            .request("POST", "/fetch", &[], order.as_bytes()))
        .json()["body"]
            .clone()
    };
    assert_eq!(fetch(json!([["Authorization", "NTLM app"]])), "app");
    assert_eq!(fetch(json!([])), "nobody");
    assert_eq!(server.get("/").text(), "nobody");
}

#[test]
fn busy_connections_are_replaced_at_their_greatest_age_and_by_a_reload() {
    let upstream = Upstream::mirror();
    let server = gateway(&[upstream.url()], json!({"max_connection_age_sec": 1})).start();
    until("a third connection is opened", || {
        assert_eq!(server.get("/").status, 200);
        upstream.connections() >= 3
    });

    let upstream = Upstream::mirror();
    let mut server = gateway(&[upstream.url()], json!({})).start();
    for expected in [1, 2] {
        (0..3).for_each(|_| assert_eq!(server.get("/").status, 200));
        assert_eq!(upstream.connections(), expected);
        assert!(server.reload(json!({})).status.success());
    }
}

#[test]
fn a_stop_ends_a_proxied_event_stream_between_events() {
    const HEAD: &str = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n";
    let upstream = Upstream::start(|peer| {
        let unfinished = if peer.target() == "/stalls" {
            "data: 2"
        } else {
            ""
        };
        peer.send(format!("{HEAD}data: 1\n\n{unfinished}"))?;
        peer.stall()
    });
    let setup = gateway(&[upstream.url()], json!({}));
    let mut server = setup
        .config(json!({"shutdown_drain_timeout_sec": 300}))
        .start();
    let clients = ["GET /", "GET /stalls"].map(|line| {
        let mut client = server.connect();
        assert_eq!(client.send(head(line, "")).read_head().unwrap().status, 200);
        assert!(client.read_chunk().unwrap().starts_with(b"data: 1\n\n"));
        client
    });
    block_on(async {
        let request = http::Request::get("http://a.test/").body(()).unwrap();
        let sent = connect(&server).await.send_request(request, true);
        let mut response = sent.unwrap().0.await.unwrap();
        let first = response.body_mut().data().await;
        assert_eq!(first.unwrap().unwrap(), "data: 1\n\n");
        server.terminate();
        assert_eq!(read(response.body_mut()).await.unwrap(), b"");
    });
    for mut client in clients {
        assert_eq!(client.read_chunk().unwrap(), b"");
    }
    assert!(server.wait().success());
}
