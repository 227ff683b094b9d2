//! The frame layout (RFC 9113 §4.1). Each module below reads, acts on and writes one kind of frame.

mod continuation;
pub(super) mod data;
pub(super) mod goaway;
pub(super) mod headers;
mod ping;
mod priority;
mod rst_stream;
pub(super) mod settings;
pub(super) mod window_update;

use super::ConnectionError;

pub(super) const DATA: u8 = 0x0;
pub(super) const HEADERS: u8 = 0x1;
pub(super) const PRIORITY: u8 = 0x2;
pub(super) const RST_STREAM: u8 = 0x3;
pub(super) const SETTINGS: u8 = 0x4;
pub(super) const PUSH_PROMISE: u8 = 0x5;
pub(super) const PING: u8 = 0x6;
pub(super) const GOAWAY: u8 = 0x7;
pub(super) const WINDOW_UPDATE: u8 = 0x8;
pub(super) const CONTINUATION: u8 = 0x9;

pub(super) const ACK: u8 = 0x01;
const END_STREAM: u8 = 0x01;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const HAS_PRIORITY: u8 = 0x20;

const HEADER_LEN: usize = 9;

/// A frame with a payload this long is worth its header, even if the payload is thrown away.
const SUBSTANTIAL_LEN: u32 = 1024;

#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub(super) len: u32,
    pub(super) kind: u8,
    flags: u8,
    stream_id: u32,
}

impl Header {
    #[inline]
    pub(super) fn parse(input: &[u8]) -> Option<(Self, &[u8])> {
        let (&[high, middle, low, kind, flags, stream_id @ ..], rest) =
            input.split_first_chunk::<HEADER_LEN>()?;
        let len = u32::from_be_bytes([0, high, middle, low]);
        Some((
            Self {
                len,
                kind,
                flags,
                stream_id: u31(stream_id),
            },
            rest,
        ))
    }

    #[inline]
    pub(super) fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// Splits a payload that begins with `fixed` bytes, after any pad length, into the lengths of
    /// its content and its padding, and takes the pad length off `payload`. `None` asks for more.
    #[inline]
    fn unpad(self, payload: &mut &[u8], fixed: u32) -> Result<Option<(u32, u32)>, ConnectionError> {
        let prefix = fixed + u32::from(self.has(PADDED));
        let Some(rest) = self.len.checked_sub(prefix) else {
            return Err(ConnectionError::frame_size(
                "a frame is too short for its flags",
            ));
        };
        if payload.len() < prefix as usize {
            return Ok(None);
        }
        let padding = if self.has(PADDED) {
            payload.split_off_first().map_or(0, |&len| len.into())
        } else {
            0
        };
        // §6.1, §6.2
        match rest.checked_sub(padding) {
            Some(content) => Ok(Some((content, padding))),
            None => Err(ConnectionError::protocol(
                "the padding is longer than its frame",
            )),
        }
    }
}

/// Takes up to `wanted` bytes off the front of `input`, and deducts them.
#[inline]
pub(super) fn take<'input>(input: &mut &'input [u8], wanted: &mut u32) -> &'input [u8] {
    let (taken, rest) = input.split_at(input.len().min(*wanted as usize));
    *input = rest;
    *wanted -= taken.len() as u32;
    taken
}

fn take_array<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    let (&taken, rest) = input.split_first_chunk()?;
    *input = rest;
    Some(taken)
}

/// Reads a 31-bit number, ignoring the reserved bit above it.
#[inline]
fn u31(bytes: [u8; 4]) -> u32 {
    u32::from_be_bytes(bytes) & 0x7fff_ffff
}

#[inline]
fn header_bytes(len: usize, kind: u8, flags: u8, stream_id: u32) -> [u8; HEADER_LEN] {
    let [_, high, middle, low] = (len as u32).to_be_bytes();
    let mut bytes = [high, middle, low, kind, flags, 0, 0, 0, 0];
    bytes[5..].copy_from_slice(&stream_id.to_be_bytes());
    bytes
}

#[inline]
fn encode(kind: u8, flags: u8, stream_id: u32, payload: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(&header_bytes(payload.len(), kind, flags, stream_id));
    out.extend_from_slice(payload);
}
