//! Stream states and shutdown (RFC 9113 §5.1 and §6.8).

use reactor_protocol::http2::{ErrorCode, Settings};

use crate::peer::*;

#[test]
fn nothing_may_follow_the_end_of_a_request() {
    for late in [frame(DATA, 0, 1, b"x"), headers(1, END_STREAM, &GET)] {
        let mut peer = Peer::new();
        peer.open(1, END_STREAM);
        peer.send(&late).expect_reset(1, ErrorCode::STREAM_CLOSED);
    }
}

#[test]
fn a_closed_stream_takes_only_frames_that_may_have_crossed_its_end() {
    for was_reset in [false, true] {
        let mut peer = Peer::new();
        let stream = peer.open(1, END_STREAM);
        if was_reset {
            assert_eq!(
                peer.send(&reset(1, ErrorCode(0xff))).seen(),
                [Seen::Reset(1, ErrorCode(0xff))]
            );
        } else {
            peer.respond(stream, true);
        }
        peer.send(
            &[
                window_update(1, 1),
                reset(1, ErrorCode::CANCEL),
                frame(PRIORITY, 0, 1, &[0; 5]),
            ]
            .concat(),
        )
        .expect_output(&[]);
        peer.send(&headers(1, END_STREAM, &GET))
            .expect_goaway(ErrorCode::STREAM_CLOSED);
    }
    let mut peer = Peer::new();
    peer.open(1, 0);
    peer.send(&reset(1, ErrorCode::CANCEL))
        .send(&frame(DATA, 0, 1, b"x"))
        .expect_reset(1, ErrorCode::STREAM_CLOSED);
}

#[test]
fn identifiers_only_grow() {
    let mut peer = Peer::new();
    peer.open(5, END_STREAM);
    peer.send(&headers(3, END_STREAM, &GET))
        .expect_goaway(ErrorCode::PROTOCOL_ERROR);
}

#[test]
fn late_frames_of_streams_that_we_reset_are_ignored_but_still_decoded() {
    let mut peer = Peer::new();
    for id in (1..600).step_by(2) {
        let stream = peer.open(id, 0);
        peer.server.reset(stream, ErrorCode::CANCEL, &mut peer.out);
        peer.expect_reset(id, ErrorCode::CANCEL);
    }
    for id in [1, 599] {
        peer.send(&frame(DATA, 0, id, b"late")).send(&headers(
            id,
            END_STREAM,
            &[("x-late", "yes")],
        ));
    }
    assert_eq!(peer.seen(), []);
    peer.send(&frame(HEADERS, END_HEADERS, 601, &[0x82, 0x86, 0x84, 0xbe]))
        .expect_output(&[]);
    let [Seen::Request(601, head)] = &peer.seen()[..] else {
        panic!()
    };
    assert_eq!(head.fields, [("x-late".into(), "yes".into())]);
}

#[test]
fn a_stream_past_the_limit_is_refused_and_a_stale_key_does_nothing() {
    let mut peer = Peer::with(Settings {
        max_concurrent_streams: 1,
        ..Settings::default()
    });
    let first = peer.open(1, END_STREAM);
    peer.send(&headers(3, END_STREAM, &GET))
        .expect_reset(3, ErrorCode::REFUSED_STREAM);
    peer.respond(first, true);
    let next = peer.open(5, END_STREAM);
    assert_eq!(next.slot(), first.slot());
    peer.server.send_head(first, 200, [], true, &mut peer.out);
    peer.server.reset(first, ErrorCode::CANCEL, &mut peer.out);
    peer.expect_output(&[]);
    assert!(peer.server.is_open(next));
}

#[test]
fn after_an_early_response_one_window_of_the_request_is_thrown_away() {
    let mut peer = Peer::new();
    for id in [1, 3] {
        let stream = peer.open(id, 0);
        peer.respond(stream, true);
    }
    peer.send(&frame(DATA, END_STREAM, 1, b"short"))
        .expect_output(&[]);
    peer.send(&frame(DATA, 0, 3, &[0; 13_107]).repeat(5))
        .expect_output(&[]);
    assert_eq!((peer.seen(), peer.server.open_streams()), (vec![], 1));
    peer.send(&frame(DATA, 0, 3, b"x"))
        .expect_reset(3, ErrorCode::FLOW_CONTROL_ERROR);
}

#[test]
fn a_drain_serves_the_streams_that_crossed_its_first_goaway() {
    let mut peer = Peer::new();
    peer.server.begin_drain(&mut peer.out);
    peer.expect_output(&[goaway(0x7fff_ffff), frame(PING, 0, 0, b"draining")]);
    let crossed = peer.open(1, END_STREAM);
    assert!(!peer.server.is_drain_acknowledged());
    peer.send(&frame(PING, ACK, 0, b"draining"))
        .expect_output(&[]);
    assert!(peer.server.is_drain_acknowledged());
    peer.server.refuse_new_streams(&mut peer.out);
    peer.expect_output(&[goaway(1)]);
    peer.send(&headers(3, 0, &GET))
        .send(&frame(DATA, END_STREAM, 3, b"x"))
        .expect_output(&[]);
    assert_eq!(peer.seen(), []);
    assert!(!peer.server.is_drained());
    peer.respond(crossed, true);
    assert!(peer.server.is_drained());
    // The last stream that a GOAWAY names never grows.
    assert_eq!(
        peer.send(&window_update(0, 0)).frames()[0].payload[..4],
        [0, 0, 0, 1]
    );
}
