//! Frame headers and masking (RFC 6455 §5.2, §5.3).

use std::ops::Deref;

use super::Error;

/// The most payload in a Close, Ping or Pong frame (§5.5).
pub const MAX_CONTROL_PAYLOAD: usize = 125;

const FIN: u8 = 0x80;
/// RSV1, which permessage-deflate gives this meaning (RFC 7692 §6).
const COMPRESSED: u8 = 0x40;
const RESERVED: u8 = 0x30;
const MASKED: u8 = 0x80;

/// What a frame is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opcode {
    /// A later fragment of a message.
    Continuation = 0,
    /// The first fragment of a text message.
    Text = 1,
    /// The first fragment of a binary message.
    Binary = 2,
    /// The last frame in its direction.
    Close = 8,
    /// Asks for a Pong.
    Ping = 9,
    /// Answers a Ping.
    Pong = 10,
}

impl Opcode {
    #[inline]
    pub(super) fn is_control(self) -> bool {
        self as u8 >= 8
    }
}

/// The encoded header of a frame that a server sends.
pub struct Head {
    bytes: [u8; Self::MAX_LEN],
    len: u8,
}

impl Head {
    /// The length of the longest.
    pub const MAX_LEN: usize = 10;

    /// For an uncompressed frame that stands alone.
    #[inline]
    pub fn whole(opcode: Opcode, payload_len: usize) -> Self {
        Self::new(opcode, true, false, payload_len)
    }

    /// For any frame. Only the first of a message says that it `is_compressed`.
    #[inline]
    pub fn new(opcode: Opcode, is_last: bool, is_compressed: bool, payload_len: usize) -> Self {
        let mut bytes = [0; Self::MAX_LEN];
        bytes[0] =
            opcode as u8 | (FIN * u8::from(is_last)) | (COMPRESSED * u8::from(is_compressed));
        let len;
        (bytes[1], len) = match payload_len {
            0..=125 => (payload_len as u8, 2),
            126..=0xffff => {
                bytes[2..4].copy_from_slice(&(payload_len as u16).to_be_bytes());
                (126, 4)
            }
            _ => {
                bytes[2..].copy_from_slice(&(payload_len as u64).to_be_bytes());
                (127, 10)
            }
        };
        Self { bytes, len }
    }
}

impl Deref for Head {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

/// The header of a frame that a client sent.
pub(super) struct Header {
    pub(super) opcode: Opcode,
    pub(super) is_last: bool,
    pub(super) is_compressed: bool,
    pub(super) key: [u8; 4],
    pub(super) payload_len: u64,
    /// The length of the header itself.
    pub(super) len: usize,
}

impl Header {
    /// `None` until all of the header is there. A fault is reported as soon as it shows.
    #[inline]
    pub(super) fn parse(input: &[u8]) -> Result<Option<Self>, Error> {
        let [first, second, rest @ ..] = input else {
            return Ok(None);
        };
        let opcode = match first & 0x0f {
            0 => Opcode::Continuation,
            1 => Opcode::Text,
            2 => Opcode::Binary,
            8 => Opcode::Close,
            9 => Opcode::Ping,
            10 => Opcode::Pong,
            _ => return Err(Error::Protocol("a frame has a reserved opcode")),
        };
        let (is_last, is_compressed) = (first & FIN != 0, first & COMPRESSED != 0);
        let short_len = second & !MASKED;
        // RFC 7692 §6.1
        let may_be_compressed = matches!(opcode, Opcode::Text | Opcode::Binary);
        if first & RESERVED != 0 || (is_compressed && !may_be_compressed) {
            return Err(Error::Protocol("a frame has a reserved bit set"));
        }
        // §5.1
        if second & MASKED == 0 {
            return Err(Error::Protocol("a frame is not masked"));
        }
        // §5.5
        if opcode.is_control() && !is_last {
            return Err(Error::Protocol("a control frame is fragmented"));
        }
        if opcode.is_control() && usize::from(short_len) > MAX_CONTROL_PAYLOAD {
            return Err(Error::Protocol("a control frame exceeds 125 bytes"));
        }
        let long_len = match short_len {
            126 => (rest.split_first_chunk())
                .map(|(len, rest)| (u16::from_be_bytes(*len).into(), 126, rest)),
            127 => (rest.split_first_chunk())
                .map(|(len, rest)| (u64::from_be_bytes(*len), 1 << 16, rest)),
            _ => Some((short_len.into(), 0, rest)),
        };
        let Some((payload_len, least, rest)) = long_len else {
            return Ok(None);
        };
        // §5.2
        if payload_len < least {
            return Err(Error::Protocol("a length is not in its shortest form"));
        }
        if payload_len >> 63 != 0 {
            return Err(Error::Protocol("a length has its highest bit set"));
        }
        Ok(rest.split_first_chunk().map(|(&key, rest)| Self {
            opcode,
            is_last,
            is_compressed,
            key,
            payload_len,
            len: input.len() - rest.len(),
        }))
    }
}

/// Masks or unmasks `data`, and returns the key for the bytes that follow it.
#[inline]
pub fn mask(data: &mut [u8], key: [u8; 4]) -> [u8; 4] {
    let key = u32::from_le_bytes(key);
    let wide = u64::from(key) << 32 | u64::from(key);
    let (words, rest) = data.as_chunks_mut::<8>();
    // The compiler turns this loop into vector instructions.
    for word in words {
        *word = (u64::from_le_bytes(*word) ^ wide).to_le_bytes();
    }
    for (byte, key) in rest.iter_mut().zip(wide.to_le_bytes()) {
        *byte ^= key;
    }
    key.rotate_right(8 * (rest.len() as u32 % 4)).to_le_bytes()
}
