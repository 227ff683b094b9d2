//! The HTTP/1 parsers, fed whole and in pieces.

use reactor_protocol::http1::{
    BodyDecoder, BodyEvent, Error, Field, Framing, Kind, RequestParser, ResponseParser, encode,
};

const LIMIT: usize = 2048;

#[derive(Debug, Default, PartialEq)]
struct Message {
    line: String,
    fields: Vec<(Vec<u8>, Vec<u8>)>,
    body: Vec<u8>,
    complete: bool,
}

fn owned(section: &[u8], fields: &[Field]) -> Vec<(Vec<u8>, Vec<u8>)> {
    let part = |span: reactor_protocol::http1::Span| section[span.range()].to_vec();
    fields
        .iter()
        .map(|f| (part(f.name), part(f.value)))
        .collect()
}

/// Reads a pipeline of requests that arrives as `pieces`.
fn read<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> (Vec<Message>, Option<Error>) {
    let (mut messages, mut input) = (Vec::<Message>::new(), Vec::new());
    let (mut parser, mut body) = (RequestParser::default(), None::<BodyDecoder>);
    let mut feed = |piece: &[u8]| -> Result<(), Error> {
        input.extend_from_slice(piece);
        loop {
            let Some(decoder) = &mut body else {
                let mut fields = Vec::new();
                let Some(head) = parser.parse(&input, LIMIT, &mut fields)? else {
                    return Ok(());
                };
                let host = String::from_utf8_lossy(&input[head.authority.range()]);
                messages.push(Message {
                    line: format!("{} {host} {} {}", head.method, head.target, head.keep_alive),
                    fields: owned(&input, &fields),
                    ..Message::default()
                });
                body = Some(BodyDecoder::new(Kind::Request, head.framing, LIMIT));
                input.drain(..head.len);
                continue;
            };
            let message = messages.last_mut().unwrap();
            let (used, event) = decoder.decode(&input)?;
            let starved = event == BodyEvent::Incomplete;
            match event {
                BodyEvent::Incomplete => {}
                BodyEvent::Data(data) => message.body.extend_from_slice(data),
                BodyEvent::End(section, trailers) => {
                    message.fields.extend(owned(section, &trailers));
                    message.complete = true;
                    body = None;
                }
            }
            input.drain(..used);
            if starved {
                return Ok(());
            }
        }
    };
    let error = pieces.into_iter().try_for_each(&mut feed).err();
    (messages, error)
}

fn status(text: &str) -> Option<u16> {
    read([text.as_bytes()]).1.map(Error::status)
}

fn generate(rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut wire = Vec::new();
    for _ in 0..rng.usize(1..4) {
        let lines = [
            "GET /a?b=c HTTP/1.1",
            "POST http://h:1/x HTTP/1.1",
            "\r\nPUT /é|{} HTTP/1.1",
            "GET / HTTP/1.0",
            "GET /b HTTP/1.1",
            "GET / HTTP/3.0",
        ];
        wire.extend(format!("{}\r\nHost: h\r\n", rng.choice(lines).unwrap()).bytes());
        for n in 0..rng.choice([0, 3, 3, 150, 300]).unwrap() {
            wire.extend(format!("x{n}: {}\r\n", "v".repeat(rng.usize(..4))).bytes());
        }
        let data = vec![b'd'; rng.usize(..40)];
        if rng.bool() {
            encode::content_length(&mut wire, data.len() as u64);
            wire.extend(b"\r\n".iter().chain(&data));
        } else {
            wire.extend(b"Transfer-Encoding: chunked\r\n\r\n2;a=\"b\\\"\"\r\nxy\r\n");
            encode::chunk(&mut wire, &data);
            wire.extend(
                rng.choice([&b"0\r\n\r\n"[..], b"0\r\nT: 1\r\n\r\n"])
                    .unwrap(),
            );
        }
    }
    for _ in 0..rng.usize(..3) {
        let at = rng.usize(..wire.len());
        match rng.u8(..3) {
            0 => drop(wire.remove(at)),
            1 => wire.insert(at, *rng.choice(b"\r\n :;,\0\xff0").unwrap()),
            _ => wire[at] = rng.u8(..),
        }
    }
    // Ends whatever the damage left open, so that a lazy parser has looked at all of it.
    wire.extend(b"\r\n\r\n");
    wire
}

