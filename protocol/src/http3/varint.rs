//! QUIC's integers, whose first two bits give their length (RFC 9000 §16).

/// The largest.
pub const MAX: u64 = (1 << 62) - 1;

/// Takes an integer off the front of `input`, or nothing if it is incomplete.
#[inline]
pub fn decode(input: &mut &[u8]) -> Option<u64> {
    let first = *input.first()?;
    let bytes = input.split_off(..1 << (first >> 6))?;
    let rest = bytes[1..].iter();
    Some(rest.fold(u64::from(first & 0x3f), |value, &byte| {
        value << 8 | u64::from(byte)
    }))
}

/// Appends `value`, which is at most [`MAX`], in its shortest form.
#[inline]
pub fn encode(value: u64, out: &mut Vec<u8>) {
    match value {
        0..0x40 => out.push(value as u8),
        0x40..0x4000 => out.extend_from_slice(&(value as u16 | 1 << 14).to_be_bytes()),
        0x4000..0x4000_0000 => out.extend_from_slice(&(value as u32 | 2 << 30).to_be_bytes()),
        _ => out.extend_from_slice(&(value | 3 << 62).to_be_bytes()),
    }
}
