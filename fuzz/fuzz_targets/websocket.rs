//! Frames give the same messages wherever they are split; each is within the limit, and text is UTF-8.
#![no_main]

use reactor_protocol::websocket::deflate::{Policy, Workspace};
use reactor_protocol::websocket::{Decoder, Event, Kind};

const LIMIT: usize = 100_000;

libfuzzer_sys::fuzz_target!(|input: (u8, bool, &[u8])| {
    let (step, context_takeover, wire) = input;
    let in_pieces = messages(wire, usize::from(step) + 1, context_takeover);
    assert_eq!(messages(wire, wire.len() + 1, context_takeover), in_pieces);
});

/// Which of two faults is met first may depend on the split, so errors are not compared.
fn messages(wire: &[u8], step: usize, context_takeover: bool) -> Vec<Vec<u8>> {
    let policy = Policy {
        context_takeover,
        window_bits: 15,
    };
    let mut decoder = Decoder::new(LIMIT as u64, policy.negotiate(["permessage-deflate"]));
    let (mut workspace, mut input) = (Workspace::default(), Vec::new());
    let (mut done, mut message) = (Vec::new(), Vec::new());
    for piece in wire.chunks(step) {
        input.extend(piece);
        loop {
            let Ok((used, event)) = decoder.decode(&mut input, &mut workspace) else {
                return done;
            };
            match event {
                Event::Incomplete => break,
                Event::Close(..) => return done,
                Event::Pong => {}
                Event::Ping(payload) => done.push(payload.into()),
                Event::Data {
                    kind,
                    bytes,
                    is_last,
                    ..
                } => {
                    message.extend(bytes);
                    assert!(message.len() <= LIMIT);
                    if is_last {
                        assert!(kind == Kind::Binary || str::from_utf8(&message).is_ok());
                        done.push(std::mem::take(&mut message));
                    }
                }
            }
            input.drain(..used);
        }
    }
    done
}