#[test]
fn the_result_does_not_depend_on_where_the_input_is_split() {
    let mut rng = fastrand::Rng::with_seed(9112);
    let (mut accepted, mut refused) = (0, 0);
    for _ in 0..1500 {
        let wire = generate(&mut rng);
        let whole = read([&wire[..]]);
        accepted += whole.0.iter().filter(|message| message.complete).count();
        refused += usize::from(whole.1.is_some());
        let (front, back) = wire.split_at(rng.usize(..wire.len()));
        let step = rng.usize(1..8) + wire.len() / 100;
        let shown = wire.escape_ascii();
        assert_eq!(read([front, back]), whole, "{shown}");
        assert_eq!(read(wire.chunks(step)), whole, "{shown}");
    }
    assert!(accepted > 500 && refused > 500, "{accepted} {refused}");
}

#[test]
fn ambiguous_framing_is_refused() {
    for (fields, expected) in [
        ("Content-Length: 1\r\nContent-Length: 1", 400),
        ("Content-Length: 1, 1", 400),
        ("Content-Length: +1", 400),
        ("Content-Length:", 400),
        ("Content-Length : 1", 400),
        ("Content-Length: 1\r\nTransfer-Encoding: chunked", 400),
        ("Transfer-Encoding: chunked, gzip", 400),
        ("Transfer-Encoding: chunked,", 400),
        (
            "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
            400,
        ),
        ("Transfer-Encoding: xchunked", 400),
        ("Transfer-Encoding:\r\n chunked", 400),
        ("Transfer-Encoding: gzip, chunked", 501),
        ("A: b\nContent-Length: 1", 400),
        ("A: b\rContent-Length: 1", 400),
        ("Host: other", 400),
        ("Expect: magic", 417),
    ] {
        let text = format!("POST / HTTP/1.1\r\nHost: h\r\n{fields}\r\n\r\n");
        assert_eq!(status(&text), Some(expected), "{fields}");
    }
    let old = "POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n";
    assert_eq!(status(old), Some(400));
}

#[test]
fn chunks_are_read_strictly() {
    let head = "POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n";
    let padded = format!("1;{}\r\nx\r\n", "e".repeat(1000)).repeat(20);
    for bad in [
        "1\nx\r\n",
        "1 \r\n",
        "+1\r\n",
        "0x1\r\n",
        "\r\n",
        "1\r\nxx\r\n",
        "1\r\nx\n",
        "1;a=\"\r\n",
        "1;a\rb\r\n",
        "10000000000000000\r\n",
        "0\r\n\n",
        "0\r\nA: b\n\r\n",
        &padded,
    ] {
        assert_eq!(status(&format!("{head}{bad}")), Some(400), "{bad:?}");
    }
    let good = format!("{head}A ; x = \"y;\" ;z\r\n0123456789\r\n0\r\nSum: 1\r\n\r\n");
    let (messages, error) = read([good.as_bytes()]);
    assert_eq!((&messages[0].body[..], error), (&b"0123456789"[..], None));
    assert_eq!(messages[0].fields[2], (b"Sum".to_vec(), b"1".to_vec()));
}

#[test]
fn request_lines() {
    let line = |text: &str| {
        let (mut messages, error) = read([format!("{text}\r\nHost: h\r\n\r\n").as_bytes()]);
        error.map_or_else(|| Ok(messages.remove(0).line), |error| Err(error.status()))
    };
    assert_eq!(line("GET /a|[]^ HTTP/1.1").unwrap(), "GET h /a|[]^ true");
    assert_eq!(
        line("GET HTTP://o:1?q HTTP/1.1").unwrap(),
        "GET o:1 ?q true"
    );
    assert_eq!(line("OPTIONS * HTTP/1.0").unwrap(), "OPTIONS h * false");
    assert_eq!(line("GET / HTTP/1.2"), Err(505));
    assert_eq!(line("GET / HTTP/2.0"), Err(505));
    assert_eq!(line("CONNECT h:1 HTTP/1.1"), Err(501));
    assert_eq!(line(&format!("GET /{}", "a".repeat(LIMIT))), Err(414));
    for bad in [
        "GET /",
        "GET * HTTP/1.1",
        "GET /#f HTTP/1.1",
        "GET /a b HTTP/2.0",
    ] {
        assert_eq!(line(bad), Err(400), "{bad}");
    }
    assert_eq!(line("GET http://u@o/ HTTP/1.1"), Err(400));
    assert_eq!(status("GET / HTTP/1.1\r\n\r\n"), Some(400));
}

