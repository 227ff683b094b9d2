//! Which pages may open a socket (RFC 6455 §10.2).
//!
//! A browser sends its cookies with a handshake from any page, and CORS does not apply. So without
//! this check any site could act as the user.

use http::StatusCode;
use reactor_protocol::syntax;

use crate::http::{Error, Request, Result};

/// The origins that are allowed besides the server's own.
#[derive(Clone, Debug, Default)]
pub(super) struct Origins {
    pub(super) allows_any: bool,
    pub(super) others: Vec<Box<str>>,
}

impl Origins {
    /// A request with no Origin is not from a browser, and passes.
    pub(super) fn check(&self, request: &Request) -> Result<()> {
        let mut origins = request.headers().values("origin");
        if self.allows_any || origins.all(|origin| self.allows(origin, request)) {
            return Ok(());
        }
        let message = "the Origin is neither this server's nor one that the route allows";
        Err(Error::new(StatusCode::FORBIDDEN, message))
    }

    fn allows(&self, origin: &[u8], request: &Request) -> bool {
        let Some(origin) = str::from_utf8(origin).ok().and_then(Origin::parse) else {
            return false;
        };
        // Behind a proxy that ends TLS and does not say so, a secure page's request looks plain.
        // The reverse would let a page that anyone on the path can forge use a secure socket.
        let own_scheme = match origin.scheme.eq_ignore_ascii_case("https") {
            true => "https",
            false => request.scheme(),
        };
        let own = (request.authority()).and_then(|authority| Origin::new(own_scheme, authority));
        let others = self.others.iter().filter_map(|text| Origin::parse(text));
        own.into_iter().chain(others).any(|it| it.is(&origin))
    }
}

/// RFC 6454 §4
struct Origin<'a> {
    scheme: &'a str,
    host: &'a [u8],
    port: Option<u16>,
}

impl<'a> Origin<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (scheme, authority) = text.split_once("://")?;
        Self::new(scheme, authority.strip_suffix('/').unwrap_or(authority))
    }

    fn new(scheme: &'a str, authority: &'a str) -> Option<Self> {
        let (host, port) = syntax::split_authority(authority.as_bytes())?;
        let mut defaults = [("http", 80), ("https", 443)].into_iter();
        let default = defaults.find(|(name, _)| name.eq_ignore_ascii_case(scheme));
        let port = port.or(default.map(|(_, port)| port));
        Some(Self { scheme, host, port })
    }

    fn is(&self, other: &Self) -> bool {
        self.scheme.eq_ignore_ascii_case(other.scheme)
            && self.host.eq_ignore_ascii_case(other.host)
            && self.port == other.port
    }
}

/// Whether `text` has the form `scheme://host[:port]`.
pub(super) fn is_origin(text: &str) -> bool {
    Origin::parse(text).is_some_and(|origin| !origin.host.contains(&b'*'))
}
