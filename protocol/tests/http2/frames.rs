//! The preface, and each frame's own rules (RFC 9113 §3 to §6).

use reactor_protocol::http2::hpack::Decoder;
use reactor_protocol::http2::{ErrorCode, PREFACE, Settings};

use crate::peer::*;

#[test]
fn the_server_speaks_first_and_acknowledges_settings() {
    let mut peer = Peer::silent(Settings::default());
    let first = &peer.frames()[0];
    assert_eq!((first.kind, first.flags), (SETTINGS, 0));
    assert!(first.payload.starts_with(&[0, 3, 0, 0, 0, 100]));
    assert!(first.payload.ends_with(&[0, 8, 0, 0, 0, 1]));
    assert_eq!(peer.send(PREFACE).server.incomplete_head(), Some(0));
    peer.send(&setting(0xf0, 7))
        .expect_output(&[frame(SETTINGS, ACK, 0, &[])]);
    assert_eq!(peer.server.incomplete_head(), None);
}

#[test]
fn a_wrong_preface_ends_the_connection() {
    for start in [
        b"PRI * HTTP/1".to_vec(),
        [PREFACE, &frame(PING, 0, 0, &[0; 8])].concat(),
        [PREFACE, &frame(SETTINGS, ACK, 0, &[])].concat(),
    ] {
        Peer::silent(Settings::default())
            .send(&start)
            .expect_goaway(ErrorCode::PROTOCOL_ERROR);
    }
}

#[test]
fn protocol_errors_end_the_connection() {
    let begun = frame(HEADERS, 0, 3, &block(&GET));
    expect_each_to_fail(
        ErrorCode::PROTOCOL_ERROR,
        &[
            frame(DATA, 0, 0, b"x"),
            frame(DATA, 0, 3, b"x"),
            frame(DATA, PADDED, 1, &[2, 0]),
            headers(0, 0, &GET),
            headers(2, 0, &GET),
            frame(HEADERS, PADDED | HAS_PRIORITY, 3, &[1, 0, 0, 0, 0, 0]),
            frame(PRIORITY, 0, 0, &[0; 5]),
            frame(PRIORITY, 0, 3, &[0, 0, 0, 3, 0]),
            reset(0, ErrorCode::CANCEL),
            reset(3, ErrorCode::CANCEL),
            frame(SETTINGS, 0, 1, &[]),
            setting(2, 2),
            setting(5, 16_383),
            setting(5, 1 << 24),
            setting(8, 2),
            frame(PUSH_PROMISE, END_HEADERS, 1, &[0, 0, 0, 2]),
            frame(PING, 0, 1, &[0; 8]),
            frame(GOAWAY, 0, 1, &[0; 8]),
            window_update(0, 0),
            window_update(3, 1),
            frame(CONTINUATION, END_HEADERS, 1, &[]),
            [begun.clone(), frame(CONTINUATION, END_HEADERS, 1, &[])].concat(),
            [begun.clone(), frame(PRIORITY, 0, 3, &[0; 5])].concat(),
            [begun, frame(0xff, 0, 3, &[])].concat(),
        ],
    );
}

#[test]
fn impossible_lengths_end_the_connection() {
    expect_each_to_fail(
        ErrorCode::FRAME_SIZE_ERROR,
        &[
            frame(DATA, 0, 1, &[0; 16_385]),
            frame(DATA, PADDED, 1, &[]),
            frame(HEADERS, HAS_PRIORITY, 3, &[0; 4]),
            frame(PRIORITY, 0, 3, &[0; 4]),
            frame(RST_STREAM, 0, 1, &[0; 3]),
            frame(SETTINGS, 0, 0, &[0; 3]),
            frame(SETTINGS, ACK, 0, &[0; 6]),
            frame(PING, 0, 0, &[0; 6]),
            frame(GOAWAY, 0, 0, &[0; 7]),
            frame(WINDOW_UPDATE, 0, 0, &[1; 3]),
        ],
    );
}

