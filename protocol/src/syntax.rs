//! The grammar that every version of HTTP shares (RFC 9110).

const fn table(extra: &[u8]) -> [bool; 256] {
    let mut table = [false; 256];
    let mut byte = 0;
    while byte < 256 {
        table[byte] = (byte as u8).is_ascii_alphanumeric();
        byte += 1;
    }
    let mut i = 0;
    while i < extra.len() {
        table[extra[i] as usize] = true;
        i += 1;
    }
    table
}

static TOKEN: [bool; 256] = table(b"!#$%&'*+-.^_`|~");
static REG_NAME: [bool; 256] = table(b"-._~!$&'()*+;=%");

/// Whether `byte` may appear in a token (§5.6.2).
#[inline]
pub fn is_token_byte(byte: u8) -> bool {
    TOKEN[usize::from(byte)]
}

/// Whether `bytes` is a token, as field names and methods are (§5.6.2).
#[inline]
pub fn is_token(bytes: &[u8]) -> bool {
    !bytes.is_empty() && bytes.iter().all(|&byte| is_token_byte(byte))
}

/// Whether `bytes` is free of the control characters that a field value may not hold (§5.5).
#[inline]
pub fn is_field_value(bytes: &[u8]) -> bool {
    // No early exit, so that the loop is vectorised.
    !bytes.iter().fold(false, |bad, &byte| {
        bad | ((byte < 0x20) & (byte != b'\t')) | (byte == 0x7f)
    })
}

/// Whether the token `name` is `lower` in any case. `lower` has only small letters and hyphens.
#[inline(always)]
pub fn is_named<const N: usize>(name: &[u8], lower: &[u8; N]) -> bool {
    // Setting this bit lowers a letter, and turns no other token byte into a letter or a hyphen.
    <[u8; N]>::try_from(name).is_ok_and(|name| name.map(|byte| byte | 0x20) == *lower)
}

/// The first position of `byte`. On a short text, a plain loop beats setting up a vector search.
#[inline]
pub fn find(byte: u8, text: &[u8]) -> Option<usize> {
    match text.len() {
        ..12 => text.iter().position(|&other| other == byte),
        _ => memchr::memchr(byte, text),
    }
}

/// The members of a comma-separated list, without the empty ones (§5.6.1).
///
/// Quoted strings get no special treatment, so this serves lists of tokens only.
pub fn list(value: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    value
        .split(|&byte| byte == b',')
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}

/// Reads a number made of decimal digits alone. `None` on anything else, or on overflow.
#[inline]
pub fn decimal(bytes: &[u8]) -> Option<u64> {
    let digit = |byte: u8| Some(u64::from(byte.wrapping_sub(b'0'))).filter(|&digit| digit < 10);
    let mut digits = bytes.iter();
    match bytes.len() {
        0 => None,
        // These cannot overflow.
        1..20 => digits.try_fold(0, |number, &byte| Some(number * 10 + digit(byte)?)),
        _ => digits.try_fold(0u64, |number, &byte| {
            number.checked_mul(10)?.checked_add(digit(byte)?)
        }),
    }
}

/// Splits `host[:port]`, or gives `None` if it is not one (§7.2).
///
/// An IPv6 literal keeps its brackets. A comma is refused although RFC 3986 allows it, because it
/// is what two Host fields look like once a proxy has joined them.
#[inline]
pub fn split_authority(authority: &[u8]) -> Option<(&[u8], Option<u16>)> {
    let host_len = if authority.first() == Some(&b'[') {
        let close = authority.iter().position(|&byte| byte == b']')?;
        let literal = std::str::from_utf8(&authority[1..close]).ok()?;
        literal.parse::<std::net::Ipv6Addr>().ok()?;
        close + 1
    } else {
        authority
            .iter()
            .position(|&byte| !REG_NAME[usize::from(byte)])
            .unwrap_or(authority.len())
    };
    match authority.split_at(host_len) {
        (host, [] | [b':']) => Some((host, None)),
        (host, [b':', port @ ..]) => Some((host, Some(u16::try_from(decimal(port)?).ok()?))),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn authorities() {
        let split = |text: &'static str| split_authority(text.as_bytes());
        assert_eq!(split("a.example"), Some((&b"a.example"[..], None)));
        assert_eq!(split("a:80"), Some((&b"a"[..], Some(80))));
        assert_eq!(split("[::1]:8"), Some((&b"[::1]"[..], Some(8))));
        for bad in ["a b", "a/b", "u@a", "a:x", "a:65536", "[::1", "[x]", "a,b"] {
            assert_eq!(split(bad), None, "{bad}");
        }
    }

    #[test]
    fn names_match_as_they_do_letter_by_letter() {
        for byte in (0..=255).filter(|&byte| is_token_byte(byte)) {
            for lower in (b'a'..=b'z').chain([b'-']) {
                assert_eq!(
                    is_named(&[byte], &[lower]),
                    byte.eq_ignore_ascii_case(&lower)
                );
            }
        }
    }

    #[test]
    fn decimals_are_digits_only() {
        assert_eq!(decimal(b"007"), Some(7));
        for bad in ["", "+1", "-1", "1 ", "0x1", "18446744073709551616"] {
            assert_eq!(decimal(bad.as_bytes()), None, "{bad}");
        }
    }
}
