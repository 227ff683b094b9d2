use reactor_protocol::websocket::deflate::{Compressor, Policy, Workspace};
use reactor_protocol::websocket::{Decoder, Error, Kind};

use crate::client::*;

const HELLO: &[u8] = b"\xf2\x48\xcd\xc9\xc9\x07\x00";

#[test]
fn the_examples_of_the_rfc() {
    let compressed = |payload: &[u8]| frame(TEXT | COMPRESSED, payload);
    let wire = [
        compressed(HELLO),
        compressed(b"\xf2\x00\x11\x00\x00"),
        [
            frame(1 | COMPRESSED, &HELLO[..3]),
            frame(0, &HELLO[3..]),
            frame(FIN, ""),
        ]
        .concat(),
        compressed(b"\x00\x05\x00\xfa\xff\x48\x65\x6c\x6c\x6f\x00"),
        compressed(b"\xf3\x48\xcd\xc9\xc9\x07\x00\x00"),
        compressed(b"\xf3\x48\xcd\xc9\xc9\x07\x00"),
        compressed(b"\xf2\x48\x05\x00\x00\x00\xff\xff\xca\xc9\xc9\x07\x00"),
        frame(TEXT, "Hello"),
    ];
    let terms = Some(agreement(true, 15));
    assert_eq!(
        decode_both_ways(5, terms, &wire.concat()),
        vec![text("Hello"); 8]
    );
    let wire = [compressed(b""), compressed(b"\x00"), compressed(HELLO)].concat();
    assert_eq!(
        decode_both_ways(5, terms, &wire),
        [text(""), text(""), text("Hello")]
    );
}

#[test]
fn faults() {
    let hello = frame(TEXT | COMPRESSED, HELLO);
    let last = |limit, wire: &[u8]| match decode_both_ways(limit, Some(agreement(false, 15)), wire)
        .pop()
    {
        Some(Seen::Fault(error)) => error,
        other => panic!("{other:?}"),
    };
    assert_eq!(last(4, &hello), Error::TooLarge(4));
    // The inflater is shared between connections, so this must not find an earlier message.
    let reference = frame(TEXT | COMPRESSED, b"\xf2\x00\x11\x00\x00");
    assert_eq!(last(9, &[hello, reference].concat()), Error::NotDeflate);
    assert_eq!(last(9, &frame(FIN | 9 | COMPRESSED, "")).close_code(), 1002);
    let flagged_twice = [frame(1 | COMPRESSED, ""), frame(FIN | COMPRESSED, HELLO)];
    assert_eq!(last(9, &flagged_twice.concat()).close_code(), 1002);
}

#[test]
fn offers_and_answers() {
    let answer = |context_takeover, window_bits, offer: &str| {
        let policy = Policy {
            context_takeover,
            window_bits,
        };
        let agreed = policy.negotiate(["other", &offer.replace('@', "permessage-deflate")]);
        agreed.map(|agreed| agreed.to_string().replace("permessage-deflate", "@"))
    };
    for (offer, expected) in [
        ("@", "@"),
        ("@; client_max_window_bits", "@"),
        (
            "@ ; server_max_window_bits = \"15\"",
            "@; server_max_window_bits=15",
        ),
        ("@; client_max_window_bits=8", "@; client_max_window_bits=8"),
        (
            "@; server_no_context_takeover",
            "@; server_no_context_takeover",
        ),
        (
            "@; bad, @; client_no_context_takeover",
            "@; client_no_context_takeover",
        ),
    ] {
        assert_eq!(
            answer(true, 15, offer).as_deref(),
            Some(expected),
            "{offer}"
        );
    }
    assert_eq!(
        answer(true, 10, "@").unwrap(),
        "@; server_max_window_bits=10"
    );
    assert_eq!(
        answer(
            false,
            10,
            "@; server_max_window_bits=9; client_max_window_bits"
        )
        .unwrap(),
        "@; server_no_context_takeover; client_no_context_takeover; \
         server_max_window_bits=9; client_max_window_bits=10"
    );
    for declined in [
        "",
        "@; server_max_window_bits",
        "@; server_max_window_bits=16",
        "@; client_max_window_bits=09",
        "@; client_no_context_takeover=9",
        "@; client_max_window_bits; client_max_window_bits",
        "x; note=\"\\\", @, \"",
    ] {
        assert_eq!(answer(true, 15, declined), None, "{declined}");
    }
}

#[test]
fn what_is_compressed_in_pieces_inflates_whole() {
    let (mut rng, mut workspace) = (fastrand::Rng::with_seed(3), Workspace::default());
    for _ in 0..40 {
        let terms = agreement(rng.bool(), rng.u8(9..=15));
        let mut compressor = Compressor::new(terms, rng.u8(1..=9)).unwrap();
        let (mut wire, mut expected) = (Vec::new(), Vec::new());
        for _ in 0..3 {
            // Around the size of one step of inflating, and of every degree of redundancy.
            let len = [1, 32_767, 32_768, 32_769, 65_536][rng.usize(..5)];
            let variety = [0, 3, 255][rng.usize(..3)];
            let content: Vec<u8> = (0..len).map(|_| rng.u8(..=variety)).collect();
            let mut first = 2 | COMPRESSED;
            let mut pieces = content.chunks(rng.usize(1000..70_000)).peekable();
            while let Some(piece) = pieces.next() {
                let is_last = pieces.peek().is_none();
                let payload = compressor.compress(piece, is_last, &mut workspace).unwrap();
                wire.extend(frame(
                    std::mem::take(&mut first) | (FIN * u8::from(is_last)),
                    payload,
                ));
            }
            expected.push(Seen::Message(Kind::Binary, content));
        }
        let decoder = Decoder::new(65_536, Some(terms));
        assert!(decode(decoder, &wire, || rng.usize(1..50_000)) == expected);
    }
}

#[test]
fn damaged_input_ends_without_a_panic_and_within_the_limit() {
    let mut rng = fastrand::Rng::with_seed(4);
    let sound = [
        frame(BINARY | COMPRESSED, HELLO),
        frame(1, "é"),
        frame(FIN | 9, "x"),
        frame(FIN, "é"),
    ];
    for _ in 0..3000 {
        let mut wire = sound.concat().repeat(3);
        for _ in 0..3 {
            let index = rng.usize(..wire.len());
            wire[index] ^= 1 << rng.u8(..8);
        }
        let decoder = Decoder::new(20, Some(agreement(rng.bool(), 15)));
        for seen in decode(decoder, &wire, || rng.usize(1..40)) {
            if let Seen::Message(kind, content) = seen {
                assert!(content.len() <= 20);
                assert!(kind == Kind::Binary || str::from_utf8(&content).is_ok());
            }
        }
    }
}
