//! The TLS settings of outgoing connections.

use std::cell::RefCell;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use rustls::client::danger::ServerCertVerifier;
use rustls::{ClientConfig, version};

use crate::config::KeyExchangeGroup;
use crate::tls::{self, Roots};

thread_local! {
    static GROUPS: RefCell<Vec<KeyExchangeGroup>> = const { RefCell::new(Vec::new()) };
}

static SYSTEM: OnceLock<Arc<Authorities>> = OnceLock::new();

/// Sets `tls.key_exchange_groups` for the connections that this worker opens from now on.
pub(crate) fn set_key_exchange_groups(groups: &[KeyExchangeGroup]) {
    GROUPS.set(groups.to_vec());
}

/// The authorities whose certificates are accepted. By default they are the system's.
#[derive(Clone, Debug, Default)]
pub(crate) struct Trust {
    pub(crate) id: u64,
    own: Option<Arc<Authorities>>,
}

#[derive(Debug)]
struct Authorities {
    verifier: Arc<dyn ServerCertVerifier>,
    /// Kept with the groups that it was made for, since it holds the sessions to resume.
    config: Mutex<Option<(Vec<KeyExchangeGroup>, Arc<ClientConfig>)>>,
}

impl Trust {
    pub(crate) fn read(ca_file: &Path) -> Result<Self, String> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        Ok(Self {
            own: Some(Authorities::new(tls::read_roots(ca_file)?)?),
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
        })
    }

    pub(crate) async fn config(&self) -> Result<Arc<ClientConfig>, String> {
        let authorities = self.authorities().await?;
        GROUPS.with_borrow(|groups| authorities.config(groups))
    }

    pub(super) async fn verifier(&self) -> Result<Arc<dyn ServerCertVerifier>, String> {
        Ok(self.authorities().await?.verifier.clone())
    }

    /// The system's are read at the first need, and not on a worker.
    async fn authorities(&self) -> Result<&Arc<Authorities>, String> {
        match self.own.as_ref().or(SYSTEM.get()) {
            Some(known) => Ok(known),
            None => (crate::io::blocking(read_system).await).map_err(|error| error.to_string())?,
        }
    }
}

fn read_system() -> Result<&'static Arc<Authorities>, String> {
    if let Some(known) = SYSTEM.get() {
        return Ok(known);
    }
    let authorities = Authorities::new(Roots::of_system()?)?;
    Ok(SYSTEM.get_or_init(|| authorities))
}

impl Authorities {
    fn new(roots: Roots) -> Result<Arc<Self>, String> {
        Ok(Arc::new(Self {
            verifier: roots.for_servers()?,
            config: Mutex::default(),
        }))
    }

    fn config(&self, groups: &[KeyExchangeGroup]) -> Result<Arc<ClientConfig>, String> {
        let mut kept = self.config.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, config)) = kept.as_ref().filter(|(known, _)| known == groups) {
            return Ok(config.clone());
        }
        let config = client_config(self.verifier.clone())?;
        Ok(kept.insert((groups.to_vec(), Arc::new(config))).1.clone())
    }
}

/// It has no ALPN: HTTP/1.1 is what a server assumes without it, and Redis is reached this way too.
pub(super) fn client_config(verifier: Arc<dyn ServerCertVerifier>) -> Result<ClientConfig, String> {
    let groups = GROUPS.with_borrow(Vec::clone);
    let needs_1_3 = |&group: &KeyExchangeGroup| group == KeyExchangeGroup::X25519MlKem768;
    let versions: &[_] = match !groups.is_empty() && groups.iter().all(needs_1_3) {
        true => &[&version::TLS13],
        false => rustls::DEFAULT_VERSIONS,
    };
    let builder = ClientConfig::builder_with_provider(tls::with_groups(&groups))
        .with_protocol_versions(versions)
        .map_err(|error| error.to_string())?;
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth())
}
