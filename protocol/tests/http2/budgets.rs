//! Floods are cut off, and busy honest clients are not (RFC 9113 §10.5).

use reactor_protocol::http2::{ErrorCode, Settings};

use crate::peer::*;

#[test]
fn frames_that_carry_nothing_run_out() {
    for bytes in [
        frame(PING, 0, 0, &[0; 8]),
        frame(SETTINGS, 0, 0, &[]),
        frame(SETTINGS, ACK, 0, &[]),
        frame(PRIORITY, 0, 9, &[0; 5]),
        frame(DATA, 0, 1, &[]),
        frame(DATA, PADDED, 1, &[0]),
        frame(0xfa, 0, 0, &[]),
        window_update(0, 1),
        goaway(0),
        reset(1, ErrorCode::CANCEL),
    ] {
        let mut peer = Peer::new();
        peer.open(1, 0);
        assert_eq!(peer.send(&bytes.repeat(1000)).error, None);
        peer.send(&bytes.repeat(1000))
            .expect_goaway(ErrorCode::ENHANCE_YOUR_CALM);
    }
}

#[test]
fn an_endless_field_block_is_cut_off() {
    for (len, count) in [(0, 2000), (1, 2000), (16_384, 9)] {
        let mut peer = Peer::new();
        peer.send(&frame(HEADERS, 0, 1, &[]));
        peer.send(&frame(CONTINUATION, 0, 1, &vec![0x82; len]).repeat(count))
            .expect_goaway(ErrorCode::ENHANCE_YOUR_CALM);
    }
}

#[test]
fn resets_run_out_whoever_sends_them() {
    let endings: [fn(u32) -> Vec<u8>; 3] = [
        |id| reset(id, ErrorCode::CANCEL),
        |id| window_update(id, 0),
        |id| frame(DATA, 0, id, b"x"),
    ];
    for ending in endings {
        let mut peer = Peer::new();
        for id in (1..2400).step_by(2) {
            peer.send(&headers(id, END_STREAM, &GET)).send(&ending(id));
        }
        peer.expect_goaway(ErrorCode::ENHANCE_YOUR_CALM);
    }
}

#[test]
fn resetting_blindly_runs_out_even_if_every_request_is_answered_first() {
    let mut peer = Peer::new();
    for id in (1..5000).step_by(2) {
        let stream = peer.open(id, END_STREAM);
        peer.respond(stream, true);
        if peer
            .send_more(&reset(id, ErrorCode::CANCEL))
            .error
            .is_some()
        {
            break;
        }
    }
    peer.expect_goaway(ErrorCode::ENHANCE_YOUR_CALM);
}

#[test]
fn a_browser_may_cancel_hundreds_of_requests_on_every_page() {
    let (mut peer, mut ids) = (Peer::new(), (1..).step_by(2));
    for _page in 0..20 {
        for id in ids.by_ref().take(500) {
            peer.open(id, END_STREAM);
            peer.send(&reset(id, ErrorCode::CANCEL));
        }
        peer.now_ms += 5000;
    }
    assert_eq!(peer.error, None);
}

#[test]
fn useful_work_pays_for_the_frames_around_it_without_any_time_passing() {
    let mut peer = Peer::new();
    for id in (1..10_000).step_by(2) {
        let stream = peer.open(id, END_STREAM);
        peer.respond(stream, false);
        assert_eq!(peer.send_body(stream, 10), 10);
        peer.send(
            &[
                frame(PRIORITY, 0, id, &[0; 5]),
                window_update(0, 10),
                window_update(id, 10),
                frame(PING, 0, 0, &[0; 8]),
                reset(id, ErrorCode::CANCEL),
            ]
            .concat(),
        );
    }
    assert_eq!(peer.error, None);
}

#[test]
fn a_hundred_times_the_usual_streams_finish_in_any_order() {
    let mut peer = Peer::with(Settings {
        max_concurrent_streams: 10_000,
        ..Settings::default()
    });
    let mut streams: Vec<_> = (1..20_000)
        .step_by(2)
        .map(|id| peer.open(id, END_STREAM))
        .collect();
    fastrand::Rng::with_seed(4).shuffle(&mut streams);
    for (done, stream) in streams.into_iter().enumerate() {
        assert_eq!(peer.server.open_streams(), 10_000 - done);
        peer.respond(stream, true);
    }
}
