//! A client that sends exactly the bytes that a test gives it.

use std::collections::HashMap;
use std::mem;

use reactor_protocol::http2::{
    Connection, ConnectionError, ErrorCode, Event, FieldSink, PREFACE, Request, RequestLine,
    Settings, StreamKey,
};

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const PRIORITY: u8 = 2;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PUSH_PROMISE: u8 = 5;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;
pub const CONTINUATION: u8 = 9;

pub const ACK: u8 = 1;
pub const END_STREAM: u8 = 1;
pub const END_HEADERS: u8 = 4;
pub const PADDED: u8 = 8;
pub const HAS_PRIORITY: u8 = 0x20;

pub const GET: [(&str, &str); 4] = [
    (":method", "GET"),
    (":scheme", "http"),
    (":path", "/"),
    (":authority", "a.test"),
];

pub struct Peer {
    pub server: Connection,
    pub out: Vec<u8>,
    pub now_ms: u64,
    pub error: Option<ConnectionError>,
    pub requests: HashMap<u32, Request>,
    unread: Vec<u8>,
    seen: Vec<Seen>,
}

/// An event, owning its data and naming streams by number.
#[derive(Clone, Debug, PartialEq)]
pub enum Seen {
    Request(u32, Section),
    Data(u32, Vec<u8>, bool),
    Trailers(u32, Section),
    Reset(u32, ErrorCode),
    Rejected(ErrorCode),
    WindowOpened(u32),
    AllWindowsOpened,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Section {
    pub line: String,
    pub fields: Vec<(String, String)>,
}

#[derive(Debug, PartialEq)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

impl Peer {
    pub fn new() -> Self {
        Self::with(Settings::default())
    }

    /// Both sides have sent and acknowledged their settings.
    pub fn with(settings: Settings) -> Self {
        let mut peer = Self::silent(settings);
        peer.send(
            &[
                PREFACE,
                &frame(SETTINGS, 0, 0, &[]),
                &frame(SETTINGS, ACK, 0, &[]),
            ]
            .concat(),
        );
        peer.out.clear();
        peer
    }

    pub fn silent(settings: Settings) -> Self {
        let mut out = Vec::new();
        let server = Connection::new(settings, &mut out);
        Self {
            server,
            out,
            now_ms: 0,
            error: None,
            requests: HashMap::new(),
            unread: Vec::new(),
            seen: Vec::new(),
        }
    }

    /// Delivers `bytes` as one read.
    pub fn send(&mut self, bytes: &[u8]) -> &mut Self {
        self.server.handle_read(self.now_ms);
        self.send_more(bytes)
    }

    /// Delivers `bytes` as part of the latest read.
    pub fn send_more(&mut self, bytes: &[u8]) -> &mut Self {
        let buffer = [&self.unread, bytes].concat();
        let (mut input, mut section) = (&buffer[..], Section::default());
        loop {
            match self
                .server
                .handle_input(&mut input, &mut section, &mut self.out)
            {
                Ok(Some(event)) => self.record(event, mem::take(&mut section)),
                Ok(None) => break,
                Err(error) => {
                    self.error = Some(error);
                    return self;
                }
            }
        }
        assert!(input.len() < 1024);
        self.unread = input.to_vec();
        self
    }

    fn record(&mut self, event: Event<'_>, section: Section) {
        let seen = match event {
            Event::Request(request) => {
                self.requests.insert(request.stream.id(), request);
                Seen::Request(request.stream.id(), section)
            }
            Event::Data {
                stream,
                data,
                is_last,
            } => {
                // How a body is cut into events depends on the reads, and means nothing.
                if let Some(Seen::Data(id, body, ended)) = self.seen.last_mut()
                    && *id == stream.id()
                {
                    body.extend_from_slice(data);
                    *ended = is_last;
                    return;
                }
                Seen::Data(stream.id(), data.to_vec(), is_last)
            }
            Event::Trailers(stream) => Seen::Trailers(stream.id(), section),
            Event::Reset(stream, error) => Seen::Reset(stream.id(), error.code),
            Event::Rejected(error) => Seen::Rejected(error.code),
            Event::WindowOpened(stream) => Seen::WindowOpened(stream.id()),
            Event::AllWindowsOpened => Seen::AllWindowsOpened,
        };
        self.seen.push(seen);
    }

    /// Opens a stream with a valid head, and forgets the events so far.
    pub fn open(&mut self, id: u32, flags: u8) -> StreamKey {
        self.send(&headers(id, flags, &GET)).seen();
        self.requests[&id].stream
    }

