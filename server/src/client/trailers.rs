//! Which trailer fields pass from one connection to another.

/// The fields that always concern one connection only (RFC 9110 §7.6.1).
pub(crate) const HOP_BY_HOP: &[&str] = &[
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// Fields that decide how a message is framed, routed or trusted have no place in its trailers
/// (§6.5.1), since some recipients merge those into the headers.
const HEAD_ONLY: &[&str] = &[
    "content-length",
    "expect",
    "forwarded",
    "host",
    "proxy",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-prefix",
    "x-forwarded-proto",
    "x-real-ip",
];

pub(crate) fn may_pass(name: &[u8]) -> bool {
    let mut withheld = HOP_BY_HOP.iter().chain(HEAD_ONLY);
    !withheld.any(|known| reads_as(name, known))
}

/// Whether a recipient may take `name` for `known`: CGI and its heirs read an underscore as a
/// hyphen.
#[inline]
pub(crate) fn reads_as(name: &[u8], known: &str) -> bool {
    let fold = |byte: &u8| match byte {
        b'_' => b'-',
        _ => byte.to_ascii_lowercase(),
    };
    name.len() == known.len() && name.iter().map(fold).eq(known.as_bytes().iter().map(fold))
}