#[test]
fn the_limit_counts_bytes_and_is_exact() {
    let head = |fields: usize, len: usize| {
        let start = format!(
            "GET / HTTP/1.1\r\nHost: h\r\n{}P: ",
            "a:\r\n".repeat(fields)
        );
        format!("{start}{}\r\n\r\n", "p".repeat(len - start.len() - 4))
    };
    assert_eq!(read([head(400, LIMIT).as_bytes()]).0[0].fields.len(), 402);
    assert_eq!(status(&head(0, LIMIT + 1)), Some(431));
}

#[test]
fn response_framing() {
    let framing = |text: &str| {
        let head = ResponseParser::default().parse(text.as_bytes(), LIMIT, &mut Vec::new());
        head.map(|head| head.map(|head| (head.framing, head.keep_alive)))
    };
    let until_close = Ok(Some((Framing::UntilClose, false)));
    assert_eq!(framing("HTTP/1.0 200 OK\r\n\r\n"), until_close);
    let empty = Ok(Some((Framing::Length(0), true)));
    assert_eq!(framing("HTTP/1.1 304\r\nContent-Length: 9\r\n\r\n"), empty);
    assert_eq!(framing("HTTP/1.1 200 OK\r\n"), Ok(None));
    assert!(framing("HTTP/1.1 099 Low\r\n\r\n").is_err());
}

/// The body of a response that arrives `step` bytes at a time, and must end with the input.
fn response_body(wire: &str, step: usize) -> Result<String, Error> {
    let (wire, mut parser) = (wire.as_bytes(), ResponseParser::default());
    let mut ends = (step..wire.len()).step_by(step).chain([wire.len()]);
    let (head, mut end) = loop {
        let end = ends.next().unwrap();
        if let Some(head) = parser.parse(&wire[..end], LIMIT, &mut Vec::new())? {
            break (head, end);
        }
    };
    let mut decoder = BodyDecoder::new(Kind::Response, head.framing, LIMIT);
    let (mut start, mut body) = (head.len, String::new());
    loop {
        let (used, event) = decoder.decode(&wire[start..end])?;
        start += used;
        match event {
            BodyEvent::Incomplete => end = ends.next().unwrap(),
            BodyEvent::Data(data) => body += str::from_utf8(data).unwrap(),
            BodyEvent::End(..) => break,
        }
    }
    assert_eq!(start, wire.len());
    Ok(body)
}

#[test]
fn a_response_may_take_the_liberties_that_leave_its_end_in_no_doubt() {
    let chunked = |body: &str| format!("Transfer-Encoding: chunked\r\n\r\n{body}");
    for rest in [
        "Content-Length: 2\n\nhi".into(),
        "A: b\nContent-Length: 2\r\n\nhi".into(),
        "Content-Length: 2\r\ncontent-length: 2\r\n\r\nhi".into(),
        "Content-Length: 2, 2\r\n\r\nhi".into(),
        chunked("2   \r\nhi\r\n0 \r\n\r\n"),
        chunked("   2\r\nhi\r\n0\r\n\r\n"),
        chunked("000000000000000002\r\nhi\r\n000\r\n\r\n"),
        chunked("2\nhi\n0\n\n"),
        chunked("2\r\nhi\r\n0\nSum: 1\n\n"),
    ] {
        for step in [1, 3, 1000] {
            let wire = format!("HTTP/1.1 200 OK\r\n{rest}");
            assert_eq!(response_body(&wire, step).as_deref(), Ok("hi"), "{wire:?}");
        }
        let request = format!("POST / HTTP/1.1\r\nHost: h\r\n{rest}");
        assert_eq!(status(&request), Some(400), "{request:?}");
    }
    for rest in [
        "Content-Length: 2\r\nContent-Length: 3\r\n\r\nhi".into(),
        "Content-Length: 2, 3\r\n\r\nhi".into(),
        "Content-Length: 2,\r\n\r\nhi".into(),
        format!("Content-Length: 2\r\n{}", chunked("0\r\n\r\n")),
        chunked("1 2\r\nhi\r\n0\r\n\r\n"),
        chunked(" \r\n\r\n"),
        chunked("2\r\r\nhi\r\n0\r\n\r\n"),
        chunked("2\r\nhi0\r\n\r\n"),
    ] {
        let wire = format!("HTTP/1.1 200 OK\r\n{rest}");
        assert!(response_body(&wire, 1).is_err(), "{wire:?}");
    }
}
