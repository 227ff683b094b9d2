//! QPACK and request streams. The black-box tests have each error's code.

use reactor_protocol::http3::qpack::{Decoder, encode};
use reactor_protocol::http3::{
    Connection, Event, RequestStream, encode_data_header, encode_head, varint,
};
use reactor_protocol::message::{FieldSink, RequestLine};

fn decoded(block: &[u8]) -> Vec<String> {
    let mut lines = Vec::new();
    let emit = |it: reactor_protocol::message::Field| {
        lines.push(format!(
            "{}: {}",
            it.name.escape_ascii(),
            it.value.escape_ascii()
        ))
    };
    Decoder::default().decode(block, emit).unwrap();
    lines
}

fn pairs<'a>(fields: &'a [(&str, &str)]) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    fields.iter().map(|it| (it.0.as_bytes(), it.1.as_bytes()))
}

#[test]
fn the_example_of_rfc_9204_and_both_ends_of_the_table_decode() {
    assert_eq!(decoded(b"\0\0\x51\x0b/index.html"), [":path: /index.html"]);
    assert_eq!(
        decoded(b"\0\x05\xc0\xff\x23"),
        [":authority: ", "x-frame-options: sameorigin"]
    );
}

#[test]
fn a_response_is_made_fit_for_http3() {
    let (long_name, long_value, mut block) = ("N".repeat(40), "v".repeat(20_000), Vec::new());
    let fields = [
        ("Connection", "close"),
        ("Vary", " origin\t"),
        ("TE", "x"),
        ("X-Own", "É"),
        (&long_name, &long_value),
    ];
    encode(Some(418), pairs(&fields), &mut block);
    let long = format!("{}: {long_value}", long_name.to_lowercase());
    assert_eq!(
        decoded(&block),
        [":status: 418", "vary: origin", r"x-own: \xc3\x89", &long]
    );

    block.clear();
    encode(
        Some(200),
        pairs(&[("Set-Cookie", "a"), ("Proxy-Authorization", "")]),
        &mut block,
    );
    assert_eq!(block, b"\0\0\xd9\x7e\x01a\x37\x0cproxy-authorization\0");
}

#[test]
fn integers_round_trip_at_every_length() {
    for (value, len) in [
        (0, 1),
        (63, 1),
        (64, 2),
        (16_383, 2),
        (16_384, 4),
        ((1 << 30) - 1, 4),
        (1 << 30, 8),
        (varint::MAX, 8),
    ] {
        let mut wire = Vec::new();
        varint::encode(value, &mut wire);
        assert_eq!(
            (wire.len(), varint::decode(&mut &wire[..])),
            (len, Some(value))
        );
        assert_eq!(varint::decode(&mut &wire[..len - 1]), None);
    }
}

#[derive(Default)]
struct Log(Vec<u8>);

impl FieldSink for Log {
    fn start(&mut self) {}

    fn field(&mut self, name: &[u8], value: &[u8]) {
        self.0.extend(name.iter().chain(value));
    }

    fn request_line(&mut self, line: RequestLine<'_>) {
        self.0.extend(line.target);
    }
}

fn request(value_len: usize, body_len: usize) -> Vec<u8> {
    let (mut wire, value) = (Vec::new(), "v".repeat(value_len));
    let head = [
        (":method", "POST"),
        (":scheme", "https"),
        (":authority", "a"),
        (":path", "/b"),
        ("cookie", &value),
    ];
    encode_head(None, pairs(&head), &mut wire);
    for _ in 0..3 {
        encode_data_header(body_len, &mut wire);
        wire.extend((0..body_len).map(|it| it as u8));
    }
    encode_head(None, pairs(&[("sum", "7")]), &mut wire);
    wire
}

fn transcript(wire: &[u8], step: usize) -> (Vec<u8>, String) {
    let (mut connection, mut stream) = (
        Connection::new(100, 30_000, &mut Vec::new()),
        RequestStream::default(),
    );
    let (mut log, mut held) = (Log::default(), Vec::new());
    let outcome = wire.chunks(step).try_for_each(|piece| {
        held.extend(piece);
        let mut input = &held[..];
        while let Some(event) = connection.handle_request(&mut stream, &mut input, &mut log)? {
            match event {
                Event::Data(data) => log.0.extend(data),
                other => log.0.extend(format!("{other:?}").bytes()),
            }
        }
        held.drain(..held.len() - input.len());
        Ok(())
    });
    (
        log.0,
        format!("{:?}", outcome.and_then(|()| stream.handle_end(&held))),
    )
}

#[test]
fn the_outcome_does_not_depend_on_how_bytes_arrive() {
    let (mut rng, mut failures) = (fastrand::Rng::with_seed(1), 0);
    for round in 0..2000 {
        let mut wire = request(
            if round % 100 == 0 {
                25_000
            } else {
                rng.usize(..100)
            },
            rng.usize(..100),
        );
        for _ in 0..round % 2 {
            let at = rng.usize(..wire.len());
            wire[at] ^= 1 << rng.u8(..8);
        }
        let whole = transcript(&wire, wire.len());
        assert_eq!(transcript(&wire, rng.usize(1..20)), whole);
        assert!(round % 2 == 1 || whole.1 == "Ok(())");
        failures += usize::from(whole.1 != "Ok(())");
    }
    assert!(failures > 100, "{failures}");
}

#[test]
fn a_warm_connection_allocates_nothing() {
    let (wire, mut log, mut out) = (request(200, 10), Log::default(), Vec::new());
    let mut connection = Connection::new(100, 30_000, &mut out);
    let mut exchange = || {
        log.0.clear();
        out.clear();
        let (mut stream, mut input) = (RequestStream::default(), &wire[..]);
        while connection
            .handle_request(&mut stream, &mut input, &mut log)
            .unwrap()
            .is_some()
        {}
        encode_head(
            Some(200),
            pairs(&[("Content-Type", "a/b"), ("X-Own", "c")]),
            &mut out,
        );
    };
    exchange();
    assert_eq!(allocation_counter::measure(exchange).count_total, 0);
}
