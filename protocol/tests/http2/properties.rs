//! Seeded conversations, sound and corrupted, give the same result however they are cut into reads.

use fastrand::Rng;
use reactor_protocol::http2::{ErrorCode, PREFACE, Settings};

use crate::peer::*;

#[test]
fn the_outcome_does_not_depend_on_how_bytes_arrive() {
    let (mut failures, mut requests) = (0, 0);
    for seed in 0..1500 {
        let mut rng = Rng::with_seed(seed);
        let mut bytes = conversation(&mut rng);
        for _ in 0..seed % 3 {
            let at = rng.usize(..bytes.len());
            bytes[at] ^= 1 << rng.u8(..8);
        }
        let settings = Settings {
            max_concurrent_streams: rng.u32(1..10),
            initial_window_size: rng.u32(1..3000),
            ..Settings::default()
        };
        let (mut whole, mut split) = (Peer::silent(settings), Peer::silent(settings));
        whole.send(&bytes);
        let (mut rest, longest) = (&bytes[..], [1, 7, 300][rng.usize(..3)]);
        while !rest.is_empty() {
            split.send(
                rest.split_off(..rng.usize(1..=longest).min(rest.len()))
                    .unwrap(),
            );
            if rng.u8(..20) == 0 {
                split.server.shrink();
            }
        }
        assert_eq!(split.seen(), whole.seen(), "seed {seed}");
        assert_eq!(split.frames(), whole.frames(), "seed {seed}");
        assert_eq!(split.error, whole.error, "seed {seed}");
        failures += usize::from(whole.error.is_some());
        requests += whole.requests.len();
    }
    assert!(
        (100..1200).contains(&failures) && requests > 3000,
        "{failures} {requests}"
    );
}

fn conversation(rng: &mut Rng) -> Vec<u8> {
    let mut bytes = [PREFACE, &setting(4, 100), &headers(1, 0, &GET)].concat();
    let mut highest = 1;
    for _ in 0..30 {
        let known = rng.u32(0..=highest / 2) * 2 + 1;
        let end = u8::from(rng.u8(..4) == 0);
        bytes.extend(match rng.u8(..13) {
            0..3 => {
                highest += 2;
                request(rng, highest, end)
            }
            3..6 => frame(DATA, end, known, &vec![b'd'; rng.usize(..200)]),
            6 => frame(DATA, PADDED | end, known, &vec![9; rng.usize(10..50)]),
            7 => headers(highest, END_STREAM, &[("x-trailer", "t")]),
            8 => window_update(known, rng.u32(..5)),
            9 => reset(
                known - 2 * u32::from(known == highest && known > 1),
                ErrorCode::CANCEL,
            ),
            10 => setting(4, rng.u32(..200)),
            11 => frame(SETTINGS, ACK, 0, &[]),
            _ => frame([PING, GOAWAY, 0xfa][rng.usize(..3)], 0, 0, &[1; 8]),
        });
    }
    bytes
}

fn request(rng: &mut Rng, id: u32, end: u8) -> Vec<u8> {
    let block = block(&get_with(&[
        ("cookie", "a=b"),
        ("x", &"v".repeat(rng.usize(..200))),
    ]));
    if rng.bool() {
        let payload = [&[2, 0, 0, 0, 0, 1], &block[..], &[0, 0]].concat();
        return frame(
            HEADERS,
            END_HEADERS | PADDED | HAS_PRIORITY | end,
            id,
            &payload,
        );
    }
    let (first, second) = block.split_at(rng.usize(..=block.len()));
    [
        frame(HEADERS, end, id, first),
        frame(CONTINUATION, END_HEADERS, id, second),
    ]
    .concat()
}
