//! A client whose HTTP/3 bytes are written by hand, on quinn's streams.

use quinn::{ConnectionError, ReadError, ReadExactError, RecvStream, SendStream};
use reactor_tests::http3::Dialer;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const GOAWAY: u8 = 7;
/// A control stream's type and an empty SETTINGS frame.
pub const PREFACE: &[u8] = &[0, 4, 0];

pub const NO_ERROR: u64 = 0x100;
pub const EXCESSIVE_LOAD: u64 = 0x107;
pub const REQUEST_REJECTED: u64 = 0x10b;
pub const REQUEST_CANCELLED: u64 = 0x10c;

pub fn frame(kind: u8, payload: impl AsRef<[u8]>) -> Vec<u8> {
    let len = payload.as_ref().len() as u32 | 2 << 30;
    [&[kind][..], &len.to_be_bytes(), payload.as_ref()].concat()
}

/// A HEADERS frame of literals.
pub fn fields(fields: &[(&str, &str)]) -> Vec<u8> {
    let mut block = vec![0, 0];
    for (name, value) in fields {
        for (text, pattern, mask) in [(name, 0x20, 7), (value, 0, 127)] {
            block.push(pattern | text.len().min(mask) as u8);
            let mut rest = text.len().checked_sub(mask);
            while let Some(value) = rest {
                block.push((value % 128) as u8 | u8::from(value >= 128) << 7);
                rest = (value >= 128).then_some(value / 128);
            }
            block.extend(text.bytes());
        }
    }
    frame(HEADERS, block)
}

pub fn head(method: &str, path: &str, more: &[(&str, &str)]) -> Vec<u8> {
    let line = [
        (":method", method),
        (":scheme", "https"),
        (":authority", "localhost"),
        (":path", path),
    ];
    fields(&[&line, more].concat())
}

/// Streams are kept, since dropping one would end it.
pub struct Raw {
    pub quic: quinn::Connection,
    kept: Vec<SendStream>,
}

pub struct Stream {
    pub send: SendStream,
    pub recv: Frames,
}

pub struct Frames(pub RecvStream);

impl Raw {
    /// Opens no control stream.
    pub async fn bare(dialer: &Dialer) -> Self {
        Self {
            quic: dialer.begin().1.await.unwrap(),
            kept: Vec::new(),
        }
    }

    pub async fn connect(dialer: &Dialer) -> Self {
        let mut raw = Self::bare(dialer).await;
        raw.uni(PREFACE).await;
        raw
    }

    pub async fn uni(&mut self, bytes: &[u8]) -> &mut SendStream {
        let mut stream = self.quic.open_uni().await.unwrap();
        let _ = stream.write_all(bytes).await;
        self.kept.push_mut(stream)
    }

    /// Leaves the stream open.
    pub async fn open(&self, bytes: &[u8]) -> Stream {
        let (mut send, recv) = self.quic.open_bi().await.unwrap();
        let _ = send.write_all(bytes).await;
        Stream {
            send,
            recv: Frames(recv),
        }
    }

    pub async fn request(&self, bytes: &[u8]) -> Stream {
        let mut stream = self.open(bytes).await;
        let _ = stream.send.finish();
        stream
    }

    pub async fn assert_served(&self) {
        let mut stream = self.request(&head("GET", "/hello", &[])).await;
        assert_eq!(stream.recv.status().await, Ok(200));
        assert_eq!(stream.recv.body().await.unwrap(), b"hello");
    }

    /// The server's control stream, after its SETTINGS.
    pub async fn control(&self) -> Frames {
        let mut stream = Frames(self.quic.accept_uni().await.unwrap());
        assert_eq!(stream.varint().await, Ok(Some(0)));
        assert_eq!(stream.next().await.unwrap().unwrap().0, 4);
        stream
    }

    /// The code that the server closes the connection with.
    pub async fn closed(&self) -> u64 {
        match self.quic.closed().await {
            ConnectionError::ApplicationClosed(close) if !close.reason.is_empty() => {
                close.error_code.into()
            }
            other => panic!("{other}"),
        }
    }
}

/// An error is the code of the stream's reset.
impl Frames {
    async fn fill(&mut self, into: &mut [u8]) -> Result<bool, u64> {
        match self.0.read_exact(into).await {
            Ok(()) => Ok(true),
            Err(ReadExactError::FinishedEarly(0)) => Ok(false),
            Err(ReadExactError::ReadError(ReadError::Reset(code))) => Err(code.into()),
            Err(other) => panic!("{other:?}"),
        }
    }

    async fn varint(&mut self) -> Result<Option<u64>, u64> {
        let mut bytes = vec![0];
        if !self.fill(&mut bytes).await? {
            return Ok(None);
        }
        bytes.resize(1 << (bytes[0] >> 6), 0);
        assert!(self.fill(&mut bytes[1..]).await?);
        Ok(Some(number(&bytes)))
    }

    pub async fn next(&mut self) -> Result<Option<(u8, Vec<u8>)>, u64> {
        let Some(kind) = self.varint().await? else {
            return Ok(None);
        };
        let mut payload = vec![0; self.varint().await?.unwrap() as usize];
        assert!(self.fill(&mut payload).await?);
        Ok(Some((kind as u8, payload)))
    }

    pub async fn status(&mut self) -> Result<u16, u64> {
        let (kind, block) = self.next().await?.unwrap();
        assert_eq!(kind, HEADERS);
        Ok(match block[2..] {
            [index @ 0xd8..=0xdc, ..] => [103, 200, 304, 404, 503][usize::from(index - 0xd8)],
            [0xff, index, ..] => [100, 204, 206, 302, 400, 403, 421, 425, 500][usize::from(index)],
            _ => str::from_utf8(&block[5..8]).unwrap().parse().unwrap(),
        })
    }

    pub async fn body(&mut self) -> Result<Vec<u8>, u64> {
        let mut body = Vec::new();
        while let Some((kind, payload)) = self.next().await? {
            assert_eq!(kind, DATA);
            body.extend(payload);
        }
        Ok(body)
    }

    pub async fn goaway(&mut self) -> u64 {
        let (kind, payload) = self.next().await.unwrap().unwrap();
        assert_eq!(kind, GOAWAY);
        number(&payload)
    }
}

fn number(varint: &[u8]) -> u64 {
    varint[1..]
        .iter()
        .fold(u64::from(varint[0] & 0x3f), |value, &byte| {
            value << 8 | u64::from(byte)
        })
}