    pub fn respond(&mut self, stream: StreamKey, is_last: bool) {
        self.server
            .send_head(stream, 200, [], is_last, &mut self.out);
        self.out.clear();
    }

    pub fn send_body(&mut self, stream: StreamKey, len: usize) -> usize {
        self.server
            .send_data(stream, &vec![0; len], false, &mut self.out)
    }

    pub fn seen(&mut self) -> Vec<Seen> {
        mem::take(&mut self.seen)
    }

    /// Takes the frames that the server has sent.
    pub fn frames(&mut self) -> Vec<Frame> {
        let out = mem::take(&mut self.out);
        let (mut rest, mut frames) = (&out[..], Vec::new());
        while let Some(header) = rest.split_off(..9) {
            let len = number(&header[..3]) as usize;
            let payload = rest.split_off(..len).unwrap().to_vec();
            frames.push(Frame {
                kind: header[3],
                flags: header[4],
                stream: number(&header[5..]),
                payload,
            });
        }
        assert!(rest.is_empty());
        frames
    }

    #[track_caller]
    pub fn expect_output(&mut self, frames: &[Vec<u8>]) {
        assert_eq!(self.error, None);
        assert_eq!(mem::take(&mut self.out), frames.concat());
    }

    #[track_caller]
    pub fn expect_goaway(&mut self, code: ErrorCode) {
        let error = self.error.expect("a connection error");
        assert_eq!(error.code, code, "{error}");
        let last = self.frames().pop().unwrap();
        assert_eq!((last.kind, number(&last.payload[4..8])), (GOAWAY, code.0));
        assert_eq!(&last.payload[8..], error.reason.as_bytes());
    }

    #[track_caller]
    pub fn expect_reset(&mut self, id: u32, code: ErrorCode) {
        self.expect_output(&[reset(id, code)]);
    }
}

impl FieldSink for Section {
    fn start(&mut self) {
        *self = Self::default();
    }

    fn field(&mut self, name: &[u8], value: &[u8]) {
        self.fields.push((
            String::from_utf8(name.to_vec()).unwrap(),
            String::from_utf8_lossy(value).into_owned(),
        ));
    }

    fn request_line(&mut self, line: RequestLine<'_>) {
        let parts: Vec<_> = [line.method, line.target]
            .into_iter()
            .chain(line.protocol)
            .collect();
        self.line = String::from_utf8(parts.join(&b' ')).unwrap();
    }
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [
        &(payload.len() as u32).to_be_bytes()[1..],
        &[kind, flags],
        &stream.to_be_bytes(),
        payload,
    ]
    .concat()
}

pub fn headers(stream: u32, flags: u8, fields: &[(&str, &str)]) -> Vec<u8> {
    frame(HEADERS, flags | END_HEADERS, stream, &block(fields))
}

/// Literal fields that the server adds to its table, exactly as they are given.
pub fn block(fields: &[(&str, &str)]) -> Vec<u8> {
    let mut block = Vec::new();
    for (name, value) in fields {
        block.push(0x40);
        for text in [name, value] {
            block.push(text.len().min(127) as u8);
            if let Some(rest) = text.len().checked_sub(127) {
                block.extend([
                    rest as u8 | 0x80,
                    (rest >> 7) as u8 | 0x80,
                    (rest >> 14) as u8,
                ]);
            }
            block.extend(text.bytes());
        }
    }
    block
}

pub fn get_with<'a>(extra: &[(&'a str, &'a str)]) -> Vec<(&'a str, &'a str)> {
    [&GET, extra].concat()
}

pub fn reset(stream: u32, code: ErrorCode) -> Vec<u8> {
    frame(RST_STREAM, 0, stream, &code.0.to_be_bytes())
}

pub fn window_update(stream: u32, increment: u32) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &increment.to_be_bytes())
}

pub fn setting(id: u8, value: u32) -> Vec<u8> {
    frame(
        SETTINGS,
        0,
        0,
        &[&[0, id][..], &value.to_be_bytes()].concat(),
    )
}

pub fn goaway(last: u32) -> Vec<u8> {
    frame(GOAWAY, 0, 0, &[last.to_be_bytes(), [0; 4]].concat())
}

fn number(bytes: &[u8]) -> u32 {
    bytes
        .iter()
        .fold(0, |number, &byte| number << 8 | u32::from(byte))
}
