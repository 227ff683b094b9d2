//! The Huffman code of RFC 7541 §5.2.
//!
//! The code is canonical, so every table here is derived at compile time from the code lengths.
//! Decoding looks twelve bits up at once, which yields one or two symbols of ordinary text.

use super::DecodeError;

/// The length in bits of each byte's code, then of the end-of-string code (RFC 7541 appendix B).
const LENGTHS: [u8; 257] = [
    13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28,
    28, 28, 28, 28, 28, 28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5,
    5, 6, 6, 6, 6, 6, 6, 6, 7, 8, 15, 6, 12, 10, 13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7,
    7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19, 13, 14, 6, 15, 5, 6, 5, 6, 5, 6, 6, 6, 5, 7, 7, 6, 6,
    6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13, 28, 20, 22, 20, 20, 22, 22, 22, 23, 22,
    23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21, 22, 23, 22, 23, 23, 24, 22,
    21, 20, 22, 22, 23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23, 22, 23, 23, 20,
    22, 22, 22, 23, 22, 22, 23, 26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25, 19,
    21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27, 27, 20, 24, 20, 21, 22, 21, 21, 23, 22,
    22, 25, 25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27, 27, 27, 27, 26, 30,
];
const END_OF_STRING: u16 = 256;
const LONGEST: usize = 30;
const LOOKUP_BITS: u32 = 12;

static CODE: Code = Code::derive();
static LOOKUP: [Lookup; 1 << LOOKUP_BITS] = Lookup::derive();

/// The room that [`decode`] needs for `encoded` bytes: no code is shorter than five bits, and a
/// look-up always stores two symbols.
pub(crate) fn decoded_capacity(encoded: usize) -> usize {
    encoded * 8 / 5 + 2
}

/// Decodes `input` to the front of `out`, which has [`decoded_capacity`], and returns the length.
pub(crate) fn decode(mut input: &[u8], out: &mut [u8]) -> Result<usize, DecodeError> {
    // The next `held` bits of the string are the high bits of `bits`.
    let (mut bits, mut held, mut written) = (0u64, 0u32, 0);
    loop {
        if let Some(word) = input.first_chunk() {
            // Bits of a byte that only partly fits are set again, unchanged, by the next refill.
            bits |= u64::from_be_bytes(*word) >> held;
            input = &input[(63 - held as usize) / 8..];
            held |= 56;
        } else {
            while held < 56
                && let Some(&byte) = input.split_off_first()
            {
                bits |= u64::from(byte) << (56 - held);
                held += 8;
            }
        }
        let mut entry = LOOKUP[(bits >> (64 - LOOKUP_BITS)) as usize];
        while u32::from(entry.bits) <= held {
            out[written..written + 2].copy_from_slice(&entry.symbols);
            written += usize::from(entry.count);
            bits <<= entry.bits;
            held -= u32::from(entry.bits);
            entry = LOOKUP[(bits >> (64 - LOOKUP_BITS)) as usize];
        }
        if (held as usize) < LONGEST && !input.is_empty() {
            continue;
        }
        // §5.2: the padding is at most seven bits, all set.
        if held < 8 && bits.leading_ones() >= held {
            return Ok(written);
        }
        let (symbol, length) = CODE.first_symbol((bits >> 32) as u32);
        if length > held || symbol == END_OF_STRING {
            return Err(DecodeError::InvalidHuffman);
        }
        out[written] = symbol as u8;
        written += 1;
        bits <<= length;
        held -= length;
    }
}

/// How many bytes [`encode`] appends for `text`.
pub(crate) fn encoded_len(text: &[u8]) -> usize {
    text.iter()
        .map(|&byte| usize::from(LENGTHS[usize::from(byte)]))
        .sum::<usize>()
        .div_ceil(8)
}

/// Appends the code of `text`.
pub(crate) fn encode(text: &[u8], out: &mut Vec<u8>) {
    let (mut bits, mut held) = (0u64, 0u32);
    for &byte in text {
        let length = u32::from(LENGTHS[usize::from(byte)]);
        bits = bits << length | u64::from(CODE.codes[usize::from(byte)]);
        held += length;
        if held >= 32 {
            held -= 32;
            out.extend_from_slice(&((bits >> held) as u32).to_be_bytes());
        }
    }
    if held > 0 {
        let padded = bits << (64 - held) | u64::MAX >> held;
        out.extend_from_slice(&padded.to_be_bytes()[..held.div_ceil(8) as usize]);
    }
}

