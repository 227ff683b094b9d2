//! A client that sends exactly the frames it is given.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress};
use reactor_tests::{Client, Reply, Running};

pub const FIN: u8 = 0x80;
pub const COMPRESSED: u8 = 0x40;
pub const TEXT: u8 = FIN | 1;
pub const BINARY: u8 = FIN | 2;
pub const CLOSE: u8 = FIN | 8;
pub const PING: u8 = FIN | 9;
pub const PONG: u8 = FIN | 10;

pub const DEFLATE: (&str, &str) = ("Sec-WebSocket-Extensions", "permessage-deflate");

pub struct Peer<S = TcpStream> {
    pub client: Client<S>,
    pub reply: Reply,
}

impl Peer {
    #[track_caller]
    pub fn open(server: &Running, path: &str) -> Self {
        Self::open_with(server, path, &[])
    }

    #[track_caller]
    pub fn open_with(server: &Running, path: &str, headers: &[(&str, &str)]) -> Self {
        let peer = Self::attempt(server.connect(), path, headers);
        assert_eq!(peer.reply.status, 101, "{}", peer.reply.text());
        peer
    }

    /// Another handle on the same connection, for a thread that writes.
    pub fn writer(&mut self) -> TcpStream {
        self.client.stream().try_clone().unwrap()
    }
}

impl<S: Read + Write> Peer<S> {
    #[track_caller]
    pub fn attempt(mut client: Client<S>, path: &str, headers: &[(&str, &str)]) -> Self {
        let reply = client.send(handshake(path, headers)).reply();
        Self { client, reply }
    }

    #[track_caller]
    pub fn send(&mut self, first: u8, payload: impl AsRef<[u8]>) -> &mut Self {
        self.client.send(frame(first, payload));
        self
    }

    /// A frame's first byte and its payload.
    pub fn try_frame(&mut self) -> io::Result<(u8, Vec<u8>)> {
        let mut read = |len| {
            let mut bytes = vec![0; len];
            self.client.0.read_exact(&mut bytes).map(|()| bytes)
        };
        let number = |bytes: Vec<u8>| bytes.iter().fold(0, |n, &byte| n << 8 | usize::from(byte));
        let head = read(2)?;
        let len = match head[1] {
            len @ 0..126 => len.into(),
            126 => number(read(2)?),
            127 => number(read(8)?),
            _ => panic!("the server masked a frame"),
        };
        Ok((head[0], read(len)?))
    }

    /// A control frame, or a message's fragments as if they were one frame. Pings are skipped.
    #[track_caller]
    pub fn recv(&mut self) -> (u8, Vec<u8>) {
        let (mut first, mut content) = (0, Vec::new());
        while first & FIN == 0 {
            match self.try_frame().unwrap() {
                (PING, _) => {}
                control @ (CLOSE | PONG, _) => return control,
                (byte, payload) => {
                    assert_eq!(first != 0, byte & !FIN == 0, "a fragment is out of place");
                    first |= byte;
                    content.extend(payload);
                }
            }
        }
        (first, content)
    }

    #[track_caller]
    pub fn text(&mut self) -> String {
        let (first, content) = self.recv();
        assert_eq!(first, TEXT, "{}", content.escape_ascii());
        String::from_utf8(content).unwrap()
    }

    #[track_caller]
    pub fn assert_echoes(&mut self) {
        assert_eq!(self.send(TEXT, "still there?").text(), "still there?");
    }

    /// Expects a Close frame with `code` and then, once that is answered, the end. Returns the
    /// reason.
    #[track_caller]
    pub fn expect_close(&mut self, code: u16) -> String {
        let (first, payload) = self.recv();
        assert_eq!(first, CLOSE);
        let reason = String::from_utf8(payload[2..].into()).unwrap();
        assert_eq!(
            u16::from_be_bytes([payload[0], payload[1]]),
            code,
            "{reason}"
        );
        let _ = self.client.stream().write_all(&frame(CLOSE, &payload[..2]));
        self.client.expect_close();
        reason
    }
}

/// The example of RFC 6455 §1.3. `headers` replace its own, and an empty value removes one.
pub fn handshake(path: &str, headers: &[(&str, &str)]) -> String {
    let usual = [
        ("Host", "localhost"),
        ("Connection", "Upgrade"),
        ("Upgrade", "websocket"),
        ("Sec-WebSocket-Version", "13"),
        ("Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ=="),
    ];
    let kept = (usual.iter()).filter(|(name, _)| headers.iter().all(|(other, _)| other != name));
    let fields = kept.chain(headers).filter(|(_, value)| !value.is_empty());
    let lines: String = fields
        .map(|(n, value)| format!("{n}: {value}\r\n"))
        .collect();
    format!("GET {path} HTTP/1.1\r\n{lines}\r\n")
}

pub fn frame(first: u8, payload: impl AsRef<[u8]>) -> Vec<u8> {
    let payload = payload.as_ref();
    // A key of zeros leaves the payload as it is, which spares slow test builds the work.
    let key = if payload.len() > 1 << 20 {
        [0; 4]
    } else {
        [0x37, 0xfa, 0x21, 0x3d]
    };
    let mut frame = header(first, payload.len() as u64, key);
    match key {
        [0, ..] => frame.extend_from_slice(payload),
        _ => frame.extend(payload.iter().zip(key.iter().cycle()).map(|(a, b)| a ^ b)),
    }
    frame
}

pub fn header(first: u8, len: u64, key: [u8; 4]) -> Vec<u8> {
    let len = match len {
        0..126 => vec![0x80 | len as u8],
        126..65536 => [&[0xfe][..], &(len as u16).to_be_bytes()].concat(),
        _ => [&[0xff][..], &len.to_be_bytes()].concat(),
    };
    [&[first][..], &len, &key].concat()
}

/// One message's payload, compressed on its own.
pub fn deflate(content: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(content.len() * 2 + 64);
    let mut deflater = Compress::new(Compression::default(), false);
    (deflater.compress_vec(content, &mut out, FlushCompress::Sync)).unwrap();
    out.truncate(out.len() - 4);
    out
}

pub fn inflate(inflater: &mut Decompress, payload: &[u8]) -> Vec<u8> {
    let (input, mut out) = (
        [payload, &[0, 0, 0xff, 0xff]].concat(),
        Vec::with_capacity(4 << 20),
    );
    (inflater.decompress_vec(&input, &mut out, FlushDecompress::Sync)).unwrap();
    out
}
