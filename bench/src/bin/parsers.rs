//! Runs a parser for callgrind to count: `parsers CASE COUNT`. Only `measured` is counted.

use std::hint::black_box;

use reactor_bench::{BODY, browser_headers};
use reactor_protocol::http1::{BodyDecoder, BodyEvent, Framing, Kind, RequestParser};
use reactor_protocol::http2::{
    Connection, Event, FieldSink, PREFACE, RequestLine, Settings, hpack,
};

fn main() {
    let args: Vec<String> = std::env::args().collect();
    let count: u32 = args[2].parse().expect("a count");
    match &*args[1] {
        "h1-short" => http1_heads(count, false),
        "h1-browser" => http1_heads(count, true),
        "h1-chunk" => http1_chunks(count),
        "h2-short" => http2_requests(count, false),
        "h2-browser" => http2_requests(count, true),
        other => panic!("no case {other}"),
    }
}

#[inline(never)]
fn measured(work: &mut dyn FnMut()) {
    black_box(work)();
    black_box(());
}

fn http1_heads(count: u32, browser: bool) {
    let fields = browser_headers().filter(|_| browser);
    let fields: String = fields
        .map(|(name, value)| format!("{name}: {value}\r\n"))
        .collect();
    let head = format!("GET /health HTTP/1.1\r\nHost: localhost\r\n{fields}\r\n");
    let (mut parser, mut fields) = (RequestParser::default(), Vec::new());
    measured(&mut || {
        for _ in 0..count {
            let parsed = parser.parse(black_box(head.as_bytes()), 8192, &mut fields);
            assert!(matches!(black_box(parsed), Ok(Some(_))));
        }
    });
}

fn http1_chunks(count: u32) {
    let wire = format!("{:x}\r\n{BODY}\r\n", BODY.len()).repeat(count as usize);
    let (mut decoder, mut rest) = (
        BodyDecoder::new(Kind::Request, Framing::Chunked, 8192),
        wire.as_bytes(),
    );
    measured(&mut || {
        for _ in 0..count {
            let Ok((used, BodyEvent::Data(_))) = decoder.decode(rest) else {
                panic!("expected a chunk");
            };
            rest = &rest[used..];
        }
    });
}

struct Discard;

impl FieldSink for Discard {
    fn start(&mut self) {}

    fn field(&mut self, name: &[u8], value: &[u8]) {
        black_box((name, value));
    }

    fn request_line(&mut self, line: RequestLine<'_>) {
        black_box(line);
    }
}

fn http2_requests(count: u32, browser: bool) {
    let mut wire = [PREFACE, b"\0\0\0\x04\0\0\0\0\0"].concat();
    let mut encoder = hpack::Encoder::default();
    for index in 0..count {
        let path = format!("/health?id={}", index * u32::from(browser));
        let mut fields = vec![
            (":method", "GET"),
            (":scheme", "http"),
            (":authority", "localhost"),
        ];
        fields.extend(browser_headers().filter(|_| browser));
        let mut fields: Vec<_> = fields
            .iter()
            .map(|(n, v)| (n.as_bytes(), v.as_bytes()))
            .collect();
        fields.insert(3, (b":path", path.as_bytes()));
        let mut block = Vec::new();
        encoder.encode(None, fields, &mut block);
        wire.extend_from_slice(&(block.len() as u32).to_be_bytes()[1..]);
        wire.extend_from_slice(&[0x1, 0x5]);
        wire.extend_from_slice(&(2 * index + 1).to_be_bytes());
        wire.extend_from_slice(&block);
    }
    let (mut out, mut rest) = (Vec::new(), &wire[..]);
    let mut connection = Connection::new(Settings::default(), &mut out);
    measured(&mut || {
        for _ in 0..count {
            let event = connection.handle_input(&mut rest, &mut Discard, &mut out);
            let Ok(Some(Event::Request(request))) = event else {
                panic!("expected a request");
            };
            let fields = [(&b"Content-Type"[..], &b"application/json"[..])];
            connection.send_head(request.stream, 200, fields, true, &mut out);
            out.clear();
        }
    });
}