/// The whole code, in the form that suits one symbol at a time.
struct Code {
    codes: [u32; 257],
    /// The symbols in the order of their codes.
    symbols: [u16; 257],
    /// For each length, the first value that is too large to be a code of that length.
    ends: [u32; LONGEST + 1],
    /// For each length, how many codes are no longer.
    counts: [u32; LONGEST + 1],
}

impl Code {
    const fn derive() -> Self {
        let mut code = Self {
            codes: [0; 257],
            symbols: [0; 257],
            ends: [0; LONGEST + 1],
            counts: [0; LONGEST + 1],
        };
        let (mut next, mut count, mut length) = (0, 0, 1);
        while length <= LONGEST {
            next <<= 1;
            let mut symbol = 0;
            while symbol < LENGTHS.len() {
                if LENGTHS[symbol] as usize == length {
                    code.codes[symbol] = next;
                    code.symbols[count] = symbol as u16;
                    next += 1;
                    count += 1;
                }
                symbol += 1;
            }
            code.ends[length] = next;
            code.counts[length] = count as u32;
            length += 1;
        }
        code
    }

    /// The symbol whose code begins `bits`, and that code's length. The code is complete, so
    /// there always is one.
    const fn first_symbol(&self, bits: u32) -> (u16, u32) {
        let mut length = 5;
        while bits >> (32 - length) >= self.ends[length] {
            length += 1;
        }
        let from_end = self.ends[length] - (bits >> (32 - length));
        (
            self.symbols[(self.counts[length] - from_end) as usize],
            length as u32,
        )
    }
}

/// The symbols whose codes lie wholly within twelve bits.
#[derive(Clone, Copy)]
#[repr(align(4))]
struct Lookup {
    symbols: [u8; 2],
    count: u8,
    /// How many bits they take; more than can ever be held if there is no such symbol.
    bits: u8,
}

impl Lookup {
    const fn derive() -> [Self; 1 << LOOKUP_BITS] {
        let code = Code::derive();
        let mut table = [Self {
            symbols: [0; 2],
            count: 0,
            bits: u8::MAX,
        }; 1 << LOOKUP_BITS];
        let mut index = 0;
        while index < table.len() {
            let bits = (index as u32) << (32 - LOOKUP_BITS);
            let (first, first_length) = code.first_symbol(bits);
            let (second, second_length) = code.first_symbol(bits << first_length);
            let symbols = [first as u8, second as u8];
            if first_length + second_length <= LOOKUP_BITS {
                table[index] = Self {
                    symbols,
                    count: 2,
                    bits: (first_length + second_length) as u8,
                };
            } else if first_length <= LOOKUP_BITS {
                table[index] = Self {
                    symbols,
                    count: 1,
                    bits: first_length as u8,
                };
            }
            index += 1;
        }
        table
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(wire: &[u8]) -> Result<Vec<u8>, DecodeError> {
        let mut out = vec![0; decoded_capacity(wire.len())];
        let length = decode(wire, &mut out)?;
        out.truncate(length);
        Ok(out)
    }

    fn encoded(text: &[u8]) -> Vec<u8> {
        let mut wire = Vec::new();
        encode(text, &mut wire);
        assert_eq!(wire.len(), encoded_len(text));
        wire
    }

    #[test]
    fn matches_the_example_in_the_rfc() {
        let wire = b"\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff";
        assert_eq!(encoded(b"www.example.com"), wire);
        assert_eq!(decoded(wire).unwrap(), b"www.example.com");
    }

    #[test]
    fn any_bytes_round_trip() {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..6000 {
            let range = [0..=255, 32..=126, b'0'..=b'2'][round % 3].clone();
            let text: Vec<u8> = (0..rng.usize(..70))
                .map(|_| rng.u8(range.clone()))
                .collect();
            assert_eq!(decoded(&encoded(&text)).unwrap(), text);
        }
    }

    #[test]
    fn only_the_one_true_encoding_decodes() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut accepted = 0;
        for _ in 0..20_000 {
            let wire: Vec<u8> = (0..rng.usize(..20))
                .map(|_| if rng.u8(..4) == 0 { 0xff } else { rng.u8(..) })
                .collect();
            if let Ok(text) = decoded(&wire) {
                assert_eq!(encoded(&text), wire);
                accepted += 1;
            }
        }
        assert!(accepted > 1000);
    }

    #[test]
    fn refuses_bad_padding_and_the_end_symbol() {
        for wire in [&[0x1f, 0xff][..], &[0x18], &[0xff; 4], &[0xff; 20]] {
            assert_eq!(decoded(wire), Err(DecodeError::InvalidHuffman));
        }
    }
}
