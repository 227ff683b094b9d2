//! A client that sends exactly the frames that a test gives it.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use reactor_tests::{PATIENCE, Running};

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;
pub const CONTINUATION: u8 = 9;

pub const ACK: u8 = 1;
pub const END_STREAM: u8 = 1;
pub const END_HEADERS: u8 = 4;

pub const NO_ERROR: u32 = 0;
pub const PROTOCOL_ERROR: u32 = 1;
pub const REFUSED_STREAM: u32 = 7;
pub const CANCEL: u32 = 8;
pub const ENHANCE_YOUR_CALM: u32 = 11;

pub const MAX_WINDOW: u32 = (1 << 31) - 1;

pub struct Raw(pub BufReader<TcpStream>);

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

impl Raw {
    pub fn connect(server: &Running) -> Self {
        Self::with_window(server, 65_535)
    }

    /// Exchanges settings, offering `window` to each stream.
    pub fn with_window(server: &Running, window: u32) -> Self {
        let mut raw = Self::silent(server);
        raw.send(&[PREFACE, &initial_window(window)].concat());
        raw.expect(SETTINGS);
        raw.send(&frame(SETTINGS, ACK, 0, &[])).expect(SETTINGS);
        raw
    }

    pub fn silent(server: &Running) -> Self {
        let socket = TcpStream::connect(server.address()).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(socket))
    }

    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.get_mut().write_all(bytes).unwrap();
        self
    }

    /// The next frame, or `None` once the server has closed the connection.
    #[track_caller]
    pub fn next(&mut self) -> Option<Frame> {
        let mut header = [0; 9];
        if self.0.read(&mut header[..1]).unwrap() == 0 {
            return None;
        }
        self.0.read_exact(&mut header[1..]).unwrap();
        let mut payload = vec![0; number(&header[..3]) as usize];
        self.0.read_exact(&mut payload).unwrap();
        Some(Frame {
            kind: header[3],
            flags: header[4],
            stream: number(&header[5..]),
            payload,
        })
    }

    /// Skips to the next frame of this kind. It may pass no GOAWAY on the way.
    #[track_caller]
    pub fn expect(&mut self, kind: u8) -> Frame {
        loop {
            let frame = self.next().expect("the connection is open");
            if frame.kind == kind {
                return frame;
            }
            assert_ne!(frame.kind, GOAWAY, "{}", frame.payload.escape_ascii());
        }
    }

    /// The stream and status of the next head.
    #[track_caller]
    pub fn status(&mut self) -> (u32, u16) {
        let head = self.expect(HEADERS);
        let status = match head.payload[..] {
            [index @ 0x88..=0x8e, ..] => {
                [200, 204, 206, 304, 400, 404, 500][usize::from(index - 0x88)]
            }
            _ => str::from_utf8(&head.payload[2..5])
                .unwrap()
                .parse()
                .unwrap(),
        };
        (head.stream, status)
    }

    /// The stream and code of the next reset.
    #[track_caller]
    pub fn reset(&mut self) -> (u32, u32) {
        let reset = self.expect(RST_STREAM);
        (reset.stream, number(&reset.payload))
    }

    /// The last stream and the code of the next GOAWAY.
    #[track_caller]
    pub fn goaway(&mut self) -> (u32, u32) {
        let payload = self.expect(GOAWAY).payload;
        (number(&payload[..4]), number(&payload[4..8]))
    }

    /// All that the server sends before it answers a PING.
    #[track_caller]
    pub fn round_trip(&mut self) -> Vec<Frame> {
        self.send(&frame(PING, 0, 0, &[0; 8]));
        std::iter::repeat_with(|| self.next().unwrap())
            .take_while(|frame| frame.kind != PING)
            .collect()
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

pub fn get(stream: u32, path: &str) -> Vec<u8> {
    head(
        stream,
        END_STREAM,
        &[(":method", "GET"), (":scheme", "http"), (":path", path)],
    )
}

pub fn post(stream: u32, path: &str, extra: &[(&str, &str)]) -> Vec<u8> {
    head(
        stream,
        0,
        &[
            &[(":method", "POST"), (":scheme", "http"), (":path", path)],
            extra,
        ]
        .concat(),
    )
}

/// Every name and value must be shorter than 127 bytes.
pub fn head(stream: u32, flags: u8, fields: &[(&str, &str)]) -> Vec<u8> {
    let literal = |(name, value): &(&str, &str)| {
        [
            &[0, name.len() as u8],
            name.as_bytes(),
            &[value.len() as u8],
            value.as_bytes(),
        ]
        .concat()
    };
    frame(
        HEADERS,
        flags | END_HEADERS,
        stream,
        &fields.iter().flat_map(literal).collect::<Vec<_>>(),
    )
}

pub fn cancel(stream: u32) -> Vec<u8> {
    frame(RST_STREAM, 0, stream, &CANCEL.to_be_bytes())
}

pub fn window_update(stream: u32, increment: u32) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &increment.to_be_bytes())
}

pub fn initial_window(size: u32) -> Vec<u8> {
    frame(SETTINGS, 0, 0, &[&[0, 4][..], &size.to_be_bytes()].concat())
}

fn number(bytes: &[u8]) -> u32 {
    bytes
        .iter()
        .fold(0, |number, &byte| number << 8 | u32::from(byte))
}
