//! Listeners, and the proxies in front of them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};

use super::Config;
use super::problems::Checks;
use super::text::{ParseError, written_as_text};

/// The size of `sun_path`, less its terminating NUL.
const MAX_UNIX_PATH: usize = 107;

/// A further address to listen on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Listener {
    /// Where to listen: "127.0.0.1:8443", "\[::1\]:80" or "unix:/run/app.sock".
    pub address: ListenAddress,
    /// Whether this listener speaks TLS, with the certificates of the tls section.
    #[serde(default)]
    pub tls: bool,
    /// Whether its connections begin with a PROXY protocol header.
    #[serde(default)]
    pub proxy_protocol: bool,
    /// The permissions of a Unix socket's file in octal, such as "0660".
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mode: Option<FileMode>,
    /// Whether it serves only the built-in endpoints. /stats and /metrics then leave the others.
    #[serde(default)]
    pub private: bool,
}

impl Config {
    /// That of the first ordinary listener with TLS.
    pub(crate) fn tls_port(&self) -> Option<u16> {
        let further = self.listeners.iter().filter(|it| it.tls && !it.private);
        let mut ports = further.filter_map(|it| match it.address {
            ListenAddress::Tcp(address) => Some(address.port()),
            ListenAddress::Unix(_) => None,
        });
        self.tls
            .enabled
            .then_some(self.bind_port)
            .or_else(|| ports.next())
    }

    pub(super) fn check_listeners(&self, checks: &mut Checks) {
        let mut taken = vec![ListenAddress::Tcp((self.bind_host, self.bind_port).into())];
        checks.each("listeners", &self.listeners, |listener, checks| {
            let repeated = taken.contains(&listener.address);
            match &listener.address {
                ListenAddress::Tcp(address) => {
                    let clash = repeated && address.port() != 0;
                    checks.require(!clash, "address", "must differ from every other listener's");
                    checks.require(listener.mode.is_none(), "mode", "is only for Unix sockets");
                }
                ListenAddress::Unix(path) => {
                    checks.require(
                        !repeated,
                        "address",
                        "must differ from every other listener's",
                    );
                    checks.require(
                        path.as_os_str().len() <= MAX_UNIX_PATH,
                        "address",
                        format_args!("must have a path of at most {MAX_UNIX_PATH} bytes"),
                    );
                }
            }
            taken.push(listener.address.clone());
        });
    }
}

/// An address to listen on, parsed from `127.0.0.1:8443`, `[::1]:80` or `unix:/run/app.sock`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ListenAddress {
    /// An IPv4 or IPv6 address and a port.
    Tcp(SocketAddr),
    /// The path of a Unix socket.
    Unix(PathBuf),
}
written_as_text!(ListenAddress);

impl Default for ListenAddress {
    fn default() -> Self {
        Self::Tcp((Ipv4Addr::LOCALHOST, 0).into())
    }
}

impl FromStr for ListenAddress {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.strip_prefix("unix:") {
            Some(path) if !path.is_empty() && !path.contains('\0') => Ok(Self::Unix(path.into())),
            _ => text.parse().map(Self::Tcp).map_err(|_| {
                ParseError::new(r#"like "127.0.0.1:8443", "[::1]:80" or "unix:/run/app.sock""#)
            }),
        }
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// A file's permission bits, parsed from octal such as `0660`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileMode(u32);
written_as_text!(FileMode);

impl FileMode {
    /// The bits, as `chmod` takes them.
    pub fn bits(self) -> u32 {
        self.0
    }
}

impl FromStr for FileMode {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match u32::from_str_radix(text, 8) {
            Ok(bits) if bits <= 0o777 && !text.starts_with('+') => Ok(Self(bits)),
            _ => Err(ParseError::new(
                r#"octal permissions from "0000" to "0777""#,
            )),
        }
    }
}

impl fmt::Display for FileMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04o}", self.0)
    }
}

/// A range of addresses.
///
/// ```
/// use reactor_server::config::Cidr;
///
/// let private: Cidr = "10.0.0.0/8".parse()?;
/// assert!(private.contains("10.1.2.3".parse()?));
/// assert!(private.contains("::ffff:10.1.2.3".parse()?));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cidr(IpNet);
written_as_text!(Cidr);

impl Cidr {
    /// Whether the range holds `address`. An IPv4-mapped IPv6 address counts as its IPv4 one.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

impl Cidr {
    /// The longer, the narrower the range.
    pub(crate) fn prefix_len(&self) -> u8 {
        self.0.prefix_len()
    }
}

impl FromStr for Cidr {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let range = text
            .parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        let range = range.map_err(|_| {
            ParseError::new(
                r#"an address or a range, such as "10.0.0.1", "10.0.0.0/8" or "fd00::/8""#,
            )
        })?;
        Ok(Self(unmapped(range).unwrap_or(range)))
    }
}

/// The IPv4 range that an IPv4-mapped IPv6 range stands for (RFC 4291 section 2.5.5.2).
fn unmapped(range: IpNet) -> Option<IpNet> {
    let IpNet::V6(range) = range else { return None };
    let prefix = range.prefix_len().checked_sub(96)?;
    Ipv4Net::new(range.addr().to_ipv4_mapped()?, prefix)
        .ok()
        .map(IpNet::V4)
}

impl fmt::Display for Cidr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The header in which trusted proxies name the client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ForwardedHeader {
    /// X-Forwarded-For, with X-Forwarded-Proto.
    #[default]
    XForwardedFor,
    /// Forwarded, of RFC 7239.
    Forwarded,
}
