//! Finds the client behind trusted proxies.
//!
//! Each proxy appends the address that it heard from, and a client can put anything in front. So
//! the list is read from the right, and believed only up to the first hop that is not trusted.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use reactor_protocol::syntax;

use crate::config::{Config, ForwardedHeader};
use crate::http::{Headers, Request};

#[derive(Clone, Copy, Default)]
struct Hop<'a> {
    ip: Option<IpAddr>,
    https: Option<bool>,
    host: Option<&'a [u8]>,
}

pub(super) fn resolve(request: &mut Request, config: &Config) {
    let trusts = |ip| config.trusted_proxies.iter().any(|cidr| cidr.contains(ip));
    // The peer of a Unix socket is on this machine.
    let peer = request.peer_addr().map(|peer| peer.ip());
    if !trusts(peer.unwrap_or(Ipv4Addr::LOCALHOST.into())) {
        return;
    }
    let parts = &mut *request.0;
    let headers = &parts.headers;
    let client = match config.forwarded_header {
        ForwardedHeader::Forwarded => walk(forwarded(headers), trusts),
        _ => walk(x_forwarded(headers), trusts),
    };
    parts.forwarded_host.extend(client.host.unwrap_or_default());
    parts.peer_is_trusted = true;
    (parts.forwarded_ip, parts.forwarded_https) = (client.ip, client.https);
}

/// A hop without a readable address ends the walk at the proxy that reported it.
fn walk<'a>(hops: impl Iterator<Item = Hop<'a>>, trusts: impl Fn(IpAddr) -> bool) -> Hop<'a> {
    let mut client = Hop::default();
    for hop in hops {
        client.ip = hop.ip.or(client.ip);
        client.https = hop.https.or(client.https);
        client.host = hop.host.filter(|host| is_host(host)).or(client.host);
        if !hop.ip.is_some_and(&trusts) {
            break;
        }
    }
    client
}

/// The hops of X-Forwarded-For, -Proto and -Host, nearest first.
fn x_forwarded(headers: &Headers) -> impl Iterator<Item = Hop<'_>> {
    let list = |name| headers.values(name).flat_map(syntax::list).rev();
    let (mut ips, mut schemes) = (list("x-forwarded-for"), list("x-forwarded-proto"));
    let mut hosts = list("x-forwarded-host");
    std::iter::repeat_with(move || Hop {
        ip: ips.next().and_then(address),
        https: schemes.next().and_then(is_https),
        host: hosts.next(),
    })
}

/// The elements of Forwarded (RFC 7239), nearest first.
fn forwarded(headers: &Headers) -> impl Iterator<Item = Hop<'_>> {
    let values = headers.values("forwarded").rev();
    let elements = values.flat_map(|value| split_from_right(value, b','));
    let elements = elements.filter(|element| !element.is_empty());
    elements.map(|element| {
        let mut hop = Hop::default();
        for pair in split_from_right(element, b';') {
            let mut halves = pair.splitn(2, |&byte| byte == b'=');
            let (name, value) = (halves.next().unwrap_or_default(), halves.next());
            let value = match value.unwrap_or_default() {
                [b'"', quoted @ .., b'"'] => quoted,
                token => token,
            };
            if name.eq_ignore_ascii_case(b"for") {
                hop.ip = address(value);
            } else if name.eq_ignore_ascii_case(b"proto") {
                hop.https = is_https(value);
            } else if name.eq_ignore_ascii_case(b"host") {
                hop.host = Some(value);
            }
        }
        hop
    })
}

/// Splits outside quotes. From the right, so that a quote which the client left open cannot
/// swallow what our proxies added.
fn split_from_right(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let (text, mut quoted) = (rest?, false);
        let at = (0..text.len()).rev().find(|&at| {
            let escapes = || text[..at].iter().rev().take_while(|&&b| b == b'\\').count();
            quoted ^= text[at] == b'"' && !(quoted && escapes() % 2 == 1);
            text[at] == separator && !quoted
        });
        rest = at.map(|at| &text[..at]);
        Some(text[at.map_or(0, |at| at + 1)..].trim_ascii())
    })
}

/// An address, with or without brackets and port.
fn address(text: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(text).ok()?;
    let ip = (text.parse().ok())
        .or_else(|| text.parse::<SocketAddr>().ok().map(|address| address.ip()))
        .or_else(|| text.strip_prefix('[')?.split_once(']')?.0.parse().ok());
    ip.map(|ip: IpAddr| ip.to_canonical())
}

fn is_host(text: &[u8]) -> bool {
    syntax::split_authority(text).is_some_and(|(host, _)| !host.is_empty()) && !text.contains(&b',')
}

fn is_https(scheme: &[u8]) -> Option<bool> {
    let is_one_of = |names: [&[u8]; 2]| names.iter().any(|n| scheme.eq_ignore_ascii_case(n));
    let is_secure = is_one_of([b"https", b"wss"]);
    (is_secure || is_one_of([b"http", b"ws"])).then_some(is_secure)
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;
    use crate::http::Link;

    fn client(peer: &str, header: ForwardedHeader, fields: &[(&str, &str)]) -> String {
        let config = Config {
            trusted_proxies: vec!["10.0.0.0/8".parse().unwrap()],
            forwarded_header: header,
            ..Config::default()
        };
        let (mut request, mut link) = (Request::blank(), Link::default());
        link.peer = Some(SocketAddr::new(peer.parse().unwrap(), 1));
        request.0.link = Some(Rc::new(link));
        for (name, value) in fields {
            request.headers_mut().append(name, value).unwrap();
        }
        resolve(&mut request, &config);
        format!("{} {}", request.client_ip().unwrap(), request.scheme())
    }

    #[test]
    fn x_forwarded_for() {
        let seen = |peer, ips, schemes| {
            let fields = [("X-Forwarded-For", ips), ("X-Forwarded-Proto", schemes)];
            client(peer, ForwardedHeader::XForwardedFor, &fields)
        };
        assert_eq!(seen("9.9.9.9", "1.1.1.1", "https"), "9.9.9.9 http");
        assert_eq!(
            seen("10.0.0.1", "6.6.6.6, 1.1.1.1, 10.0.0.2", "https"),
            "1.1.1.1 https"
        );
        assert_eq!(
            seen("10.0.0.1", "6.6.6.6, 1.1.1.1:80", "https, http"),
            "1.1.1.1 http"
        );
        assert_eq!(
            seen("10.0.0.1", "6.6.6.6, junk, 10.0.0.2", ""),
            "10.0.0.2 http"
        );
        assert_eq!(seen("10.0.0.1", "10.0.0.3, 10.0.0.2", ""), "10.0.0.3 http");
        assert_eq!(seen("10.0.0.1", "", "HTTPS"), "10.0.0.1 https");
    }

    #[test]
    fn forwarded_header() {
        let seen = |value| {
            let fields = [("X-Forwarded-For", "6.6.6.6"), ("Forwarded", value)];
            client("10.0.0.1", ForwardedHeader::Forwarded, &fields)
        };
        assert_eq!(
            seen("For=\"[2001:db8::1]:4711\";proto=https"),
            "2001:db8::1 https"
        );
        assert_eq!(
            seen("for=\"6.6.6.6, for=1.1.1.1, for=10.0.0.2"),
            "1.1.1.1 http"
        );
        assert_eq!(seen("for=1.1.1.1;x=\"a,\\\";for=6.6.6.6\""), "1.1.1.1 http");
        assert_eq!(seen("for=6.6.6.6, for=_hidden"), "10.0.0.1 http");
    }
}
