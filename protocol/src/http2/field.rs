//! What can be said of one request field without seeing the others (RFC 9113 §8.2).

/// A field's role and whether its value suits it. It depends on the field's text alone, so the
/// HPACK table can keep it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Class {
    pub(crate) kind: Kind,
    pub(crate) has_valid_value: bool,
}

/// The names that the engine treats differently. The pseudo-fields come first, and index an array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Method,
    Scheme,
    Authority,
    Path,
    Protocol,
    Host,
    Regular,
    Cookie,
    ContentLength,
    Expect,
    Te,
    ConnectionSpecific,
    InvalidName,
}

impl Class {
    pub(crate) fn of(name: &[u8], value: &[u8]) -> Self {
        Self::of_name(name).with_value(value)
    }

    pub(crate) fn of_name(name: &[u8]) -> Self {
        let kind = match name {
            b":method" => Kind::Method,
            b":scheme" => Kind::Scheme,
            b":authority" => Kind::Authority,
            b":path" => Kind::Path,
            b":protocol" => Kind::Protocol,
            b"host" => Kind::Host,
            b"cookie" => Kind::Cookie,
            b"content-length" => Kind::ContentLength,
            b"expect" => Kind::Expect,
            b"te" => Kind::Te,
            _ if is_connection_specific(name) => Kind::ConnectionSpecific,
            _ if consists_of(name, LOWER_TOKEN) => Kind::Regular,
            _ => Kind::InvalidName,
        };
        Self {
            kind,
            has_valid_value: false,
        }
    }

    /// The class of a field with the same name and another value.
    pub(crate) fn with_value(self, value: &[u8]) -> Self {
        let has_valid_value = match self.kind {
            Kind::Method | Kind::Protocol => consists_of(value, TOKEN),
            Kind::Scheme => consists_of(value, SCHEME) && value[0].is_ascii_alphabetic(),
            // §8.3.1: there is no user information, so no "@".
            Kind::Authority | Kind::Host => consists_of(value, AUTHORITY),
            Kind::Path => is_target(value),
            // §8.2.2
            Kind::Te => value.eq_ignore_ascii_case(b"trailers"),
            _ => is_value(value),
        };
        Self {
            has_valid_value,
            ..self
        }
    }
}

/// §8.2.2: whether a lower-case name only means something on an HTTP/1 connection.
pub(crate) fn is_connection_specific(name: &[u8]) -> bool {
    matches!(
        name,
        b"connection" | b"proxy-connection" | b"keep-alive" | b"transfer-encoding" | b"upgrade"
    )
}

/// §8.2.1 and RFC 9110 §5.5. The scans here do not stop early, which lets them be vectorised.
fn is_value(value: &[u8]) -> bool {
    let has_control = value.iter().fold(false, |found, &byte| {
        found | (byte < b' ') & (byte != b'\t') | (byte == 0x7f)
    });
    !has_control && !matches!(value, [b' ' | b'\t', ..] | [.., b' ' | b'\t'])
}

/// §8.3.1: a path with an optional query, or "*". Like HTTP/1, it may hold raw UTF-8.
fn is_target(value: &[u8]) -> bool {
    let has_forbidden = value.iter().fold(false, |found, &byte| {
        found | (byte <= b' ') | (byte == 0x7f) | (byte == b'#')
    });
    matches!(value, [b'/', ..] | b"*")
        && !has_forbidden
        && (value.is_ascii() || str::from_utf8(value).is_ok())
}

/// Whether `text` has at least one byte, and only bytes of `set`.
fn consists_of(text: &[u8], set: u8) -> bool {
    !text.is_empty()
        && text
            .iter()
            .fold(set, |all, &byte| all & SETS[usize::from(byte)])
            != 0
}

const TOKEN: u8 = 1;
const LOWER_TOKEN: u8 = 2;
const SCHEME: u8 = 4;
const AUTHORITY: u8 = 8;

/// The sets that each byte belongs to (RFC 9110 §5.6.2, RFC 3986 §3.1 and §3.2).
static SETS: [u8; 256] = {
    let mut sets = [0; 256];
    let mut byte = 0;
    while byte < sets.len() {
        sets[byte] = match byte as u8 {
            b'a'..=b'z' | b'0'..=b'9' | b'+' | b'-' | b'.' => {
                TOKEN | LOWER_TOKEN | SCHEME | AUTHORITY
            }
            b'A'..=b'Z' => TOKEN | SCHEME | AUTHORITY,
            b'!' | b'$' | b'%' | b'&' | b'\'' | b'*' | b'_' | b'~' => {
                TOKEN | LOWER_TOKEN | AUTHORITY
            }
            b'#' | b'^' | b'`' | b'|' => TOKEN | LOWER_TOKEN,
            b'(' | b')' | b',' | b';' | b'=' | b':' | b'[' | b']' => AUTHORITY,
            _ => 0,
        };
        byte += 1;
    }
    sets
};
