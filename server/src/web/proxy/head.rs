//! What passes of a request's head and a response's, and what stays on its own hop.

use std::collections::HashSet;

use percent_encoding::percent_decode_str;
use reactor_protocol::http1::encode;
use reactor_protocol::syntax;

use super::upstream::Upstream;
use super::{Settings, forwarded, overrides};
use crate::client::{HOP_BY_HOP, write_request_line};
use crate::http::{Headers, Request};

/// Writes the request line and the fields for an upstream.
#[inline]
pub(super) fn write(out: &mut Vec<u8>, request: &Request, settings: &Settings, to: &Upstream) {
    let (start, (stripped, target)) = (out.len(), split_target(request, settings));
    let (base, slash) = match (target.starts_with('/'), &*to.base) {
        (true, base) => (base.trim_end_matches('/'), ""),
        (false, "") => ("", "/"),
        (false, base) => (base, ""),
    };
    write_request_line(out, request.method(), &[base, slash, target]);
    let host = request.authority().filter(|_| settings.preserve_host);
    encode::field(
        out,
        b"Host",
        host.unwrap_or(&to.endpoint.authority).as_bytes(),
    );

    let hop = HopByHop::of(request.headers());
    for (name, value) in request.headers().raw() {
        // The server invites the body itself, as soon as an upstream is ready for it. CGI programs
        // would take Proxy for their own proxy setting.
        let is_ours = is_any(name, &["host", "expect", "content-length", "proxy"]);
        if !is_ours && !hop.has(name) && !forwarded::is_replaced(name, request) {
            encode::field(out, name, value);
        }
    }
    forwarded::write(out, request, stripped);
    if !settings.overrides.is_empty() {
        overrides::apply(out, start, &settings.overrides, request);
    }
}

/// The prefix that is stripped, and the rest.
#[inline]
pub(super) fn split_target<'r>(request: &'r Request, settings: &Settings) -> (&'r str, &'r str) {
    let rest = strip_prefix(request, &settings.prefix).unwrap_or(request.target());
    request
        .target()
        .split_at(request.target().len() - rest.len())
}

/// The server frames the body anew, so only an answer to HEAD needs its Content-Length.
#[inline]
pub(super) fn strip_response(headers: &mut Headers, keeps_length: bool) {
    let hop = HopByHop::of(headers);
    headers
        .retain(|name, _| !hop.has(name) && (keeps_length || !is_any(name, &["content-length"])));
}

/// The rest of the target, if its path begins with these segments as the router would see them.
#[inline]
fn strip_prefix<'r>(request: &'r Request, prefix: &[Vec<u8>]) -> Option<&'r str> {
    let mut rest = request.path();
    for expected in prefix {
        let tail = rest.strip_prefix('/')?;
        let (segment, tail) = tail.split_at(tail.find('/').unwrap_or(tail.len()));
        rest = (percent_decode_str(segment).eq(expected.iter().copied())).then_some(tail)?;
    }
    Some(&request.target()[request.path().len() - rest.len()..])
}

/// The fields that concern one connection only (RFC 9110 §7.6.1).
struct HopByHop {
    /// Those that Connection names beyond the usual ones, in lower case.
    named: Option<HashSet<Vec<u8>>>,
}

impl HopByHop {
    #[inline]
    fn of(headers: &Headers) -> Self {
        let mut named: Option<HashSet<_>> = None;
        for option in headers.values("connection").flat_map(syntax::list) {
            if !is_any(option, &["keep-alive", "close", "upgrade"]) {
                (named.get_or_insert_default()).insert(option.to_ascii_lowercase());
            }
        }
        // A client has no say over what middleware has added, such as who the user is.
        if let Some(named) = &mut named {
            for name in headers.added_names() {
                named.remove(&name.to_ascii_lowercase());
            }
        }
        Self { named }
    }

    #[inline]
    fn has(&self, name: &[u8]) -> bool {
        let is_named = |named: &HashSet<_>| named.contains(&name.to_ascii_lowercase());
        is_any(name, HOP_BY_HOP) || self.named.as_ref().is_some_and(is_named)
    }
}

#[inline]
pub(super) fn is_any(name: &[u8], names: &[&str]) -> bool {
    let mut names = names.iter();
    names.any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}
