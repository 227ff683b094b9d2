//! Exchanges that one side ends before the other has finished.

use std::io::Read;
use std::net::Shutdown;

use super::*;

#[test]
fn a_quiet_stream_does_not_outlive_its_client_for_ever() {
    with_server(json!({"handler_timeout_sec": 1}), |server| {
        let [mut stays, mut leaves] = [(); 2].map(|()| server.connect());
        for client in [&mut stays, &mut leaves] {
            client.send(head("GET /quiet", "")).read_head().unwrap();
            assert_eq!(client.read_chunk().unwrap(), b"first");
        }
        leaves.stream().shutdown(Shutdown::Write).unwrap();
        leaves.expect_close();
        assert_eq!(server.stats()["requests"]["active"], 2);
    });
}

#[test]
fn an_event_stream_ends_as_soon_as_its_client_closes() {
    with_defaults(|server| {
        let mut client = server.connect();
        client
            .send(head("GET /quiet-events", ""))
            .read_head()
            .unwrap();
        assert_eq!(client.read_chunk().unwrap(), b"first");
        drop(client);
        server.wait_until_idle();
    });
}

#[test]
fn a_client_that_writes_all_before_it_reads_gets_a_large_early_answer() {
    with_server(json!({"max_body_size": 0}), |server| {
        let (mut client, len) = (server.connect(), 32 << 20);
        let timeout = Some(reactor_tests::PATIENCE / 3);
        client.stream().set_write_timeout(timeout).unwrap();
        let length = format!("Content-Length: {len}\r\n");
        client.send(head("POST /unread/16000000", &length));
        assert_eq!(client.send(vec![0; len]).reply().body.len(), 16_000_000);
        client.expect_close();
    });
}

#[test]
fn a_file_that_is_longer_than_its_promise_is_not_sent_past_it() {
    with_defaults(|server| {
        let (mut client, mut rest) = (server.connect(), Vec::new());
        client.send(head("GET /misdeclared", "Connection: close\r\n"));
        let reply = client.read_head().unwrap();
        assert_eq!(reply.header("content-length"), Some("10"));
        assert!(client.0.read_to_end(&mut rest).unwrap() < 10);
    });
}
