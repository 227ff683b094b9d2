//! Chooses a certificate by the name that the client asks for.

use std::sync::Arc;

use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::files::Identity;
use crate::http::host_pattern::HostPattern;

#[derive(Debug)]
pub(super) struct ByName {
    /// Exact names before wildcards, and otherwise in the order of the settings.
    named: Vec<(HostPattern, Arc<CertifiedKey>)>,
    /// For a client that asks for no name, or for one that no certificate has.
    default: Option<Arc<CertifiedKey>>,
}

impl ByName {
    pub(super) fn new(identities: Vec<Identity>) -> Self {
        let mut named = Vec::new();
        for Identity { names, key, .. } in &identities {
            named.extend(
                names
                    .iter()
                    .map(|name| (HostPattern::new(name), key.clone())),
            );
        }
        named.sort_by_key(|(pattern, _)| matches!(pattern, HostPattern::Below(_)));
        let default = identities.first().map(|identity| identity.key.clone());
        Self { named, default }
    }
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        // A name may have an ECDSA and an RSA certificate, and an old client can use only one.
        let suits = |key: &CertifiedKey| key.key.choose_scheme(hello.signature_schemes()).is_some();
        let found = hello.server_name().and_then(|name| {
            let mut candidates = self.named.iter();
            candidates.find(|(pattern, key)| pattern.matches(name) && suits(key))
        });
        found.map(|(_, key)| key).or(self.default.as_ref()).cloned()
    }
}
