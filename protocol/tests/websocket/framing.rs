use reactor_protocol::websocket::frame::{Head, Opcode};
use reactor_protocol::websocket::{Decoder, Error, Kind, close};

use crate::client::*;

fn seen(wire: &[u8]) -> Vec<Seen> {
    decode_both_ways(100_000, None, wire)
}

#[test]
fn the_examples_of_the_rfc() {
    assert_eq!(
        seen(b"\x81\x85\x37\xfa\x21\x3d\x7f\x9f\x4d\x51\x58"),
        [text("Hello")]
    );
    assert_eq!(*Head::whole(Opcode::Text, 5), *b"\x81\x05");
    assert_eq!(*Head::new(Opcode::Text, false, false, 3), *b"\x01\x03");
    assert_eq!(*Head::whole(Opcode::Binary, 256), *b"\x82\x7e\x01\x00");
    assert_eq!(
        *Head::whole(Opcode::Binary, 65536),
        *b"\x82\x7f\0\0\0\0\0\x01\0\0"
    );
}

#[test]
fn each_fault_has_its_close_code() {
    for (wire, code) in [
        (b"\x81\x00".into(), 1002),
        (frame(TEXT | 0x20, ""), 1002),
        (frame(TEXT | 0x10, ""), 1002),
        (frame(TEXT | COMPRESSED, ""), 1002),
        (frame(FIN | 7, ""), 1002),
        (frame(FIN | 11, ""), 1002),
        (frame(9, ""), 1002),
        (frame(FIN | 9, [0; 126]), 1002),
        (frame(FIN, ""), 1002),
        ([frame(1, "a"), frame(TEXT, "b")].concat(), 1002),
        (b"\x82\xfe\x00\x7d".into(), 1002),
        (b"\x82\xff\0\0\0\0\0\0\xff\xff".into(), 1002),
        (b"\x82\xff\x80\0\0\0\0\0\0\0".into(), 1002),
        (frame(FIN | 8, [3]), 1002),
        (frame(FIN | 8, 1006u16.to_be_bytes()), 1002),
        (frame(FIN | 8, b"\x03\xe8\xff"), 1007),
        (frame(TEXT, b"\xe2\x82"), 1007),
        (frame(1, b"\xed\xa0"), 1007),
        (
            b"\x82\xff\x7f\xff\xff\xff\xff\xff\xff\xff\0\0\0\0".into(),
            1009,
        ),
        ([frame(2, [0; 99_999]), frame(0, [0; 2])].concat(), 1009),
    ] {
        let seen = seen(&wire);
        let is_right = matches!(seen[..], [Seen::Fault(error)] if error.close_code() == code);
        assert!(is_right, "{:x?} gave {seen:?}", &wire[..wire.len().min(16)]);
    }
}

#[test]
fn close_frames_both_ways() {
    assert_eq!(
        seen(&frame(FIN | 8, "")),
        [Seen::Close(1005, String::new())]
    );
    assert_eq!(
        seen(&frame(FIN | 8, b"\x03\xe9bye")),
        [Seen::Close(1001, "bye".into())]
    );
    let mut out = Vec::new();
    close::encode(&mut out, 1006, "never sent");
    close::encode(&mut out, 1000, &"é".repeat(62));
    assert_eq!(
        out,
        [b"\x88\x00\x88\x7c\x03\xe8", "é".repeat(61).as_bytes()].concat()
    );
}

#[test]
fn text_fails_exactly_when_the_standard_library_says_so() {
    let mut rng = fastrand::Rng::with_seed(1);
    let edges = b"a\x80\x8f\x90\x9f\xa0\xbf\xc1\xc2\xe0\xe1\xed\xf0\xf4\xf5";
    for _ in 0..20_000 {
        let mut bytes = "é".repeat(rng.usize(..2) * 40).into_bytes();
        bytes.extend((0..rng.usize(..6)).map(|_| edges[rng.usize(..edges.len())]));
        let (start, end) = bytes.split_at(bytes.len() - rng.usize(..=bytes.len().min(5)));
        let is_last = rng.bool();
        let expected = match str::from_utf8(&bytes) {
            Ok(whole) if is_last => vec![text(whole)],
            Err(error) if is_last || error.error_len().is_some() => {
                vec![Seen::Fault(Error::NotUtf8)]
            }
            _ => vec![],
        };
        let wire = [frame(1, start), frame(FIN * u8::from(is_last), end)].concat();
        let seen = decode(Decoder::new(1000, None), &wire, || rng.usize(1..200));
        assert_eq!(seen, expected, "{bytes:x?}");
    }
}

#[test]
fn neither_fragments_nor_reads_change_a_message() {
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..300 {
        let (mut wire, mut expected) = (Vec::new(), Vec::new());
        for _ in 0..5 {
            let content: String = (0..rng.usize(..200)).map(|_| rng.char(..)).collect();
            let (kind, mut opcode) = [(Kind::Text, 1), (Kind::Binary, 2)][rng.usize(..2)];
            let mut rest = content.as_bytes();
            while rng.u8(..4) > 0 {
                let piece = rest.split_off(..rng.usize(..=rest.len())).unwrap();
                wire.extend(frame(std::mem::take(&mut opcode), piece));
                wire.extend([frame(FIN | 9, "ping"), frame(FIN | 10, "")].concat());
                expected.extend([Seen::Ping("ping".into()), Seen::Pong]);
            }
            wire.extend(frame(FIN | opcode, rest));
            expected.push(Seen::Message(kind, content.into()));
        }
        let seen = decode(Decoder::new(800, None), &wire, || rng.usize(1..100));
        assert_eq!(seen, expected);
    }
}
