//! The checks that need no I/O: ranges, and settings that depend on each other.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;

use super::policy::Policy;
use super::{Config, MAX_KEEPALIVE_SEC, MAX_SHUTDOWN_SEC, MAX_TIMEOUT_SEC, MAX_WORKER_THREADS};

/// The server writes these itself; a second opinion would let peers disagree on the framing.
const CONNECTION_HEADERS: [&str; 6] = [
    "connection",
    "content-length",
    "keep-alive",
    "proxy-connection",
    "transfer-encoding",
    "upgrade",
];

/// One thing that is wrong with a [`Config`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// The path of the key at fault, such as `routes[2].respond.status`.
    pub key: String,
    /// What is allowed, written to follow the key: "must be from 200 to 599".
    pub message: String,
}

impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.key, self.message)
    }
}

impl Config {
    /// Everything that is wrong with these settings, as far as can be told without I/O.
    #[doc(hidden)]
    pub fn problems(&self) -> Vec<Problem> {
        let mut checks = Checks::default();
        self.check(&mut checks);
        checks.found
    }

    fn check(&self, checks: &mut Checks) {
        checks.range(
            "worker_threads",
            self.worker_threads,
            0..=MAX_WORKER_THREADS,
        );
        checks.timeout("idle_timeout_sec", self.idle_timeout_sec);
        checks.range(
            "tcp_keepalive_sec",
            self.tcp_keepalive_sec,
            0..=MAX_KEEPALIVE_SEC,
        );
        checks.timeout("request_timeout_sec", self.request_timeout_sec);
        checks.timeout("write_timeout_sec", self.write_timeout_sec);
        checks.timeout("handler_timeout_sec", self.handler_timeout_sec);
        checks.range(
            "shutdown_delay_sec",
            self.shutdown_delay_sec,
            0..=MAX_SHUTDOWN_SEC,
        );
        let drain = self.shutdown_drain_timeout_sec;
        checks.range("shutdown_drain_timeout_sec", drain, 0..=MAX_SHUTDOWN_SEC);
        let drain = self.upgrade_drain_timeout_sec.unwrap_or(0);
        checks.timeout("upgrade_drain_timeout_sec", drain);
        for (index, host) in self.allowed_hosts.iter().enumerate() {
            checks.host_pattern(&format!("allowed_hosts[{index}]"), host);
        }
        self.check_listeners(checks);
        checks.each(
            "standalone_hosts",
            &self.standalone_hosts,
            |host, checks| checks.host_pattern("", host),
        );
        checks.within("tls", |checks| {
            self.tls.check(self.uses_tls(), self.acme.is_some(), checks)
        });
        if let Some(acme) = &self.acme {
            checks.within("acme", |checks| acme.check(self, checks));
        }
        let redirects =
            self.https_redirect || self.routes.iter().any(|it| it.https_redirect == Some(true));
        checks.require(
            !redirects || self.uses_tls() || !self.trusted_proxies.is_empty(),
            "https_redirect",
            "needs a TLS listener, or trusted_proxies that end TLS for it",
        );
        let policy = Policy {
            compression: self.compression,
            headers: &self.headers,
            remove_headers: &self.remove_headers,
            error_pages: &self.error_pages,
            basic_auth: self.basic_auth.as_ref(),
            forward_auth: self.forward_auth.as_ref(),
            cors: self.cors.as_ref(),
        };
        policy.check(checks);
        checks.within("http2", |checks| self.http2.check(checks));
        checks.within("http3", |checks| self.http3.check(checks));
        if let Some(tracing) = &self.tracing {
            checks.within("tracing", |checks| tracing.check(checks));
        }
        checks.within("log", |checks| self.log.check(checks));
        checks.within("rate_limit", |checks| self.rate_limit.check(checks));
        checks.each("routes", &self.routes, |route, checks| route.check(checks));
    }

    /// Whether any listener speaks TLS, so that certificates are needed.
    #[doc(hidden)]
    pub fn uses_tls(&self) -> bool {
        self.tls.enabled || self.listeners.iter().any(|listener| listener.tls)
    }
}

/// Collects problems, keeping track of the key path being checked.
#[derive(Default)]
pub(super) struct Checks {
    path: String,
    found: Vec<Problem>,
}

impl Checks {
    /// Checks the section at `key`.
    pub(super) fn within(&mut self, key: &str, check: impl FnOnce(&mut Self)) {
        let inner = self.path_of(key);
        let outer = std::mem::replace(&mut self.path, inner);
        check(self);
        self.path = outer;
    }

    /// Checks each item of the list at `key`.
    pub(super) fn each<T>(&mut self, key: &str, items: &[T], mut check: impl FnMut(&T, &mut Self)) {
        for (index, item) in items.iter().enumerate() {
            self.within(&format!("{key}[{index}]"), |checks| check(item, checks));
        }
    }

    pub(super) fn timeout(&mut self, key: &str, seconds: u64) {
        self.range(key, seconds, 0..=MAX_TIMEOUT_SEC);
    }

    pub(super) fn range<T: PartialOrd + Display>(
        &mut self,
        key: &str,
        value: T,
        allowed: RangeInclusive<T>,
    ) {
        let (least, most) = (allowed.start(), allowed.end());
        self.require(
            allowed.contains(&value),
            key,
            format_args!("must be from {least} to {most}"),
        );
    }

    pub(super) fn feature(&mut self, holds: bool, key: &str, feature: &str) {
        let rule = format_args!(
            "needs a program that is built with reactor-server's feature \"{feature}\""
        );
        self.require(holds, key, rule);
    }

    pub(super) fn method(&mut self, method: &str) {
        let is_token = http::Method::from_bytes(method.as_bytes()).is_ok();
        let valid = is_token && !method.bytes().any(|byte| byte.is_ascii_lowercase());
        self.require(valid, "", "must be a method in capitals, such as \"GET\"");
    }

    pub(super) fn header_name(&mut self, key: &str, name: &str) {
        let is_token = http::HeaderName::from_bytes(name.as_bytes()).is_ok();
        self.require(
            is_token,
            key,
            "must have a header name, without spaces or colons",
        );
        let reserved = CONNECTION_HEADERS
            .iter()
            .any(|own| own.eq_ignore_ascii_case(name));
        self.require(!reserved, key, "is a header that only the server may set");
    }

    pub(super) fn header_value(&mut self, key: &str, value: &str) {
        let valid = http::HeaderValue::from_bytes(value.as_bytes()).is_ok();
        self.require(
            valid,
            key,
            "must not hold line breaks or other control characters",
        );
    }

    pub(super) fn host_pattern(&mut self, key: &str, pattern: &str) {
        let name = pattern.strip_prefix("*.").unwrap_or(pattern);
        let is_name = !name.is_empty()
            && name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        let literal = pattern
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'));
        let is_ipv6 = literal
            .unwrap_or(pattern)
            .parse::<std::net::Ipv6Addr>()
            .is_ok();
        self.require(
            is_name || is_ipv6,
            key,
            "must be an ASCII host without scheme or port, such as \"example.com\", \"*.example.com\" or \"[::1]\"",
        );
    }

    /// Records `message` against `key` unless `holds`. An empty key names the current section.
    pub(super) fn require(&mut self, holds: bool, key: &str, message: impl Display) {
        if !holds {
            self.found.push(Problem {
                key: self.path_of(key),
                message: message.to_string(),
            });
        }
    }

    fn path_of(&self, key: &str) -> String {
        let dot = if self.path.is_empty() || key.is_empty() {
            ""
        } else {
            "."
        };
        format!("{}{dot}{key}", self.path)
    }
}
