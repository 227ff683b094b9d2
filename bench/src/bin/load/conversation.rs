//! The client's side of each protocol, as far as a load needs it.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use reactor_bench::browser_headers;
use reactor_protocol::http2::{PREFACE, hpack};

pub trait Conversation {
    /// Does what comes before the first request, on a socket that still blocks.
    fn greet(&mut self, _socket: &mut TcpStream) -> io::Result<()> {
        Ok(())
    }

    fn request(&mut self, out: &mut Vec<u8>);

    /// Consumes what it can of `input`, and returns how many responses that completed.
    fn responses(&mut self, input: &mut &[u8], out: &mut Vec<u8>) -> io::Result<usize>;
}

/// A target and header values that no earlier request had.
fn varied(target: &str) -> (String, [(&'static str, String); 2]) {
    static COUNT: AtomicU64 = AtomicU64::new(1);
    let count = COUNT.fetch_add(1, Relaxed);
    let noise = count.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let target = target.replace("{route}", &(noise % 200).to_string());
    let file = (noise >> 32) % 20_000;
    let target = target.replace(
        "{tree}",
        &format!("d{}/img/f{}.bin", file % 100, file / 100),
    );
    let fields = [
        ("x-request-id", format!("{noise:016x}{count:016x}")),
        ("if-none-match", format!("\"{:x}\"", noise >> 8)),
    ];
    (target.replace("{}", &count.to_string()), fields)
}

pub struct Http1 {
    target: String,
    is_varied: bool,
    /// The version and the headers that never change.
    rest: String,
    body_left: Option<usize>,
}

impl Http1 {
    pub fn new(target: &str, browser: bool) -> Self {
        let mut rest = String::from(" HTTP/1.1\r\nHost: localhost\r\n");
        for (name, value) in browser_headers().filter(|_| browser) {
            rest += &format!("{name}: {value}\r\n");
        }
        let is_varied = browser || target.contains('{');
        Self {
            target: target.into(),
            is_varied,
            rest,
            body_left: None,
        }
    }
}

impl Conversation for Http1 {
    fn request(&mut self, out: &mut Vec<u8>) {
        let _ = if self.is_varied {
            let (target, [(a, x), (b, y)]) = varied(&self.target);
            write!(out, "GET {target}{}{a}: {x}\r\n{b}: {y}\r\n\r\n", self.rest)
        } else {
            write!(out, "GET {}{}\r\n", self.target, self.rest)
        };
    }

    fn responses(&mut self, input: &mut &[u8], _: &mut Vec<u8>) -> io::Result<usize> {
        for count in 0.. {
            let left = match self.body_left.take() {
                Some(left) => left,
                None => match read_head(input, 200)? {
                    Some(length) => length,
                    None => return Ok(count),
                },
            };
            if input.len() < left {
                self.body_left = Some(left - std::mem::take(input).len());
                return Ok(count);
            }
            *input = &input[left..];
        }
        unreachable!()
    }
}

/// Consumes a response's head, if it is complete, and returns its Content-Length.
pub fn read_head(input: &mut &[u8], status: u16) -> io::Result<Option<usize>> {
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut response = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(len) = response.parse(input).map_err(io::Error::other)? else {
        return Ok(None);
    };
    if response.code != Some(status) {
        return Err(io::Error::other(format!("status {:?}", response.code)));
    }
    *input = &input[len..];
    let length = response
        .headers
        .iter()
        .find(|h| h.name.eq_ignore_ascii_case("content-length"));
    let length = length.and_then(|header| str::from_utf8(header.value).ok()?.parse().ok());
    Ok(Some(length.unwrap_or(0)))
}

pub struct Http2 {
    target: String,
    browser: bool,
    encoder: hpack::Encoder,
    next_stream: u32,
    unacknowledged: u32,
}

impl Http2 {
    const DATA: u8 = 0;
    const HEADERS: u8 = 1;
    const RST_STREAM: u8 = 3;
    const SETTINGS: u8 = 4;
    const GOAWAY: u8 = 7;
    const WINDOW_UPDATE: u8 = 8;

    pub fn new(target: &str, browser: bool) -> Self {
        let (target, encoder) = (target.into(), hpack::Encoder::default());
        Self {
            target,
            browser,
            encoder,
            next_stream: 1,
            unacknowledged: 0,
        }
    }

    fn frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        out.extend_from_slice(&(payload.len() as u32).to_be_bytes()[1..]);
        out.extend_from_slice(&[kind, flags]);
        out.extend_from_slice(&stream.to_be_bytes());
        out.extend_from_slice(payload);
    }
}

impl Conversation for Http2 {
    fn greet(&mut self, socket: &mut TcpStream) -> io::Result<()> {
        let mut out = PREFACE.to_vec();
        Self::frame(&mut out, Self::SETTINGS, 0, 0, &[]);
        Self::frame(
            &mut out,
            Self::WINDOW_UPDATE,
            0,
            0,
            &(1u32 << 30).to_be_bytes(),
        );
        socket.write_all(&out)
    }

    fn request(&mut self, out: &mut Vec<u8>) {
        let (target, changing) = varied(&self.target);
        let line = [
            (":method", "GET"),
            (":scheme", "http"),
            (":authority", "localhost"),
            (":path", &target),
        ];
        let fields = (line.into_iter())
            .chain(
                browser_headers()
                    .filter(|_| self.browser)
                    .map(|(name, value)| (name, value as &str)),
            )
            .chain(changing.iter().map(|(name, value)| (*name, &**value)));
        let mut block = Vec::with_capacity(128);
        self.encoder.encode(
            None,
            fields.map(|(n, v)| (n.as_bytes(), v.as_bytes())),
            &mut block,
        );
        Self::frame(out, Self::HEADERS, 0x5, self.next_stream, &block);
        self.next_stream += 2;
    }

    fn responses(&mut self, input: &mut &[u8], out: &mut Vec<u8>) -> io::Result<usize> {
        let mut count = 0;
        while let [a, b, c, kind, flags, _, _, _, _, ref rest @ ..] = **input
            && let len = u32::from_be_bytes([0, a, b, c])
            && let Some((payload, rest)) = rest.split_at_checked(len as usize)
        {
            match kind {
                Self::DATA => {
                    count += usize::from(flags & 1);
                    self.unacknowledged += len;
                }
                // 0x88 is `:status: 200`; a table size update may come first.
                Self::HEADERS if matches!(payload, [0x88, ..] | [0x20, 0x88, ..]) => {}
                Self::HEADERS | Self::RST_STREAM | Self::GOAWAY => {
                    return Err(io::Error::other(format!("frame {kind}: {payload:x?}")));
                }
                Self::SETTINGS if flags == 0 => Self::frame(out, kind, 1, 0, &[]),
                _ => {}
            }
            *input = rest;
        }
        if self.unacknowledged > 1 << 29 {
            let credit = std::mem::take(&mut self.unacknowledged).to_be_bytes();
            Self::frame(out, Self::WINDOW_UPDATE, 0, 0, &credit);
        }
        Ok(count)
    }
}

pub struct WebSocket {
    target: String,
    sent: Vec<u8>,
    expected: Vec<u8>,
}

impl WebSocket {
    pub fn new(target: &str, size: usize) -> Self {
        let size = u16::try_from(size).expect("messages are below 64 KiB");
        let mut expected = match size {
            ..126 => vec![0x82, size as u8],
            _ => [[0x82, 126], size.to_be_bytes()].concat(),
        };
        let mask = [0x5a, 0xc3, 0x17, 0x9e];
        let mut sent = [&expected[..], &mask].concat();
        sent[1] |= 0x80;
        for (index, key) in (0..size).zip(mask.into_iter().cycle()) {
            expected.push(index as u8);
            sent.push(index as u8 ^ key);
        }
        Self {
            target: target.into(),
            sent,
            expected,
        }
    }
}

impl Conversation for WebSocket {
    fn greet(&mut self, socket: &mut TcpStream) -> io::Result<()> {
        let request = format!(
            "GET {} HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n",
            self.target
        );
        socket.write_all(request.as_bytes())?;
        let mut head = [0; 1024];
        let len = socket.read(&mut head)?;
        let complete = read_head(&mut &head[..len], 101)?;
        complete
            .map(drop)
            .ok_or_else(|| io::Error::other("a split handshake"))
    }

    fn request(&mut self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.sent);
    }

    fn responses(&mut self, input: &mut &[u8], _: &mut Vec<u8>) -> io::Result<usize> {
        let mut count = 0;
        while let Some(frame) = input.split_off(..self.expected.len()) {
            if frame != self.expected {
                return Err(io::Error::other("the echo differs"));
            }
            count += 1;
        }
        Ok(count)
    }
}
