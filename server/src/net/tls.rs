//! How a [`Stream`](super::Stream) checks its server, and proves itself.

use std::path::Path;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::trust::{self, Trust};
use crate::setup_error::SetupError;
use crate::tls::{self, Lenient};

/// The TLS settings of a [`Stream`](super::Stream). By default the server's certificate must lead
/// to one of the system's roots, and be for the name asked for.
///
/// Files are read at once, so make one before the server starts, or in
/// [`blocking`](crate::blocking()), and clone it.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Tls {
    trust: Trust,
    check: Check,
    identity: Option<Arc<CertifiedKey>>,
    protocols: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Check {
    #[default]
    Full,
    Chain,
    Nothing,
}

impl Tls {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Trusts the certificates in this PEM file, in place of the system's.
    pub fn ca_file(mut self, path: impl AsRef<Path>) -> Result<Self, SetupError> {
        self.trust = Trust::read(path.as_ref()).map_err(SetupError::new)?;
        Ok(self)
    }

    /// Presents this chain and its key, both in PEM, to a server that asks.
    pub fn identity(
        mut self,
        cert_file: impl AsRef<Path>,
        key_file: impl AsRef<Path>,
    ) -> Result<Self, SetupError> {
        let identity = tls::read_identity(cert_file.as_ref(), key_file.as_ref());
        self.identity = Some(identity.map_err(SetupError::new)?);
        Ok(self)
    }

    /// Offers an application protocol by ALPN, after those offered so far.
    pub fn alpn(mut self, protocol: &str) -> Self {
        self.protocols.push(protocol.into());
        self
    }

    /// Accepts a trusted certificate that is for another name. Whoever has any certificate from
    /// those authorities can then pass for the server, so use it only with a private one.
    pub fn danger_accept_any_name(mut self) -> Self {
        self.check = Check::Chain;
        self
    }

    /// Accepts any certificate. That hides the traffic from those who only listen, and not from
    /// anyone who can alter it.
    pub fn danger_accept_any_certificate(mut self) -> Self {
        self.check = Check::Nothing;
        self
    }

    pub(super) async fn config(&self) -> Result<Arc<ClientConfig>, String> {
        if self.check == Check::Full && self.identity.is_none() && self.protocols.is_empty() {
            return self.trust.config().await;
        }
        // A config of its own, so that no session is resumed under other settings.
        let mut config = trust::client_config(match self.check {
            Check::Full => self.trust.verifier().await?,
            Check::Chain => Arc::new(Lenient(Some(self.trust.verifier().await?))),
            Check::Nothing => Arc::new(Lenient(None)),
        })?;
        config.alpn_protocols.clone_from(&self.protocols);
        if let Some(identity) = &self.identity {
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(identity.clone()));
        }
        Ok(Arc::new(config))
    }
}
