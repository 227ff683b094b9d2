//! Turns the `tls` settings into what rustls needs.

mod files;
mod lenient;
mod names;
#[cfg(feature = "acme")]
mod self_signed;
mod tickets;
mod trust;

use std::sync::{Arc, LazyLock};

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::CertificateDer;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ProducesTickets, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::{NamedGroup, ServerConfig, version};

use self::files::Identity;
pub(crate) use self::files::{read_identity, read_roots};
pub(crate) use self::lenient::Lenient;
use self::names::ByName;
pub(crate) use self::names::Ordered;
use self::tickets::Tickets;
pub(crate) use self::trust::Roots;
use crate::config::{Challenge, ClientAuth, Config, KeyExchangeGroup, TlsVersion};
use crate::http::ClientCertificate;
use crate::setup_error::SetupError;

/// RFC 8737 §6.2.
pub(crate) const ACME_PROTOCOL: &[u8] = b"acme-tls/1";

/// Sessions kept for TLS 1.2 clients that do not take tickets.
const SESSION_CACHE_SIZE: usize = 4096;

/// What all workers share, so that a session made on one resumes on another.
#[derive(Clone)]
pub(crate) struct Loaded {
    pub(crate) server: Arc<ServerConfig>,
    /// When each certificate expires, in seconds since 1970, in the order of the settings.
    pub(crate) expiries: Vec<i64>,
}

pub(crate) fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(aws_lc_rs::default_provider()));
    PROVIDER.clone()
}

/// Reads the files that the settings name, if any listener speaks TLS. `ordered` has ACME's
/// certificates, which come before those.
pub(crate) fn load(
    config: &Config,
    ordered: Option<Arc<dyn Ordered>>,
    warnings: &mut Vec<String>,
) -> Result<Option<Loaded>, SetupError> {
    if !config.uses_tls() {
        return Ok(None);
    }
    let tls = &config.tls;
    let mut identities = Vec::new();
    if !tls.cert_file.as_os_str().is_empty() {
        identities.push(Identity::read("tls", &tls.cert_file, &tls.key_file)?);
    }
    for (index, pair) in tls.certificates.iter().enumerate() {
        let key = format!("tls.certificates[{index}]");
        identities.push(Identity::read(&key, &pair.cert_file, &pair.key_file)?);
    }
    #[cfg(feature = "acme")]
    if tls.self_signed {
        identities
            .push(self_signed::identity().map_err(|it| SetupError::at("tls.self_signed", it))?);
    }
    warnings.extend(identities.iter().filter_map(|i| i.warning.clone()));
    let expiries = identities.iter().map(|identity| identity.expiry).collect();

    let versions: &[_] = match tls.min_version {
        TlsVersion::V1_2 => &[&version::TLS13, &version::TLS12],
        _ => &[&version::TLS13],
    };
    let mut server = ServerConfig::builder_with_provider(with_groups(&tls.key_exchange_groups))
        .with_protocol_versions(versions)
        .map_err(|error| SetupError::at("tls.min_version", error))?
        .with_client_cert_verifier(client_verifier(config)?)
        .with_cert_resolver(Arc::new(ByName::new(identities, ordered)));
    server.session_storage = ServerSessionMemoryCache::new(SESSION_CACHE_SIZE);
    server.ticketer = match &tls.ticket_key_file {
        Some(path) => {
            Arc::new(Tickets::read(path).map_err(|it| SetupError::at("tls.ticket_key_file", it))?)
        }
        None => ticketer(tls.client_auth).map_err(|error| SetupError::at("tls", error))?,
    };
    server.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    if config.http2.enabled {
        server.alpn_protocols.insert(0, b"h2".to_vec());
    }
    if config.challenges().contains(&Challenge::TlsAlpn01) {
        server.alpn_protocols.push(ACME_PROTOCOL.into());
    }
    let server = Arc::new(server);
    Ok(Some(Loaded { server, expiries }))
}

/// A certificate that was made here, with its key.
#[cfg(feature = "acme")]
pub(crate) fn certified(
    certificate: &rcgen::Certificate,
    key: &rcgen::KeyPair,
) -> Result<Arc<rustls::sign::CertifiedKey>, String> {
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(key.serialize_der());
    let key = provider()
        .key_provider
        .load_private_key(key.into())
        .map_err(|it| it.to_string())?;
    Ok(Arc::new(rustls::sign::CertifiedKey::new(
        vec![certificate.der().clone()],
        key,
    )))
}

/// The provider with only these groups, or with all if there are none. They keep rustls's order.
pub(crate) fn with_groups(groups: &[KeyExchangeGroup]) -> Arc<CryptoProvider> {
    let names = groups.iter().map(|group| match group {
        KeyExchangeGroup::X25519MlKem768 => NamedGroup::X25519MLKEM768,
        KeyExchangeGroup::Secp384r1 => NamedGroup::secp384r1,
        KeyExchangeGroup::X25519 => NamedGroup::X25519,
        KeyExchangeGroup::Secp256r1 => NamedGroup::secp256r1,
    });
    let mut provider = CryptoProvider::clone(&provider());
    let is_wanted = |name| groups.is_empty() || names.clone().any(|wanted| wanted == name);
    provider.kx_groups.retain(|group| is_wanted(group.name()));
    Arc::new(provider)
}

fn client_verifier(config: &Config) -> Result<Arc<dyn ClientCertVerifier>, SetupError> {
    const KEY: &str = "tls.client_ca_file";
    if config.tls.client_auth == ClientAuth::Off {
        return Ok(WebPkiClientVerifier::no_client_auth());
    }
    read_roots(&config.tls.client_ca_file)
        .and_then(|roots| roots.for_clients(config.tls.client_auth == ClientAuth::Optional))
        .map_err(|error| SetupError::at(KEY, error))
}

/// Tickets outlive a reload, except where they vouch for a client: its CA may have been removed.
fn ticketer(client_auth: ClientAuth) -> Result<Arc<dyn ProducesTickets>, rustls::Error> {
    static SHARED: LazyLock<Result<Arc<dyn ProducesTickets>, rustls::Error>> =
        LazyLock::new(aws_lc_rs::Ticketer::new);
    match client_auth {
        ClientAuth::Off => SHARED.clone(),
        _ => aws_lc_rs::Ticketer::new(),
    }
}

/// The certificate that the handshake verified, if there was one.
pub(crate) fn client_certificate(chain: &[CertificateDer<'_>]) -> Option<Box<ClientCertificate>> {
    let der = chain.first()?.to_vec();
    let subject = x509_parser::parse_x509_certificate(&der)
        .map(|(_, certificate)| certificate.subject().to_string())
        .unwrap_or_default();
    Some(Box::new(ClientCertificate { subject, der }))
}
