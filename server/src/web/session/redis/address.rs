//! Where a Redis server is, and how to reach it.

use std::fmt;
use std::path::Path;

use percent_encoding::percent_decode_str;
use reactor_protocol::syntax;

use crate::client::Endpoint;
use crate::net::Trust;

const DEFAULT_PORT: u16 = 6379;

/// A command's words.
pub(super) type Command = Vec<Vec<u8>>;

#[derive(PartialEq)]
pub(super) struct Address {
    pub(super) endpoint: Endpoint,
    /// The steps to begin each connection with. Of a step's commands, one must succeed.
    pub(super) greeting: Vec<Vec<Command>>,
}

/// What a URL says besides the place of the server, still percent-encoded.
#[derive(Default)]
struct Options<'a> {
    user: &'a str,
    /// None if there is not even a colon.
    password: Option<&'a str>,
    database: &'a str,
}

impl Address {
    /// The error never repeats the URL, which may hold a password.
    pub(super) fn parse(url: &str) -> Result<Self, &'static str> {
        const UNKNOWN: &str =
            "must begin with redis://, rediss://, valkey://, valkeys:// or unix:///";
        let (scheme, rest) = url.trim().split_once(':').ok_or(UNKNOWN)?;
        let scheme = scheme.to_ascii_lowercase().replace("valkey", "redis");
        let rest = rest.strip_prefix("//").unwrap_or(rest);
        let is_unix = matches!(&*scheme, "unix" | "redis+unix");
        // A socket's path may have an @ of its own, as systemd's instances do.
        let (credentials, rest) = match is_unix {
            true if rest.starts_with('/') => ("", rest),
            true => (rest.find("@/")).map_or(("", rest), |at| (&rest[..at], &rest[at + 1..])),
            false => rest.rsplit_once('@').unwrap_or(("", rest)),
        };
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut options = Options::default();
        (options.user, options.password) = (credentials.split_once(':'))
            .map_or((credentials, None), |(user, password)| {
                (user, Some(password))
            });
        let endpoint = match &*scheme {
            _ if is_unix && place.starts_with('/') => {
                let path = percent_decode_str(place).decode_utf8_lossy();
                endpoint("http://localhost")?.through(Path::new(&*path))
            }
            "redis" | "rediss" => {
                let authority;
                (authority, options.database) = place.split_once('/').unwrap_or((place, ""));
                let split = syntax::split_authority(authority.as_bytes());
                let split = split.filter(|(host, _)| !host.is_empty());
                let (host, port) = split.ok_or("has an invalid host or port")?;
                let transport = if scheme == "rediss" { "https" } else { "http" };
                let (host, port) = (&authority[..host.len()], port.unwrap_or(DEFAULT_PORT));
                let mut endpoint = endpoint(&format!("{transport}://{host}:{port}"))?;
                endpoint.name = format!("{host}:{port}");
                endpoint
            }
            _ => return Err(UNKNOWN),
        };
        options.read_query(query, scheme == "rediss")?;
        let greeting = options.greeting()?;
        Ok(Self { endpoint, greeting })
    }
}

impl<'a> Options<'a> {
    /// Other clients' settings, such as their timeouts, are passed over.
    fn read_query(&mut self, query: &'a str, is_tls: bool) -> Result<(), &'static str> {
        for (name, value) in query.split('&').filter_map(|pair| pair.split_once('=')) {
            match name {
                "db" | "database" => self.database = value,
                "user" | "username" => self.user = value,
                "pass" | "password" => self.password = Some(value),
                "ssl" | "tls" if !is_tls && !value.eq_ignore_ascii_case("false") => {
                    return Err("asks for TLS, so it must begin with rediss:// or valkeys://");
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn greeting(&self) -> Result<Vec<Vec<Command>>, &'static str> {
        let command = |words: &[&str]| -> Command {
            (words.iter().map(|word| percent_decode_str(word).collect())).collect()
        };
        let mut steps = match (self.user, self.password) {
            ("", None | Some("")) => Vec::new(),
            ("", Some(password)) => vec![vec![command(&["AUTH", password])]],
            (user, Some(password)) => vec![vec![command(&["AUTH", user, password])]],
            // A lone word is a password to redis-cli, and a user without one to most libraries.
            (word, None) => vec![vec![command(&["AUTH", word]), command(&["AUTH", word, ""])]],
        };
        // A connection begins in database 0, so that one needs no right to SELECT.
        match (self.database, syntax::decimal(self.database.as_bytes())) {
            ("", _) | (_, Some(0)) => {}
            (_, Some(number)) => steps.push(vec![command(&["SELECT", &number.to_string()])]),
            (_, None) => return Err("has an invalid database number"),
        }
        Ok(steps)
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
            ("redis://:@cache/0", "cache:6379"),
            ("redis://ada:@cache/", "cache:6379 AUTH ada "),
            ("redis://word@cache", "cache:6379 AUTH word AUTH word "),
            ("Valkeys://cache?db=02&protocol=2", "cache:6379 SELECT 2"),
            (
                "unix:///r@1.sock?db=2&password=a%26",
                "unix:/r@1.sock AUTH a& SELECT 2",
            ),
            (
                "valkey+unix://ada:p@ss@/r.sock",
                "unix:/r.sock AUTH ada p@ss",
            ),
        ] {
            let address = Address::parse(url).unwrap();
            let words = address.greeting.concat().concat().into_iter();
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
            "unix:///a?db=x",
            "redis://a?ssl=true",
        ] {
            assert!(Address::parse(url).is_err(), "{url}");
        }
    }
}
