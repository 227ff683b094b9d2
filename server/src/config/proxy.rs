//! Settings of a route that passes requests to other servers.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::problems::Checks;

/// The servers that a route passes its requests to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "schema", schemars(extend("required" = ["upstreams"])))]
pub struct Proxy {
    /// The servers, taken in turn. Each is `http://host:port`, `https://host:port` or `unix:/path`.
    pub upstreams: Vec<String>,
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
    }
}
