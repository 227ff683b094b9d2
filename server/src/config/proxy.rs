//! Settings of a route that passes requests to other servers.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::problems::Checks;
use super::text::{ParseError, written_as_text};

const MAX_WEIGHT: u32 = 1000;

/// The servers that a route passes its requests to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "schema", schemars(extend("required" = ["upstreams"])))]
pub struct Proxy {
    /// The servers. Each is `http://host:port` or `https://host:port`, with any path to put before the
    /// request's, or `unix:/path`.
    pub upstreams: Vec<String>,
    /// Each upstream's share of the requests, in their order, from 1 to 1000; empty is equal shares.
    pub weights: Vec<u32>,
    /// How one is chosen: round_robin, least_connections, client_ip or cookie:NAME.
    pub balance: Balance,
    /// Asks each upstream at intervals whether it is well.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health_check: Option<HealthCheck>,
    /// A prefix removed from the path before it is passed on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub strip_prefix: Option<String>,
    /// The PEM file with the authorities trusted for https upstreams, in place of the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_file: Option<PathBuf>,
    /// Seconds that connecting to an upstream may take.
    #[cfg_attr(feature = "schema", schemars(range(max = super::MAX_TIMEOUT_SEC)))]
    pub connect_timeout_sec: u64,
    /// Seconds that an upstream may take to respond.
    #[cfg_attr(feature = "schema", schemars(range(max = super::MAX_TIMEOUT_SEC)))]
    pub response_timeout_sec: u64,
    /// Seconds after which a connection takes no further request, so that a moved name is followed.
    #[cfg_attr(feature = "schema", schemars(range(max = super::MAX_TIMEOUT_SEC)))]
    pub max_connection_age_sec: u64,
    /// Seconds that an upstream is passed over after it fails.
    #[cfg_attr(feature = "schema", schemars(range(max = super::MAX_TIMEOUT_SEC)))]
    pub rest_sec: u64,
    /// Whether the upstream gets the client's Host header rather than its own name.
    pub preserve_host: bool,
    /// Whether a Location that names the upstream, or its own paths, is changed to the public address.
    pub rewrite_location: bool,
    /// Whether a request's whole body is read first, and then sent with its length.
    pub buffer_request: bool,
    /// Whether the upstream is let go as soon as the client closes its side of the connection.
    pub release_on_close: bool,
    /// Protocols besides WebSocket that a client may upgrade to.
    pub upgrades: Vec<String>,
}

/// How a proxy chooses an upstream. Each way heeds the weights.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Balance {
    /// In turn.
    #[default]
    RoundRobin,
    /// The one with the fewest requests under way in the whole process.
    LeastConnections,
    /// The same for each client's address, on every worker and machine.
    ClientIp,
    /// The same for each value of this cookie. Requests without it take turns.
    Cookie(String),
}

impl FromStr for Balance {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match (text, text.strip_prefix("cookie:").map(str::trim)) {
            ("round_robin", _) => Ok(Self::RoundRobin),
            ("least_connections", _) => Ok(Self::LeastConnections),
            ("client_ip", _) => Ok(Self::ClientIp),
            (_, Some(name)) if !name.is_empty() => Ok(Self::Cookie(name.into())),
            _ => Err(ParseError::new(
                "round_robin, least_connections, client_ip or cookie:NAME",
            )),
        }
    }
}

impl fmt::Display for Balance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::RoundRobin => f.write_str("round_robin"),
            Self::LeastConnections => f.write_str("least_connections"),
            Self::ClientIp => f.write_str("client_ip"),
            Self::Cookie(name) => write!(f, "cookie:{name}"),
        }
    }
}

written_as_text!(Balance);

/// A request that shows whether an upstream is well, by a status below 400.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct HealthCheck {
    /// The path to GET, in full.
    pub path: String,
    /// The Host header; without this, the upstream's own name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    /// Seconds from one check to the next.
    #[cfg_attr(feature = "schema", schemars(range(min = 1, max = super::MAX_TIMEOUT_SEC)))]
    pub interval_sec: u64,
    /// Seconds that one may take.
    #[cfg_attr(feature = "schema", schemars(range(min = 1, max = super::MAX_TIMEOUT_SEC)))]
    pub timeout_sec: u64,
    /// The failures in a row after which an upstream is down.
    #[cfg_attr(feature = "schema", schemars(range(min = 1)))]
    pub unhealthy_after: u32,
    /// The successes in a row after which it is up again.
    #[cfg_attr(feature = "schema", schemars(range(min = 1)))]
    pub healthy_after: u32,
}

impl Default for HealthCheck {
    fn default() -> Self {
        Self {
            path: "/".into(),
            host: None,
            interval_sec: 5,
            timeout_sec: 2,
            unhealthy_after: 2,
            healthy_after: 2,
        }
    }
}

impl Default for Proxy {
    fn default() -> Self {
        Self {
            upstreams: Vec::new(),
            strip_prefix: None,
            ca_file: None,
            connect_timeout_sec: 5,
            response_timeout_sec: 60,
            max_connection_age_sec: 60,
            rest_sec: 10,
            preserve_host: true,
            weights: Vec::new(),
            balance: Balance::default(),
            health_check: None,
            rewrite_location: false,
            buffer_request: false,
            release_on_close: false,
            upgrades: Vec::new(),
        }
    }
}

impl Proxy {
    pub(super) fn check(&self, checks: &mut Checks) {
        checks.require(
            !self.upstreams.is_empty(),
            "upstreams",
            "must list at least one server",
        );
        if let Some(prefix) = &self.strip_prefix {
            checks.require(
                prefix.starts_with('/'),
                "strip_prefix",
                "must begin with \"/\"",
            );
        }
        checks.timeout("connect_timeout_sec", self.connect_timeout_sec);
        checks.timeout("response_timeout_sec", self.response_timeout_sec);
        checks.timeout("max_connection_age_sec", self.max_connection_age_sec);
        checks.timeout("rest_sec", self.rest_sec);
        checks.each("weights", &self.weights, |&it, checks| {
            checks.range("", it, 1..=MAX_WEIGHT)
        });
        if let Some(check) = &self.health_check {
            checks.require(
                check.path.starts_with('/'),
                "health_check.path",
                "must begin with \"/\"",
            );
            checks.header_value(
                "health_check.host",
                check.host.as_deref().unwrap_or_default(),
            );
        }
    }
}