#[test]
fn overflowing_windows_and_undecodable_blocks_end_the_connection() {
    let widest = window_update(1, 0x7fff_ffff - 65_535);
    expect_each_to_fail(
        ErrorCode::FLOW_CONTROL_ERROR,
        &[
            setting(4, 1 << 31),
            window_update(0, 0x7fff_ffff),
            [widest, setting(4, 65_536)].concat(),
        ],
    );
    expect_each_to_fail(
        ErrorCode::COMPRESSION_ERROR,
        &[frame(HEADERS, END_HEADERS, 3, &[0x80])],
    );
}

#[test]
fn some_faults_cost_only_their_stream() {
    for (bytes, code) in [
        (frame(PRIORITY, 0, 1, &[0; 4]), ErrorCode::FRAME_SIZE_ERROR),
        (
            frame(PRIORITY, 0, 1, &[0x80, 0, 0, 1, 0]),
            ErrorCode::PROTOCOL_ERROR,
        ),
        (window_update(1, 0), ErrorCode::PROTOCOL_ERROR),
        (window_update(1, 0x7fff_ffff), ErrorCode::FLOW_CONTROL_ERROR),
    ] {
        let mut peer = Peer::new();
        peer.open(1, 0);
        peer.send(&bytes).expect_reset(1, code);
        assert_eq!(peer.seen(), [Seen::Reset(1, code)]);
        peer.open(3, 0);
    }
}

#[test]
fn unknown_frames_flags_and_the_reserved_bit_are_ignored() {
    let mut peer = Peer::new();
    peer.send(&frame(0xfa, 0xff, 9, &[1; 2000]))
        .send(&frame(PRIORITY, 0, 9, &[0; 5]));
    peer.send(&frame(GOAWAY, 0, 0, &[0xff; 3000]))
        .send(&frame(PING, ACK, 0, b"no reply"));
    peer.send(&frame(PING, 0xfe, 1 << 31, b"12345678"))
        .expect_output(&[frame(PING, ACK, 0, b"12345678")]);
    peer.open(1, 0);
}

#[test]
fn padding_priority_and_continuation_leave_a_request_intact() {
    let (mut peer, block) = (Peer::new(), block(&GET));
    let first = [&[3, 0, 0, 0, 0, 16], &block[..7], &[0; 3]].concat();
    peer.send(&frame(HEADERS, PADDED | HAS_PRIORITY, 1, &first))
        .send(&frame(CONTINUATION, 0, 1, &[]));
    assert_eq!(peer.server.incomplete_head(), Some(1));
    peer.send(&frame(CONTINUATION, END_HEADERS, 1, &block[7..]));
    peer.send(&frame(DATA, PADDED | END_STREAM, 1, b"\x02abc\0\0"));
    let [Seen::Request(1, head), body] = &peer.seen()[..] else {
        panic!()
    };
    assert_eq!(head.line, "GET /");
    assert_eq!(*body, Seen::Data(1, b"abc".to_vec(), true));
}

#[test]
fn a_long_response_head_continues_in_further_frames() {
    let (mut peer, value) = (Peer::new(), [b'~'; 40_000]);
    let stream = peer.open(1, END_STREAM);
    peer.server.send_head(
        stream,
        418,
        [(&b"X-Long"[..], &value[..])],
        true,
        &mut peer.out,
    );
    let frames = peer.frames();
    let kinds: Vec<_> = frames
        .iter()
        .map(|frame| (frame.kind, frame.flags))
        .collect();
    assert_eq!(
        kinds,
        [
            (HEADERS, END_STREAM),
            (CONTINUATION, 0),
            (CONTINUATION, END_HEADERS)
        ]
    );
    let block: Vec<u8> = frames.into_iter().flat_map(|frame| frame.payload).collect();
    let mut values = Vec::new();
    Decoder::default()
        .decode(&block, |field| values.push(field.value.to_vec()))
        .unwrap();
    assert_eq!(values, [&b"418"[..], &value]);
}

/// Sends each case on a connection of its own, where stream 1 is open.
#[track_caller]
fn expect_each_to_fail(code: ErrorCode, cases: &[Vec<u8>]) {
    for (number, bytes) in cases.iter().enumerate() {
        let mut peer = Peer::new();
        peer.open(1, 0);
        assert!(peer.send(bytes).error.is_some(), "case {number}");
        peer.expect_goaway(code);
        assert!(peer.send(&frame(PING, 0, 0, &[0; 8])).out.is_empty());
    }
}
