//! Where a Redis server is, and how to reach it.

use std::fmt;
use std::future::poll_fn;
use std::io;
use std::net::ToSocketAddrs;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use percent_encoding::percent_decode_str;
use reactor_protocol::syntax;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, RootCertStore};
use socket2::SockAddr;

use crate::io::{Buffer, Socket, Stream, blocking, timeout};

/// How long one of a name's addresses gets before the next is tried.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(PartialEq)]
pub(super) struct Address {
    place: Place,
    /// The commands to begin each connection with.
    pub(super) greeting: Vec<Vec<Vec<u8>>>,
}

#[derive(PartialEq)]
enum Place {
    Tcp {
        host: String,
        port: u16,
        is_tls: bool,
    },
    Unix(String),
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
        let place = match scheme {
            "unix" if rest.starts_with('/') => Place::Unix(rest.into()),
            "redis" | "rediss" => {
                let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
                if !database.is_empty() {
                    syntax::decimal(database.as_bytes()).ok_or("has an invalid database number")?;
                    greeting.push(vec![b"SELECT".into(), database.into()]);
                }
                let split = syntax::split_authority(authority.as_bytes());
                let split = split.filter(|(host, _)| !host.is_empty());
                let (host, port) = split.ok_or("has an invalid host or port")?;
                Place::Tcp {
                    host: authority[..host.len()].trim_matches(['[', ']']).into(),
                    port: port.unwrap_or(6379),
                    is_tls: scheme == "rediss",
                }
            }
            _ => return Err("must begin with redis://, rediss:// or unix:///"),
        };
        Ok(Self { place, greeting })
    }

    pub(super) async fn connect(&self, early: &mut Buffer) -> io::Result<Stream> {
        let (host, port, is_tls) = match &self.place {
            Place::Unix(path) => {
                return Socket::connect(&SockAddr::unix(path)?)
                    .await
                    .map(Stream::new);
            }
            Place::Tcp { host, port, is_tls } => (host, *port, *is_tls),
        };
        let mut stream = Stream::new(connect_by_name(host.clone(), port).await?);
        if is_tls {
            let config = blocking(tls_config).await.map_err(io::Error::other)??;
            let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
            let session = ClientConnection::new(config, name).map_err(io::Error::other)?;
            stream.start_tls(session.into(), Buffer::default());
            poll_fn(|cx| stream.poll_handshake(cx, early)).await?;
        }
        Ok(stream)
    }
}

async fn connect_by_name(host: String, port: u16) -> io::Result<Socket> {
    let resolved = blocking(move || (host, port).to_socket_addrs()).await;
    let mut failure = io::Error::other("the name has no address");
    for address in resolved.map_err(io::Error::other)?? {
        match timeout(CONNECT_TIMEOUT, Socket::connect(&address.into())).await {
            Ok(Ok(socket)) => return Ok(socket),
            Ok(Err(cause)) => failure = cause,
            Err(elapsed) => failure = io::Error::other(elapsed),
        }
    }
    Err(failure)
}

/// Reads the system's roots, the first time.
fn tls_config() -> io::Result<Arc<ClientConfig>> {
    static CONFIG: OnceLock<Arc<ClientConfig>> = OnceLock::new();
    if let Some(config) = CONFIG.get() {
        return Ok(config.clone());
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        return Err(io::Error::other(
            "the system has no root certificates; set SSL_CERT_FILE",
        ));
    }
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider);
    let builder = builder
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?;
    let config = builder.with_root_certificates(roots).with_no_client_auth();
    Ok(CONFIG.get_or_init(|| Arc::new(config)).clone())
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Tcp { host, port, .. } => write!(f, "{host} port {port}"),
            Place::Unix(path) => f.write_str(path),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls() {
        for (url, expected) in [
            ("redis://cache", "cache port 6379"),
            (
                "rediss://ada:p%40ss:/@[::1]:7/3",
                "::1 port 7 AUTH ada p@ss:/ SELECT 3",
            ),
            ("unix://:pw@/run/redis.sock", "/run/redis.sock AUTH pw"),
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
