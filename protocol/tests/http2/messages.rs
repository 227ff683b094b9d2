//! Well-formed and malformed requests (RFC 9113 §8, RFC 8441).

use reactor_protocol::http2::{ErrorCode, Settings};

use crate::peer::*;

const CONNECT: (&str, &str) = (":method", "CONNECT");

#[test]
fn cookies_are_joined_and_the_authority_becomes_host() {
    let head = accepted(&get_with(&[
        ("cookie", "a=1"),
        ("te", "trailers"),
        ("cookie", "b=2"),
        ("host", "A.test:80"),
        ("x", ""),
    ]));
    let fields: Vec<_> = head
        .fields
        .iter()
        .map(|(name, value)| format!("{name}: {value}"))
        .collect();
    assert_eq!(
        fields,
        ["te: trailers", "x: ", "cookie: a=1; b=2", "host: a.test"]
    );
}

#[test]
fn every_form_of_target_is_accepted() {
    assert_eq!(
        accepted(&[(":method", "OPTIONS"), GET[1], (":path", "*")]).line,
        "OPTIONS *"
    );
    assert_eq!(
        accepted(&[GET[0], GET[1], (":path", "/é?q")]).line,
        "GET /é?q"
    );
    assert_eq!(
        accepted(&[CONNECT, (":authority", "[::1]:443")]).line,
        "CONNECT [::1]:443"
    );
    assert_eq!(
        accepted(&[CONNECT, (":protocol", "websocket"), GET[1], GET[2], GET[3]]).line,
        "CONNECT / websocket"
    );
}

#[test]
fn a_bad_field_makes_a_request_malformed() {
    for field in [
        ("Upper", "x"),
        ("a b", "x"),
        ("a:b", "x"),
        ("é", "x"),
        ("\x7f", "x"),
        ("", "x"),
        (":status", "200"),
        ("x", "a\nb"),
        ("x", "a\rb"),
        ("x", "a\0b"),
        ("x", " a"),
        ("x", "a\t"),
        ("cookie", "a\n"),
        ("connection", "close"),
        ("keep-alive", "1"),
        ("proxy-connection", "x"),
        ("transfer-encoding", "chunked"),
        ("upgrade", "h2c"),
        ("te", "gzip"),
        ("host", "b.test"),
        (":path", "/"),
        (":protocol", "websocket"),
        ("content-length", "+0"),
        ("content-length", ""),
        ("content-length", "1"),
        ("content-length", "18446744073709551616"),
    ] {
        expect_malformed(&get_with(&[field]));
    }
}

#[test]
fn a_bad_set_of_fields_makes_a_request_malformed() {
    let [method, scheme, path, authority] = GET;
    for fields in [
        &[scheme, path][..],
        &[method, path],
        &[method, scheme],
        &[method, scheme, ("x", "y"), path],
        &[(":method", "G T"), scheme, path],
        &[method, (":scheme", ""), path],
        &[method, scheme, (":path", "")],
        &[method, scheme, (":path", "x")],
        &[method, scheme, (":path", "*")],
        &[method, scheme, (":path", "/a b")],
        &[method, scheme, path, (":authority", "me@a.test")],
        &[method, scheme, path, ("host", "a"), ("host", "a")],
        &[
            method,
            scheme,
            path,
            ("content-length", "1"),
            ("content-length", "0"),
        ],
        &[method, scheme, path, (":authority", "a.test:http")],
        &[method, scheme, path, (":authority", "")],
        &[CONNECT],
        &[CONNECT, authority],
        &[CONNECT, (":authority", "a:1"), path],
        &[CONNECT, (":protocol", "websocket"), authority],
    ] {
        expect_malformed(fields);
    }
}

#[test]
fn a_bad_field_stays_bad_when_it_comes_from_the_table() {
    let mut peer = Peer::new();
    peer.send(&headers(1, END_STREAM, &get_with(&[("x", "a\nb")])))
        .expect_reset(1, ErrorCode::PROTOCOL_ERROR);
    peer.send(&frame(HEADERS, END_HEADERS, 3, &[0x82, 0x86, 0x84, 0xbe]))
        .expect_reset(3, ErrorCode::PROTOCOL_ERROR);
    // The same name with a good value is fine.
    peer.send(&frame(
        HEADERS,
        END_HEADERS,
        5,
        &[0x82, 0x86, 0x84, 0x7e, 1, b'a'],
    ))
    .expect_output(&[]);
    assert!(peer.requests.contains_key(&5));
}

#[test]
fn a_body_must_have_its_declared_length() {
    for rest in [
        frame(DATA, 0, 1, b"345"),
        frame(DATA, END_STREAM, 1, b"3"),
        headers(1, END_STREAM, &[("x", "y")]),
    ] {
        let mut peer = Peer::new();
        peer.send(&headers(1, 0, &get_with(&[("content-length", "4")])))
            .send(&frame(DATA, 0, 1, b"12"))
            .seen();
        peer.send(&rest).expect_reset(1, ErrorCode::PROTOCOL_ERROR);
        assert_eq!(peer.seen(), [Seen::Reset(1, ErrorCode::PROTOCOL_ERROR)]);
    }
}

#[test]
fn trailers_end_a_request_and_hold_no_pseudo_fields() {
    let mut peer = Peer::new();
    for id in [1, 3, 5] {
        peer.open(id, 0);
    }
    let [Seen::Trailers(1, trailers)] =
        &peer.send(&headers(1, END_STREAM, &[("x-sum", "7")])).seen()[..]
    else {
        panic!()
    };
    assert_eq!(trailers.fields, [("x-sum".into(), "7".into())]);
    peer.send(&headers(3, 0, &[("x-sum", "7")]))
        .expect_reset(3, ErrorCode::PROTOCOL_ERROR);
    peer.send(&headers(5, END_STREAM, &[GET[0]]))
        .expect_reset(5, ErrorCode::PROTOCOL_ERROR);
}

#[test]
fn a_block_that_inflates_is_cut_off_at_the_limit_and_the_connection_goes_on() {
    let mut peer = Peer::with(Settings {
        max_header_list_size: 10_000,
        ..Settings::default()
    });
    let bomb = [
        block(&get_with(&[("x", &"y".repeat(3000))])),
        vec![0xbe; 12_000],
    ]
    .concat();
    let [Seen::Request(1, head)] = &peer.send(&frame(HEADERS, END_HEADERS, 1, &bomb)).seen()[..]
    else {
        panic!()
    };
    assert_eq!(head.fields.len(), 3);
    assert!(peer.requests[&1].is_oversized);
    peer.open(3, 0);
    assert!(!peer.requests[&3].is_oversized);
}

fn accepted(fields: &[(&str, &str)]) -> Section {
    match Peer::new()
        .send(&headers(1, END_STREAM, fields))
        .seen()
        .pop()
    {
        Some(Seen::Request(1, head)) => head,
        other => panic!("{fields:?} gave {other:?}"),
    }
}

fn expect_malformed(fields: &[(&str, &str)]) {
    let mut peer = Peer::new();
    let seen = peer.send(&headers(1, END_STREAM, fields)).seen();
    assert_eq!(
        seen,
        [Seen::Rejected(ErrorCode::PROTOCOL_ERROR)],
        "{fields:?}"
    );
    peer.expect_reset(1, ErrorCode::PROTOCOL_ERROR);
}
