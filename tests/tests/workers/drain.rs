//! Stopping, and dying.

use std::net::TcpStream;

use rustix::process::Signal;

use super::*;

#[test]
fn idle_connections_close_and_running_requests_finish() {
    on_both_backends(|backend| {
        for signal in [Signal::TERM, Signal::INT] {
            let mut server = fixture(backend).start();
            let [mut unused, mut idle, mut uploading, mut in_head] =
                [(); 4].map(|()| server.connect());
            assert_eq!(idle.get("/health").status, 200);
            in_head.send("GET /health HT");
            uploading.send("POST /count HTTP/1.1\r\nHost: h\r\nContent-Length: 4\r\n\r\nab");
            wait_for_requests(&server, 1);

            server.signal(signal);
            idle.expect_close();
            unused.expect_close();
            until("the port closes", || {
                TcpStream::connect(server.address()).is_err()
            });
            let reply = uploading.send("cd").reply();
            assert_eq!(
                (&*reply.text(), reply.header("connection")),
                ("4", Some("close"))
            );
            assert_eq!(
                in_head.send("TP/1.1\r\nHost: h\r\n\r\n").reply().status,
                200
            );
            assert!(server.wait().success());
        }
    });
}

#[test]
fn behind_a_balancer_an_idle_connection_may_send_one_more_request() {
    let mut server = fixture("auto")
        .config(json!({"shutdown_delay_sec": 1}))
        .start();
    let mut idle = server.connect();
    assert_eq!(idle.get("/health").status, 200);
    server.terminate();
    until("the port closes", || {
        TcpStream::connect(server.address()).is_err()
    });
    assert_eq!(idle.get("/health").header("connection"), Some("close"));
    assert!(server.wait().success());
}

#[test]
fn the_deadline_holds_against_any_handler() {
    on_both_backends(|backend| {
        for target in [
            "/never",
            "/blocks/1000000",
            "/offload/3600000",
            "/block/3600000",
        ] {
            let config = json!({"shutdown_drain_timeout_sec": 1, "worker_threads": 1});
            let mut server = fixture(backend).config(config).start();
            let mut client = server.connect();
            client.send(get(target));
            until("it runs", || {
                let status = server.control(["status", "--json"]).stdout;
                String::from_utf8_lossy(&status)
                    .replace(' ', "")
                    .contains("\"requests_active\":1")
            });
            server.terminate();
            assert!(server.wait().success(), "{target}");
        }
    });
}

#[test]
fn a_dead_worker_is_replaced_until_it_dies_too_often() {
    on_both_backends(|backend| {
        let mut server = fixture(backend)
            .config(json!({"worker_threads": 1}))
            .start();
        let descriptors = server.descriptors();
        for _ in 0..5 {
            let mut bystander = server.connect();
            assert_eq!(bystander.get("/visits").text(), "1");
            server.connect().send(get("/die")).expect_close();
            bystander.expect_close();
            server.wait_until_idle();
        }
        until("descriptors return", || server.descriptors() <= descriptors);
        server.connect().send(get("/die"));
        assert_eq!(server.wait().code(), Some(1));
        assert!(server.log().contains("worker 0 died 6 times"));
    });
}
