//! Strings: a flag for Huffman coding, a length and the text (RFC 7541 §5.2).

use super::{DecodeError, huffman, integer};

/// Huffman coding saves too few bytes of a short value that is sent once to be worth the time.
pub(crate) const MIN_CODED_LEN: usize = 48;

/// Takes a string whose length has a prefix of `bits` bits off the front of `block`. Only
/// Huffman-coded text is copied.
#[inline(always)]
pub(crate) fn decode<'a, 'b: 'a>(
    block: &mut &'b [u8],
    bits: u32,
    buffer: &'a mut Vec<u8>,
) -> Result<&'a [u8], DecodeError> {
    let is_coded = block.first().is_some_and(|first| first & (1 << bits) != 0);
    let len = integer::decode(block, bits)?;
    let text = block.split_off(..len).ok_or(DecodeError::Truncated)?;
    if !is_coded {
        return Ok(text);
    }
    let out = room(buffer, huffman::decoded_capacity(len));
    let len = huffman::decode(text, out)?;
    Ok(&out[..len])
}

/// The buffer's length only grows, so that it is zeroed only once.
pub(crate) fn room(buffer: &mut Vec<u8>, len: usize) -> &mut [u8] {
    if buffer.len() < len {
        buffer.resize(len.next_multiple_of(64), 0);
    }
    &mut buffer[..len]
}

/// Appends a string that starts on a byte of its own.
pub(crate) fn encode(text: &[u8], try_huffman: bool, out: &mut Vec<u8>) {
    let coded_len = if try_huffman {
        huffman::encoded_len(text)
    } else {
        text.len()
    };
    if coded_len < text.len() {
        integer::encode(coded_len, 7, 0x80, out);
        huffman::encode(text, out);
    } else {
        integer::encode(text.len(), 7, 0, out);
        out.extend_from_slice(text);
    }
}
