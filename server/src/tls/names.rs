//! Chooses a certificate by the name that the client asks for.

use std::sync::Arc;

use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::files::Identity;
use crate::http::host_pattern::HostPattern;

/// The certificates of an ACME account.
pub(crate) trait Ordered: std::fmt::Debug + Send + Sync {
    /// The one for this name; or with no name, any.
    fn certificate(&self, name: Option<&str>) -> Option<Arc<CertifiedKey>>;

    /// The one that answers a challenge for this name.
    fn proof(&self, name: &str) -> Option<Arc<CertifiedKey>>;
}

#[derive(Debug)]
pub(super) struct ByName {
    /// Exact names before wildcards, and otherwise in the order of the settings.
    named: Vec<(HostPattern, Arc<CertifiedKey>)>,
    /// For a client that asks for no name, or for one that no certificate has.
    default: Option<Arc<CertifiedKey>>,
    /// Those that come and go while the server runs.
    ordered: Option<Arc<dyn Ordered>>,
}

impl ByName {
    pub(super) fn new(identities: Vec<Identity>, ordered: Option<Arc<dyn Ordered>>) -> Self {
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
        Self {
            named,
            default,
            ordered,
        }
    }
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if let (Some(ordered), Some(mut protocols)) = (&self.ordered, hello.alpn())
            && protocols.next() == Some(super::ACME_PROTOCOL)
            && protocols.next().is_none()
        {
            return ordered.proof(hello.server_name()?);
        }
        // A name may have an ECDSA and an RSA certificate, and an old client can use only one.
        let suits = |key: &CertifiedKey| key.key.choose_scheme(hello.signature_schemes()).is_some();
        let ordered = |name| {
            self.ordered
                .as_ref()?
                .certificate(name)
                .filter(|it| suits(it))
        };
        let found = hello.server_name().and_then(|name| {
            let mut candidates = self.named.iter();
            ordered(Some(name)).or_else(|| {
                Some(
                    candidates
                        .find(|(pattern, key)| pattern.matches(name) && suits(key))?
                        .1
                        .clone(),
                )
            })
        });
        found
            .or_else(|| self.default.clone())
            .or_else(|| ordered(None))
    }
}
