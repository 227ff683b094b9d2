//! What can be said of one request field without seeing the others (RFC 9113 §8.2).

use crate::syntax;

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
            _ if syntax::is_token(name) && !name.iter().any(u8::is_ascii_uppercase) => {
                Kind::Regular
            }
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
            Kind::Method | Kind::Protocol => syntax::is_token(value),
            Kind::Scheme => is_scheme(value),
            // §8.3.1: there is a host, and no user information.
            Kind::Authority | Kind::Host => {
                syntax::split_authority(value).is_some_and(|(host, _)| !host.is_empty())
            }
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
fn is_connection_specific(name: &[u8]) -> bool {
    matches!(
        name,
        b"connection" | b"proxy-connection" | b"keep-alive" | b"transfer-encoding" | b"upgrade"
    )
}

/// Whether a response must leave out the field with this lower-case name.
pub(crate) fn is_unsendable(name: &[u8]) -> bool {
    is_connection_specific(name) || name == b"te"
}

/// RFC 7541 §7.1.3: whether no table, ours or an intermediary's, may keep such a field.
pub(crate) fn is_secret(name: &[u8]) -> bool {
    matches!(
        name,
        b"set-cookie"
            | b"cookie"
            | b"authorization"
            | b"proxy-authorization"
            | b"authentication-info"
            | b"proxy-authentication-info"
    )
}

/// §8.2.1
fn is_value(value: &[u8]) -> bool {
    syntax::is_field_value(value) && !matches!(value, [b' ' | b'\t', ..] | [.., b' ' | b'\t'])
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

/// RFC 3986 §3.1
fn is_scheme(value: &[u8]) -> bool {
    value.first().is_some_and(u8::is_ascii_alphabetic)
        && value
            .iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte))
}
