//! Windows in both directions (RFC 9113 §6.9).

use reactor_protocol::http2::{ErrorCode, PREFACE, Settings};

use crate::peer::*;

#[test]
fn sending_stops_at_either_window() {
    let mut peer = Peer::new();
    let stream = peer.open(1, END_STREAM);
    peer.respond(stream, false);
    assert_eq!(peer.send_body(stream, 100_000), 65_535);
    let lengths: Vec<_> = peer
        .frames()
        .iter()
        .map(|frame| frame.payload.len())
        .collect();
    assert_eq!(lengths, [16_384, 16_384, 16_384, 16_383]);
    assert_eq!(
        peer.send(&window_update(1, 10)).seen(),
        [Seen::WindowOpened(1)]
    );
    assert_eq!(peer.send_body(stream, 100), 0);
    assert_eq!(peer.send(&window_update(0, 4)).send_body(stream, 100), 4);
    peer.out.clear();
    peer.server.send_data(stream, &[], true, &mut peer.out);
    peer.expect_output(&[frame(DATA, END_STREAM, 1, &[])]);
    assert_eq!(peer.server.open_streams(), 0);
}

#[test]
fn settings_move_open_windows_even_below_zero() {
    let mut peer = Peer::new();
    let stream = peer.send(&setting(4, 3)).open(1, END_STREAM);
    peer.respond(stream, false);
    assert_eq!(peer.send_body(stream, 10), 3);
    assert_eq!(
        peer.send(&setting(4, 1))
            .send(&window_update(1, 2))
            .send_body(stream, 10),
        0
    );
    assert_eq!(peer.send(&setting(4, 2)).seen(), [Seen::AllWindowsOpened]);
    assert_eq!(peer.send_body(stream, 10), 1);
}

#[test]
fn a_stream_window_opens_only_as_the_body_is_read() {
    let mut peer = Peer::with(Settings {
        initial_window_size: 100,
        ..Settings::default()
    });
    let stream = peer.open(1, 0);
    peer.send(&frame(DATA, 0, 1, &[0; 100]));
    peer.server.release(stream, 49, &mut peer.out);
    peer.expect_output(&[]);
    assert!(peer.server.is_holding_back(stream));
    peer.server.release(stream, 11, &mut peer.out);
    assert!(!peer.server.is_holding_back(stream));
    peer.expect_output(&[window_update(1, 60)]);
    peer.send(&frame(DATA, 0, 1, &[0; 60])).expect_output(&[]);
    peer.send(&frame(DATA, 0, 1, &[0]))
        .expect_reset(1, ErrorCode::FLOW_CONTROL_ERROR);
}

#[test]
fn an_answered_request_can_be_let_finish() {
    let mut peer = Peer::with(Settings {
        initial_window_size: 100,
        ..Settings::default()
    });
    let stream = peer.open(1, 0);
    peer.send(&frame(DATA, 0, 1, &[0; 60]))
        .respond(stream, true);
    peer.server.discard_rest(stream, 1000, &mut peer.out);
    peer.send(&frame(DATA, END_STREAM, 1, &[0; 1000]))
        .expect_output(&[window_update(1, 960)]);
    assert_eq!(peer.server.open_streams(), 0);
}

#[test]
fn padding_is_given_back_unasked() {
    let mut peer = Peer::with(Settings {
        initial_window_size: 100,
        ..Settings::default()
    });
    peer.open(1, 0);
    peer.send(&frame(DATA, PADDED, 1, &[79; 90]))
        .expect_output(&[window_update(1, 80)]);
}

#[test]
fn a_small_window_binds_only_once_it_is_acknowledged() {
    let mut peer = Peer::silent(Settings {
        initial_window_size: 10,
        ..Settings::default()
    });
    let stream = peer
        .send(PREFACE)
        .send(&frame(SETTINGS, 0, 0, &[]))
        .open(1, 0);
    peer.out.clear();
    peer.send(&frame(DATA, 0, 1, &[0; 1000]))
        .send(&frame(SETTINGS, ACK, 0, &[]));
    peer.server.release(stream, 1000, &mut peer.out);
    peer.send(&frame(DATA, 0, 1, &[0; 10]))
        .expect_output(&[window_update(1, 1000)]);
    peer.send(&frame(DATA, 0, 1, &[0]))
        .expect_reset(1, ErrorCode::FLOW_CONTROL_ERROR);
}

#[test]
fn unread_and_discarded_bodies_never_shut_the_connection_window() {
    let mut peer = Peer::new();
    let (mut sent, mut granted) = (0, 1 << 20);
    for id in (1..200).step_by(2) {
        let stream = peer.open(id, 0);
        if id % 4 == 1 {
            peer.server.reset(stream, ErrorCode::CANCEL, &mut peer.out);
        }
        sent += 48_000;
        assert!(sent <= granted);
        for update in peer
            .send(&frame(DATA, 0, id, &[0; 16_000]).repeat(3))
            .frames()
        {
            if (update.kind, update.stream) == (WINDOW_UPDATE, 0) {
                granted += u32::from_be_bytes(update.payload.try_into().unwrap());
            }
        }
    }
    assert_eq!(peer.error, None);
}
