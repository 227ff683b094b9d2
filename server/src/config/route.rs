//! Routes that need no Rust.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::problems::Checks;
use super::{Files, Proxy};

const REDIRECT_STATUSES: [u16; 5] = [301, 302, 303, 307, 308];

/// The server writes these itself; a second opinion would let peers disagree on the framing.
const CONNECTION_HEADERS: [&str; 6] = [
    "connection",
    "content-length",
    "keep-alive",
    "proxy-connection",
    "transfer-encoding",
    "upgrade",
];

/// A path pattern and exactly one action: respond, redirect, echo, files or proxy.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "schema", schemars(extend("required" = ["path"])))]
pub struct Route {
    /// The pattern, such as "/about", "/users/:id" or "/static/*path".
    pub path: String,
    /// The methods that match; empty matches any.
    pub methods: Vec<String>,
    /// The host that requests must name; without it, any host matches.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    /// Headers added to the route's responses.
    pub headers: BTreeMap<String, String>,
    /// Replaces the server's max_body_size on this route; 0 is no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_body_size: Option<u64>,
    /// Answers with a fixed response.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub respond: Option<Respond>,
    /// Sends the client elsewhere.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redirect: Option<Redirect>,
    /// Answers with the request's body, and echoes WebSocket messages.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub echo: Option<Echo>,
    /// Serves the files of a folder.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub files: Option<Files>,
    /// Passes requests to other servers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proxy: Option<Proxy>,
}

impl Route {
    pub(super) fn check(&self, checks: &mut Checks) {
        checks.require(self.path.starts_with('/'), "path", "must begin with \"/\"");
        checks.each("methods", &self.methods, |method, checks| {
            let is_token = http::Method::from_bytes(method.as_bytes()).is_ok();
            let valid = is_token && !method.bytes().any(|byte| byte.is_ascii_lowercase());
            checks.require(valid, "", "must be a method in capitals, such as \"GET\"");
        });
        if let Some(host) = &self.host {
            checks.host_pattern("host", host);
        }
        for (name, value) in &self.headers {
            let key = format!("headers.{name}");
            let is_token = http::HeaderName::from_bytes(name.as_bytes()).is_ok();
            checks.require(
                is_token,
                &key,
                "must have a header name, without spaces or colons",
            );
            let reserved = CONNECTION_HEADERS
                .iter()
                .any(|own| own.eq_ignore_ascii_case(name));
            checks.require(!reserved, &key, "is a header that only the server may set");
            checks.header_value(&key, value);
        }
        self.check_action(checks);
    }

    fn check_action(&self, checks: &mut Checks) {
        let actions = [
            self.respond
                .as_ref()
                .map(|it| checks.within("respond", |checks| it.check(checks))),
            self.redirect
                .as_ref()
                .map(|it| checks.within("redirect", |checks| it.check(checks))),
            self.echo.as_ref().map(|_| ()),
            self.files
                .as_ref()
                .map(|it| checks.within("files", |checks| it.check(checks))),
            self.proxy
                .as_ref()
                .map(|it| checks.within("proxy", |checks| it.check(checks))),
        ];
        checks.require(
            actions.iter().flatten().count() == 1,
            "",
            "must have exactly one of respond, redirect, echo, files and proxy",
        );
    }
}

/// A fixed response.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Respond {
    /// The status code.
    #[cfg_attr(feature = "schema", schemars(range(min = 200, max = 599)))]
    pub status: u16,
    /// The body.
    pub body: String,
    /// The Content-Type; without it, the body is plain text in UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_type: Option<String>,
}

impl Default for Respond {
    fn default() -> Self {
        Self {
            status: 200,
            body: String::new(),
            content_type: None,
        }
    }
}

impl Respond {
    fn check(&self, checks: &mut Checks) {
        checks.range("status", self.status, 200..=599);
        // RFC 9110 sections 15.3.5, 15.3.6 and 15.4.5.
        checks.require(
            self.body.is_empty() || !matches!(self.status, 204 | 205 | 304),
            "body",
            format_args!("must be empty with status {}", self.status),
        );
        if let Some(content_type) = &self.content_type {
            checks.header_value("content_type", content_type);
        }
    }
}

/// A redirect.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "schema", schemars(extend("required" = ["to"])))]
pub struct Redirect {
    /// The path or URL to send the client to. The route's parameters, such as :id and *path, are
    /// filled in.
    pub to: String,
    /// The status code: 301, 302, 303, 307 or 308.
    #[cfg_attr(feature = "schema", schemars(extend("enum" = REDIRECT_STATUSES)))]
    pub status: u16,
    /// Whether the request's query is added; without this, it is if a parameter is filled in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_query: Option<bool>,
}

impl Default for Redirect {
    fn default() -> Self {
        Self {
            to: String::new(),
            status: 302,
            keep_query: None,
        }
    }
}

impl Redirect {
    fn check(&self, checks: &mut Checks) {
        checks.require(!self.to.is_empty(), "to", "must be a path or a URL");
        checks.header_value("to", &self.to);
        let known = REDIRECT_STATUSES.contains(&self.status);
        checks.require(known, "status", "must be 301, 302, 303, 307 or 308");
    }
}

/// Answers with the request's body.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Echo {
    /// What is sent in place of an empty body, for tools that need content in every response.
    pub default_body: String,
}
