//! Routes that need no Rust.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::policy::Policy;
use super::problems::Checks;
use super::{BasicAuth, Cidr, Cors, Files, ForwardAuth, Proxy};

const REDIRECT_STATUSES: [u16; 5] = [301, 302, 303, 307, 308];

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
    /// The host that requests must name; without it, any host matches. Several are a list, or are
    /// parted by commas.
    #[serde(skip_serializing_if = "Option::is_none", with = "one_or_more")]
    #[cfg_attr(feature = "schema", schemars(with = "Option<Vec<String>>", extend("x-or-one" = true)))]
    pub host: Option<String>,
    /// The scheme that the client must have used; without it, either matches.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scheme: Option<Scheme>,
    /// The path that the files or the proxy get in place of the request's. The route's parameters,
    /// such as :id and *path, are filled in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rewrite: Option<String>,
    /// Headers added to the route's responses, over the site's.
    pub headers: BTreeMap<String, String>,
    /// Headers removed from the route's responses.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub remove_headers: Vec<String>,
    /// Headers set for the upstream, with {client_ip}, {host}, {scheme} and {user} filled in. One that
    /// is null or empty is removed.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub request_headers: BTreeMap<String, Option<String>>,
    /// Error pages, over the site's.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub error_pages: BTreeMap<String, PathBuf>,
    /// Replaces the site's compression on this route.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compression: Option<bool>,
    /// Replaces the site's https_redirect on this route.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub https_redirect: Option<bool>,
    /// Replaces the site's allow on this route.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allow: Option<Vec<Cidr>>,
    /// Replaces the site's deny on this route.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deny: Option<Vec<Cidr>>,
    /// Replaces the site's basic_auth on this route.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub basic_auth: Option<BasicAuth>,
    /// Replaces the site's forward_auth on this route.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forward_auth: Option<ForwardAuth>,
    /// Replaces the site's cors on this route.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cors: Option<Cors>,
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

/// What a URL begins with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Scheme {
    /// Cleartext.
    Http,
    /// TLS, to the server or to a trusted proxy.
    Https,
}

/// A text with commas, as a list.
mod one_or_more {
    use serde::{Deserialize, Deserializer, Serializer};

    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a host or a list of hosts")]
    enum Written {
        One(String),
        More(Vec<String>),
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Option<String>, D::Error> {
        Ok(Option::deserialize(from)?.map(|written| match written {
            Written::One(host) => host,
            Written::More(hosts) => hosts.join(","),
        }))
    }

    pub(super) fn serialize<S: Serializer>(
        hosts: &Option<String>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        match hosts {
            Some(hosts) if hosts.contains(',') => to.collect_seq(hosts.split(',')),
            Some(host) => to.serialize_some(host),
            None => to.serialize_none(),
        }
    }
}

impl Route {
    pub(crate) fn hosts(&self) -> impl Iterator<Item = &str> {
        self.host.iter().flat_map(|it| it.split(',')).map(str::trim)
    }

    pub(super) fn check(&self, checks: &mut Checks) {
        checks.require(self.path.starts_with('/'), "path", "must begin with \"/\"");
        checks.each("methods", &self.methods, |method, checks| {
            checks.method(method)
        });
        self.hosts()
            .for_each(|host| checks.host_pattern("host", host));
        let policy = Policy {
            compression: self.compression == Some(true),
            headers: &self.headers,
            remove_headers: &self.remove_headers,
            error_pages: &self.error_pages,
            basic_auth: self.basic_auth.as_ref(),
            forward_auth: self.forward_auth.as_ref(),
            cors: self.cors.as_ref(),
        };
        policy.check(checks);
        for (name, value) in &self.request_headers {
            let key = format!("request_headers.{name}");
            checks.header_name(&key, name);
            checks.header_value(&key, value.as_deref().unwrap_or_default());
        }
        checks.require(
            self.request_headers.is_empty() || self.proxy.is_some(),
            "request_headers",
            "is only for a route with a proxy",
        );
        checks.require(
            self.rewrite.is_none() || self.files.is_some() || self.proxy.is_some(),
            "rewrite",
            "is only for a route with files or a proxy",
        );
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
