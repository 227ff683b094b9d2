//! Certificates that the server orders by itself.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Config;
use super::problems::Checks;

/// Each has a task, and files of its own.
const MAX_DOMAINS: usize = 1000;

/// Certificates from an ACME authority, ordered and renewed by the server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Acme {
    /// The names. Each gets a certificate of its own.
    pub domains: Vec<String>,
    /// Says that you accept the authority's terms of service.
    pub accept_terms: bool,
    /// An address at which the authority may write to you.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    /// The authority's directory; by default Let's Encrypt's.
    pub directory: String,
    /// The PEM file with the authorities trusted for that URL, in place of the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_file: Option<PathBuf>,
    /// The folder for the account, the keys and the certificates.
    pub storage: PathBuf,
    /// The ways to prove control of a name. After a failure the next is tried.
    pub challenges: Vec<Challenge>,
    /// For an authority that ties orders to an account that you have with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub external_account: Option<ExternalAccount>,
}

impl Default for Acme {
    fn default() -> Self {
        Self {
            domains: Vec::new(),
            accept_terms: false,
            email: None,
            directory: "https://acme-v02.api.letsencrypt.org/directory".into(),
            ca_file: None,
            storage: "acme".into(),
            challenges: vec![Challenge::Http01, Challenge::TlsAlpn01],
            external_account: None,
        }
    }
}

/// A way to prove control of a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Challenge {
    /// By a request to port 80.
    #[serde(rename = "http-01")]
    Http01,
    /// By a handshake on port 443.
    #[serde(rename = "tls-alpn-01")]
    TlsAlpn01,
}

/// What the authority has given for external account binding.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct ExternalAccount {
    /// The key's id.
    pub key_id: String,
    /// The key, in base64url.
    pub hmac_key: String,
}

impl ExternalAccount {
    pub(crate) fn key(&self) -> Option<Vec<u8>> {
        use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
        let text = self
            .hmac_key
            .trim()
            .trim_end_matches('=')
            .replace('+', "-")
            .replace('/', "_");
        BASE64_URL_SAFE_NO_PAD
            .decode(text)
            .ok()
            .filter(|it| !it.is_empty())
    }
}

impl fmt::Debug for ExternalAccount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ExternalAccount")
            .field("key_id", &self.key_id)
            .finish_non_exhaustive()
    }
}

impl Config {
    /// Those of `acme.challenges` that some listener can answer.
    pub(crate) fn challenges(&self) -> Vec<Challenge> {
        let has_cleartext =
            !self.tls.enabled || self.listeners.iter().any(|it| !it.tls && !it.private);
        let all = self.acme.iter().flat_map(|it| &it.challenges).copied();
        all.filter(|&it| it != Challenge::Http01 || has_cleartext)
            .collect()
    }
}

impl Acme {
    pub(super) fn check(&self, config: &Config, checks: &mut Checks) {
        checks.feature(cfg!(feature = "acme"), "", "acme");
        checks.require(
            config.uses_tls(),
            "",
            r#"needs a TLS listener, such as {"address": "0.0.0.0:443", "tls": true} in listeners"#,
        );
        checks.require(
            self.accept_terms,
            "accept_terms",
            "must be true, to say that you accept the authority's terms",
        );
        checks.require(
            (1..=MAX_DOMAINS).contains(&self.domains.len()),
            "domains",
            format_args!("must list from 1 to {MAX_DOMAINS} names"),
        );
        checks.each("domains", &self.domains, |domain, checks| {
            let is_label = |it: &str| (1..=63).contains(&it.len()) && it.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
            // With its ending, it must fit in a file's name.
            let is_name = domain.len() <= 250 && domain.trim_end_matches('.').split('.').all(is_label);
            let rule = match domain.starts_with("*.") {
                true => "must not be a wildcard, which only a DNS challenge can prove",
                false => "must be a host's name in ASCII, such as \"example.com\" or \"xn--bcher-kva.example\"",
            };
            checks.require(is_name && domain.parse::<IpAddr>().is_err(), "", rule);
        });
        let is_address = |it: &String| {
            it.split_once('@').is_some_and(|it| it.1.contains('.'))
                && !it.contains([' ', ',', ':', '?'])
        };
        checks.require(
            self.email.iter().all(is_address),
            "email",
            "must be one address, such as \"admin@example.com\"",
        );
        checks.require(
            self.directory.starts_with("https://"),
            "directory",
            "must be an https URL",
        );
        checks.require(
            !self.storage.as_os_str().is_empty(),
            "storage",
            "must name a folder",
        );
        checks.require(
            !config.challenges().is_empty(),
            "challenges",
            "must have tls-alpn-01, or http-01 and a listener without TLS",
        );
        if let Some(account) = &self.external_account {
            let is_whole = !account.key_id.is_empty() && account.key().is_some();
            // The section is named, so that no message quotes the key.
            checks.require(
                is_whole,
                "external_account",
                "must have a key_id, and an hmac_key in base64url",
            );
        }
    }
}
