//! Tells an upstream who the client is, in fields that the client cannot forge.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr};

use reactor_protocol::http1::encode;

use crate::client::reads_as;
use crate::config::{Config, ForwardedHeader};
use crate::http::Request;

const FOR: &str = "X-Forwarded-For";
const PROTO: &str = "X-Forwarded-Proto";
const HOST: &str = "X-Forwarded-Host";
const PREFIX: &str = "X-Forwarded-Prefix";
const FORWARDED: &str = "Forwarded";

/// Fields that some servers and frameworks believe, and that only a trusted peer may send. The last
/// four change the path, and so would get around the routes: gunicorn cuts off a `SCRIPT_NAME`.
const PRIVILEGED: [&str; 9] = [
    "X-Real-IP",
    "X-Forwarded-Port",
    "X-Forwarded-Protocol",
    "X-Forwarded-Scheme",
    "X-Forwarded-Ssl",
    "X-Original-URL",
    "X-Rewrite-URL",
    "Script-Name",
    "Path-Info",
];

/// Whether the request's own field of this name is left out, for [`write`] to have the last word.
#[inline]
pub(super) fn is_replaced(name: &[u8], request: &Request) -> bool {
    let is = |known: &str| reads_as(name, known);
    // A trusted proxy writes the usual spelling, and passes any other on unchecked.
    let is_vouched_for = || request.0.peer_is_trusted && !name.contains(&b'_');
    [FOR, PROTO, HOST, PREFIX, FORWARDED].into_iter().any(is)
        || (is_privileged(name) && !is_vouched_for())
}

/// Whether only a trusted peer may send it.
pub(crate) fn is_privileged(name: &[u8]) -> bool {
    PRIVILEGED.into_iter().any(|known| reads_as(name, known))
}

/// Adds this hop to the addresses that a trusted peer reports, or in place of those that any other
/// claims. The scheme, the host and the prefix are the client's alone: applications read one value.
/// `stripped` is the prefix that was taken off the path.
#[inline]
pub(super) fn write(out: &mut Vec<u8>, request: &Request, stripped: &str) {
    let source = request.0.peer_is_trusted.then(|| {
        let config = request.state::<Config>();
        config.map_or_else(|_| Default::default(), |config| config.forwarded_header)
    });
    // The peer of a Unix socket is on this machine.
    let peer = (request.peer_addr()).map_or(Ipv4Addr::LOCALHOST.into(), |peer| peer.ip());

    // A proxy that writes one kind of header passes the other on unchecked.
    let extends = source == Some(ForwardedHeader::XForwardedFor);
    let client = request.0.forwarded_ip.filter(|_| !extends);
    begin(out, FOR, request, extends);
    if let Some(client) = client {
        write_ip(out, client);
        out.extend_from_slice(b", ");
    }
    write_ip(out, peer);
    out.extend_from_slice(encode::CRLF);

    encode::field(out, PROTO.as_bytes(), request.scheme().as_bytes());
    if let Some(host) = request.public_authority() {
        encode::field(out, HOST.as_bytes(), host.as_bytes());
    }
    let outer = source.map(|_| request.headers().values(PREFIX).next_back());
    match (outer.flatten().unwrap_or_default(), stripped) {
        ([], "") => {}
        (outer, "") => encode::field(out, PREFIX.as_bytes(), outer),
        (outer, _) => {
            begin(out, PREFIX, request, false);
            out.extend_from_slice(outer.strip_suffix(b"/").unwrap_or(outer));
            out.extend_from_slice(stripped.as_bytes());
            out.extend_from_slice(encode::CRLF);
        }
    }
    if source == Some(ForwardedHeader::Forwarded) {
        let is_tls = request.0.link.as_ref().is_some_and(|link| link.is_tls);
        let scheme = if is_tls { "https" } else { "http" };
        begin(out, FORWARDED, request, true);
        let _ = match peer {
            IpAddr::V4(_) => write!(out, "for={peer};proto={scheme}\r\n"),
            IpAddr::V6(_) => write!(out, "for=\"[{peer}]\";proto={scheme}\r\n"),
        };
    }
}

/// Starts a field, with the request's own values if it `extends` them.
#[inline]
fn begin(out: &mut Vec<u8>, name: &str, request: &Request, extends: bool) {
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b": ");
    if extends {
        for value in request.headers().values(name).filter(|it| !it.is_empty()) {
            out.extend_from_slice(value);
            out.extend_from_slice(b", ");
        }
    }
}

/// The common case avoids `fmt`, which costs as much as the rest of the head.
#[inline]
fn write_ip(out: &mut Vec<u8>, ip: IpAddr) {
    let IpAddr::V4(ip) = ip else {
        let _ = write!(out, "{ip}");
        return;
    };
    for octet in ip.octets() {
        out.extend_from_slice(itoa::Buffer::new().format(octet).as_bytes());
        out.push(b'.');
    }
    out.pop();
}
