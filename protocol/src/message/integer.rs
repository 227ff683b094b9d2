//! Integers that start in the low bits of a byte (RFC 7541 §5.1).

use super::DecodeError;

/// Nine bytes after the prefix hold the 62 bits that QPACK asks for (RFC 9204 §4.1.1).
const MAX_EXTRA_BYTES: u32 = 9;

/// Takes a length or an index with a prefix of `bits` bits off the front of `input`.
#[inline(always)]
pub(crate) fn decode(input: &mut &[u8], bits: u32) -> Result<usize, DecodeError> {
    let value = u32::try_from(decode_wide(input, bits)?);
    Ok(value.map_err(|_| DecodeError::IntegerTooLarge)? as usize)
}

/// The same for an integer that may be as large as a QUIC stream's identifier.
#[inline(always)]
pub(crate) fn decode_wide(input: &mut &[u8], bits: u32) -> Result<u64, DecodeError> {
    let mask = (1 << bits) - 1;
    let value = u64::from(*input.split_off_first().ok_or(DecodeError::Truncated)?) & mask;
    if value < mask {
        Ok(value)
    } else {
        decode_rest(input, value)
    }
}

fn decode_rest(input: &mut &[u8], mut value: u64) -> Result<u64, DecodeError> {
    for position in 0..MAX_EXTRA_BYTES {
        let byte = *input.split_off_first().ok_or(DecodeError::Truncated)?;
        value += u64::from(byte & 0x7f) << (7 * position);
        if byte & 0x80 == 0 {
            return Ok(value);
        }
    }
    Err(DecodeError::IntegerTooLarge)
}

/// Appends `value` with a prefix of `bits` bits, below the high bits in `pattern`.
#[inline]
pub(crate) fn encode(value: usize, bits: u32, pattern: u8, out: &mut Vec<u8>) {
    let mask = (1 << bits) - 1;
    if value < mask {
        return out.push(pattern | value as u8);
    }
    out.push(pattern | mask as u8);
    let mut rest = value - mask;
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn round_trips_at_every_prefix() {
        for bits in 3..=7 {
            for value in (0..400).chain([16_383, 16_384, 1 << 21, u32::MAX as usize]) {
                let mut wire = Vec::new();
                encode(value, bits, 0x80, &mut wire);
                let mut input = &wire[..];
                assert_eq!(decode(&mut input, bits), Ok(value));
                assert!(input.is_empty());
            }
        }
    }

    #[test]
    fn refuses_truncated_and_oversized_values() {
        let decode = |mut wire: &[u8]| decode(&mut wire, 5);
        assert_eq!(decode(&[0x1f, 0x9a, 0x0a]), Ok(1337));
        assert_eq!(decode(&[0x1f, 0x9a]), Err(DecodeError::Truncated));
        assert_eq!(decode(&[0xff; 12]), Err(DecodeError::IntegerTooLarge));
        assert_eq!(
            decode(&[0x1f, 0xff, 0xff, 0xff, 0xff, 0x7f]),
            Err(DecodeError::IntegerTooLarge)
        );
    }
}
