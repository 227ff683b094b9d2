//! Where a request goes.

use std::path::Path;

use reactor_protocol::syntax;
use rustls::pki_types::ServerName;

use crate::net::{Address, Trust};

/// A server, and the way to it.
#[derive(Clone, Debug)]
pub(crate) struct Endpoint {
    /// For messages.
    pub(crate) name: String,
    /// The value of the Host header.
    pub(crate) authority: String,
    pub(crate) address: Address,
    pub(crate) tls: Option<(ServerName<'static>, Trust)>,
    /// Connections are interchangeable exactly when this is equal.
    pub(crate) pool_key: String,
}

impl Endpoint {
    /// Splits an `http` or `https` URL into its server and the rest. The error quotes nothing of
    /// the URL, which may hold credentials.
    pub(crate) fn parse<'u>(url: &'u str, trust: &Trust) -> Result<(Self, &'u str), &'static str> {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let (scheme, default_port) = [("http", 80), ("https", 443)]
            .into_iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(scheme))
            .ok_or("it must begin with http:// or https://")?;
        let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        if authority.contains('@') {
            return Err("it must not hold credentials; send an Authorization header");
        }
        let (host, port) = syntax::split_authority(authority.as_bytes())
            .filter(|(host, port)| !host.is_empty() && *port != Some(0))
            .ok_or("its host or port is invalid")?;
        let host = authority[..host.len()].trim_matches(['[', ']']);
        let port = port.unwrap_or(default_port);
        let tls = (scheme == "https").then(|| ServerName::try_from(host.to_owned()));
        let tls = tls.transpose().or(Err("its host is not a valid name"))?;
        let name = format!("{scheme}://{authority}");
        let endpoint = Self {
            authority: authority.into(),
            address: Address::of(host, port),
            pool_key: match tls {
                Some(_) => format!("{name} {}", trust.id),
                None => name.clone(),
            },
            tls: tls.map(|server_name| (server_name, trust.clone())),
            name,
        };
        Ok((endpoint, rest))
    }

    /// The same server, reached through a Unix socket.
    pub(crate) fn through(mut self, socket: &Path) -> Self {
        self.name = format!("unix:{}", socket.display());
        self.pool_key += &format!(" {socket:?}");
        self.address = Address::Unix(socket.into());
        self
    }

    pub(crate) fn set_trust(&mut self, trust: &Trust) {
        if let Some((_, own)) = &mut self.tls {
            *own = trust.clone();
            self.pool_key += &format!(" {}", trust.id);
        }
    }
}

impl PartialEq for Endpoint {
    fn eq(&self, other: &Self) -> bool {
        self.pool_key == other.pool_key
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls() {
        let shown = |url| {
            let (endpoint, rest) = Endpoint::parse(url, &Trust::default()).ok()?;
            Some(format!("{:?} {rest}", endpoint.address))
        };
        assert_eq!(shown("HTTP://a.test?x").unwrap(), "Name(\"a.test\", 80) ?x");
        assert_eq!(shown("https://[::1]/a@b").unwrap(), "Ip([::1]:443) /a@b");
        assert_eq!(shown("http://10.0.0.1:81").unwrap(), "Ip(10.0.0.1:81) ");
        for bad in [
            "a",
            "ftp://a",
            "http://",
            "http://u@a",
            "http://a:0",
            "http://a\\b",
        ] {
            assert_eq!(shown(bad), None, "{bad}");
        }
    }
}
