//! Where a Redis server is, and how to reach it.

use std::fmt;

use percent_encoding::percent_decode_str;
use reactor_protocol::syntax;

use crate::client::{Endpoint, Trust};

const DEFAULT_PORT: u16 = 6379;

#[derive(PartialEq)]
pub(super) struct Address {
    pub(super) endpoint: Endpoint,
    /// The commands to begin each connection with.
    pub(super) greeting: Vec<Vec<Vec<u8>>>,
}

impl Address {
    /// The error never repeats the URL, which may hold a password.
    pub(super) fn parse(url: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
        let (user, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let mut greeting = Vec::new();
        if !user.is_empty() {
            let (name, password) = user.split_once(':').unwrap_or(("", user));
            let words = ["AUTH", name, password]
                .into_iter()
                .filter(|word| !word.is_empty());
            greeting.push(
                words
                    .map(|word| percent_decode_str(word).collect())
                    .collect(),
            );
        }
        let endpoint = match scheme {
            "unix" if rest.starts_with('/') => endpoint("http://localhost")?.through(rest.as_ref()),
            "redis" | "rediss" => {
                let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
                if !database.is_empty() {
                    syntax::decimal(database.as_bytes()).ok_or("has an invalid database number")?;
                    greeting.push(vec![b"SELECT".into(), database.into()]);
                }
                let split = syntax::split_authority(authority.as_bytes());
                let split = split.filter(|(host, _)| !host.is_empty());
                let (host, port) = split.ok_or("has an invalid host or port")?;
                let transport = if scheme == "rediss" { "https" } else { "http" };
                let (host, port) = (&authority[..host.len()], port.unwrap_or(DEFAULT_PORT));
                let mut endpoint = endpoint(&format!("{transport}://{host}:{port}"))?;
                endpoint.name = format!("{host}:{port}");
                endpoint
            }
            _ => return Err("must begin with redis://, rediss:// or unix:///"),
        };
        Ok(Self { endpoint, greeting })
    }
}

/// Redis is reached as an HTTP server is, up to the first request.
fn endpoint(url: &str) -> Result<Endpoint, &'static str> {
    let parsed = Endpoint::parse(url, &Trust::default());
    parsed
        .map(|(endpoint, _)| endpoint)
        .or(Err("has an invalid host or port"))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.endpoint.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls() {
        for (url, expected) in [
            ("redis://cache", "cache:6379"),
            (
                "rediss://ada:p%40ss:/@[::1]:7/3",
                "[::1]:7 AUTH ada p@ss:/ SELECT 3",
            ),
            ("unix://:pw@/run/redis.sock", "unix:/run/redis.sock AUTH pw"),
        ] {
            let address = Address::parse(url).unwrap();
            let words = address.greeting.concat().into_iter();
            let words: String = words
                .map(|word| format!(" {}", word.escape_ascii()))
                .collect();
            assert_eq!(format!("{address}{words}"), expected);
        }
        for url in [
            "",
            "cache:6379",
            "redis://",
            "redis://a:b",
            "redis://a/x",
            "unix://a",
        ] {
            assert!(Address::parse(url).is_err(), "{url}");
        }
    }
}
