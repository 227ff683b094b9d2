//! Requests that are refused, and clients that give up.

use std::io::Write;
use std::net::Shutdown;

use super::*;

#[test]
fn each_fault_gets_its_status_and_its_cause() {
    with_defaults(|server| {
        let mut bystander = server.connect();
        let post = |fields: &str| head("POST /echo", fields);
        let long = "a".repeat(9000);
        for (request, status, cause) in [
            ("nonsense\0\r\n\r\n".into(), 400, "request line"),
            ("GET / HTTP/1.1\r\n\r\n".into(), 400, "Host"),
            ("GET / HTTP/1.1\nHost: h\n\n".into(), 400, "CRLF"),
            (post("A : b\r\n"), 400, "header name"),
            (post("Content-Length: -1\r\n"), 400, "Content-Length"),
            (
                post(&format!("Content-Length: 1\r\n{CHUNKED}")),
                400,
                "both",
            ),
            (post(CHUNKED) + "zz\r\n", 400, "chunk size"),
            (head("POST /ignore", CHUNKED) + "1\r\nxx", 400, "chunk data"),
            (
                post("Content-Length: 1048577\r\n"),
                413,
                "max_body_size (1048576",
            ),
            (
                head(&format!("GET /{long}"), ""),
                414,
                "max_header_size (8192",
            ),
            (post("Expect: wonders\r\n"), 417, "100-continue"),
            (
                post(&format!("A: {long}\r\n")),
                431,
                "max_header_size (8192",
            ),
            (
                post(CHUNKED) + &format!("0\r\nA: {long}"),
                431,
                "max_header_size",
            ),
            (post("Transfer-Encoding: gzip, chunked\r\n"), 501, "chunked"),
            (head("CONNECT h:1", ""), 501, "CONNECT"),
            ("GET / HTTP/3.0\r\n\r\n".into(), 505, "HTTP/1.1"),
        ] {
            let mut client = server.connect();
            let reply = client.send(&request).reply();
            assert_eq!(reply.status, status, "{request:.80}");
            assert!(reply.text().contains(cause), "{}", reply.text());
            assert_eq!(reply.header("connection"), Some("close"));
            client.expect_close();
            assert_eq!(bystander.get("/health").status, 200);
        }
    });
}

#[test]
fn earlier_requests_of_a_pipeline_are_still_answered() {
    with_defaults(|server| {
        let mut client = server.connect();
        client.send(head("GET /users/1", "") + &head("GET /sleep/5", "") + "\x01\r\n\r\n");
        assert_eq!([(); 3].map(|()| client.reply().status), [200, 200, 400]);
    });
}

#[test]
fn a_client_that_is_still_uploading_reads_its_refusal() {
    with_defaults(|server| {
        let data = vec![b'x'; 24 << 20];
        assert_eq!(
            server.connect().request("POST", "/echo", &[], &data).status,
            413
        );
        let mut client = server.connect();
        client
            .send(head("POST /count", CHUNKED) + "1800000\r\n")
            .send(&data);
        assert_eq!(client.reply().status, 413);
        assert_eq!(
            server
                .connect()
                .request("POST", "/roomy", &[], &data)
                .text(),
            "25165824"
        );
    });
}

#[test]
fn a_refused_client_cannot_upload_for_ever() {
    with_defaults(|server| {
        let mut client = server.connect();
        client.send(head("POST /echo", "Content-Length: 999999999999\r\n"));
        let block = vec![0; 1 << 20];
        assert!((0..1024).any(|_| client.stream().write_all(&block).is_err()));
    });
}

#[test]
fn leaving_at_any_byte_leaves_nothing_behind() {
    with_defaults(|server| {
        let fields = format!("Expect: 100-continue\r\n{CHUNKED}");
        let request = head("POST /echo", &fields) + "2\r\nab\r\n0\r\nA: b\r\n\r\n";
        for cut in 1..request.len() {
            let [mut closes, mut resets, mut half_closes] = [(); 3].map(|()| server.connect());
            for client in [&mut closes, &mut resets, &mut half_closes] {
                client.send(&request[..cut]);
            }
            resets.reset();
            half_closes.stream().shutdown(Shutdown::Write).unwrap();
            let mut replies = std::iter::repeat_with(|| half_closes.reply().status);
            assert_eq!(replies.find(|&status| status != 100), Some(400), "{cut}");
        }
        let mut download = server.connect();
        download
            .send(head("GET /blocks/1000000", ""))
            .read_head()
            .unwrap();
        download.reset();
    });
}
