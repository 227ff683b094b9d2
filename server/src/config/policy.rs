//! What the site and a route may both say: who may ask, and what is done to the answers.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::problems::Checks;

/// A password, checked against a file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct BasicAuth {
    /// Whether it is asked for. `false` in place of the section says the same.
    pub enabled: bool,
    /// The users, in htpasswd's format.
    pub users_file: PathBuf,
    /// The name of the protected area, which a browser may show.
    pub realm: String,
}

impl Default for BasicAuth {
    fn default() -> Self {
        Self {
            enabled: true,
            users_file: PathBuf::new(),
            realm: "Restricted".into(),
        }
    }
}

/// Another service that decides on each request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct ForwardAuth {
    /// Whether it is asked. `false` in place of the section says the same.
    pub enabled: bool,
    /// The service's http or https URL. A 2xx from it admits the request.
    pub url: String,
    /// Headers of that answer that are put on the request. The client's own of those names are removed.
    pub copy_headers: Vec<String>,
    /// Where a browser is sent after a 401, with {url} standing for the page that it wanted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sign_in: Option<String>,
    /// The PEM file with the authorities trusted for an https URL, in place of the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_file: Option<PathBuf>,
    /// Seconds that the service may take.
    #[cfg_attr(feature = "schema", schemars(range(min = 1, max = super::MAX_TIMEOUT_SEC)))]
    pub timeout_sec: u64,
}

impl Default for ForwardAuth {
    fn default() -> Self {
        Self {
            enabled: true,
            url: String::new(),
            copy_headers: Vec::new(),
            sign_in: None,
            ca_file: None,
            timeout_sec: 10,
        }
    }
}

/// The other origins whose pages may call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Cors {
    /// Whether they may. `false` in place of the section says the same.
    pub enabled: bool,
    /// Each a scheme and a host, with any port; or "*" for all.
    pub origins: Vec<String>,
    /// The methods that a preflight is granted; without this, any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub methods: Option<Vec<String>>,
    /// The request headers that a preflight is granted; without this, any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub headers: Option<Vec<String>>,
    /// The response headers that scripts may read.
    pub expose: Vec<String>,
    /// Whether requests may carry cookies and passwords.
    pub credentials: bool,
    /// Seconds that a browser may remember a preflight.
    pub max_age_sec: u64,
}

impl Default for Cors {
    fn default() -> Self {
        Self {
            enabled: true,
            origins: Vec::new(),
            methods: None,
            headers: None,
            expose: Vec::new(),
            credentials: false,
            max_age_sec: 600,
        }
    }
}

/// The keys that need checks, of the site or of a route.
pub(super) struct Policy<'p> {
    pub(super) compression: bool,
    pub(super) headers: &'p BTreeMap<String, String>,
    pub(super) remove_headers: &'p [String],
    pub(super) error_pages: &'p BTreeMap<String, PathBuf>,
    pub(super) basic_auth: Option<&'p BasicAuth>,
    pub(super) forward_auth: Option<&'p ForwardAuth>,
    pub(super) cors: Option<&'p Cors>,
}

impl Policy<'_> {
    pub(super) fn check(&self, checks: &mut Checks) {
        checks.feature(
            !self.compression || cfg!(feature = "compression"),
            "compression",
            "compression",
        );
        for (name, value) in self.headers {
            let key = format!("headers.{name}");
            checks.header_name(&key, name);
            checks.header_value(&key, value);
        }
        checks.each("remove_headers", self.remove_headers, |name, checks| {
            checks.header_name("", name)
        });
        for status in self.error_pages.keys() {
            let is_error = matches!(
                status.as_bytes(),
                [b'4' | b'5', b'x', b'x'] | [b'4' | b'5', b'0'..=b'9', b'0'..=b'9']
            );
            let rule = "must be named by a status from 400 to 599, or by 4xx or 5xx";
            checks.require(is_error, &format!("error_pages.{status}"), rule);
        }
        if let Some(auth) = self.basic_auth.filter(|it| it.enabled) {
            checks.feature(cfg!(feature = "htpasswd"), "basic_auth", "htpasswd");
            checks.require(
                !auth.users_file.as_os_str().is_empty(),
                "basic_auth.users_file",
                "must name a file",
            );
            checks.header_value("basic_auth.realm", &auth.realm);
        }
        if let Some(auth) = self.forward_auth.filter(|it| it.enabled) {
            checks.require(
                !auth.url.is_empty(),
                "forward_auth.url",
                "must be the service's URL",
            );
            checks.each(
                "forward_auth.copy_headers",
                &auth.copy_headers,
                |name, checks| checks.header_name("", name),
            );
            checks.range(
                "forward_auth.timeout_sec",
                auth.timeout_sec,
                1..=super::MAX_TIMEOUT_SEC,
            );
        }
        if let Some(cors) = self.cors.filter(|it| it.enabled) {
            checks.within("cors", |checks| cors.check(checks));
        }
    }
}

impl Cors {
    fn check(&self, checks: &mut Checks) {
        checks.require(
            !self.origins.is_empty(),
            "origins",
            "must list at least one, or \"*\"",
        );
        checks.each("origins", &self.origins, |origin, checks| {
            let host = origin
                .trim_end_matches('/')
                .split_once("://")
                .map(|it| it.1);
            let is_origin =
                host.is_some_and(|it| !it.is_empty() && !it.contains(['/', '*', ' ', '?']));
            checks.require(
                is_origin || origin == "*",
                "",
                "must be a scheme and a host, such as \"https://app.example.com\"",
            );
            checks.require(
                origin != "*" || !self.credentials,
                "",
                "must name a site, since with credentials any site could act as the user",
            );
        });
        checks.each(
            "methods",
            self.methods.as_deref().unwrap_or_default(),
            |it, checks| checks.method(it),
        );
        for (key, names) in [
            ("headers", self.headers.as_deref().unwrap_or_default()),
            ("expose", &self.expose),
        ] {
            checks.each(key, names, |name, checks| {
                checks.require(
                    http::HeaderName::from_bytes(name.as_bytes()).is_ok(),
                    "",
                    "must be a header's name",
                );
            });
        }
    }
}
