//! Frames: a type, a length and a payload (RFC 9114 §7).

use super::{qpack, varint};

pub(super) const DATA: u64 = 0x0;
pub(super) const HEADERS: u64 = 0x1;
pub(super) const CANCEL_PUSH: u64 = 0x3;
pub(super) const SETTINGS: u64 = 0x4;
pub(super) const GOAWAY: u64 = 0x7;
pub(super) const MAX_PUSH_ID: u64 = 0xd;

/// In GOAWAY, it asks for no more requests and refuses none (§5.2).
pub const ANY_STREAM: u64 = varint::MAX - 3;

#[derive(Clone, Copy)]
pub(super) struct Header {
    pub(super) kind: u64,
    pub(super) len: u64,
}

impl Header {
    /// Also gives what follows it.
    #[inline]
    pub(super) fn parse(mut input: &[u8]) -> Option<(Self, &[u8])> {
        let (kind, len) = (varint::decode(&mut input)?, varint::decode(&mut input)?);
        Some((Self { kind, len }, input))
    }

    /// §9: any other type is ignored. These include HTTP/2's, which no stream may carry (§7.2.8).
    pub(super) fn is_known(self) -> bool {
        matches!(self.kind, 0x0..=0x9 | MAX_PUSH_ID)
    }
}

/// Takes as much of `left` bytes off the front of `input` as it has.
#[inline]
pub(super) fn take<'a>(input: &mut &'a [u8], left: &mut u64) -> &'a [u8] {
    let taken;
    (taken, *input) = input.split_at((*left).min(input.len() as u64) as usize);
    *left -= taken.len() as u64;
    taken
}

/// Appends a HEADERS frame: a response's head, or its trailers if there is no `status`.
#[inline]
pub fn encode_head<'a>(
    status: Option<u16>,
    fields: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
    out: &mut Vec<u8>,
) {
    encode(HEADERS, out, |out| qpack::encode(status, fields, out));
}

/// Appends what comes before `len` bytes of a body.
#[inline]
pub fn encode_data_header(len: usize, out: &mut Vec<u8>) {
    out.push(DATA as u8);
    varint::encode(len as u64, out);
}

/// Appends a GOAWAY frame, which refuses the stream `id` and all later ones.
pub fn encode_goaway(id: u64, out: &mut Vec<u8>) {
    encode(GOAWAY, out, |out| varint::encode(id, out));
}

/// Frames what `write_payload` appends.
#[inline]
pub(super) fn encode(kind: u64, out: &mut Vec<u8>, write_payload: impl FnOnce(&mut Vec<u8>)) {
    out.extend_from_slice(&[kind as u8, 0, 0]);
    let start = out.len();
    write_payload(out);
    match out.len() - start {
        // A length need not have its shortest form.
        len @ ..0x4000 => {
            out[start - 2..start].copy_from_slice(&(len as u16 | 1 << 14).to_be_bytes())
        }
        len => drop(out.splice(start - 2..start, (len as u64 | 3 << 62).to_be_bytes())),
    }
}
