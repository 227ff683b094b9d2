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
const FORWARDED: &str = "Forwarded";

/// Whether the request's own field of this name is left out, for [`write`] to have the last word.
#[inline]
pub(super) fn is_replaced(name: &[u8], request: &Request) -> bool {
    let is = |known: &str| reads_as(name, known);
    // A trusted proxy writes the usual spelling, and passes any other on unchecked.
    let is_vouched_for = || request.0.peer_is_trusted && !name.contains(&b'_');
    [FOR, PROTO, HOST, FORWARDED].into_iter().any(is)
        || (["X-Real-IP", "X-Forwarded-Port"].into_iter().any(is) && !is_vouched_for())
}

/// Adds this hop: after what a trusted peer reports, and in place of what any other claims.
#[inline]
pub(super) fn write(out: &mut Vec<u8>, request: &Request, authority: Option<&str>) {
    let source = request.0.peer_is_trusted.then(|| {
        let config = request.state::<Config>();
        config.map_or_else(|_| Default::default(), |config| config.forwarded_header)
    });
    // The peer of a Unix socket is on this machine.
    let peer = (request.peer_addr()).map_or(Ipv4Addr::LOCALHOST.into(), |peer| peer.ip());
    let is_tls = request.0.link.as_ref().is_some_and(|link| link.is_tls);
    let scheme = if is_tls { "https" } else { "http" };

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

    begin(out, PROTO, request, extends);
    if client.is_some() {
        let _ = write!(out, "{}, ", request.scheme());
    }
    out.extend_from_slice(scheme.as_bytes());
    out.extend_from_slice(encode::CRLF);

    if let Some(authority) = authority {
        begin(out, HOST, request, extends);
        out.extend_from_slice(authority.as_bytes());
        out.extend_from_slice(encode::CRLF);
    }
    if source == Some(ForwardedHeader::Forwarded) {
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
