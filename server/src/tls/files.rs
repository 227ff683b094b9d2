//! Reads certificates and keys, and says exactly what is wrong with them.

use std::path::Path;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::GeneralName;
use x509_parser::time::ASN1Time;

use super::Roots;
use crate::setup_error::SetupError;

/// A certificate chain with its key.
#[derive(Clone)]
pub(super) struct Identity {
    pub(super) key: Arc<CertifiedKey>,
    pub(super) names: Vec<String>,
    pub(super) expiry: i64,
    pub(super) warning: Option<String>,
}

impl Identity {
    /// `section` is the config key that holds `cert_file` and `key_file`.
    pub(super) fn read(
        section: &str,
        cert_file: &Path,
        key_file: &Path,
    ) -> Result<Self, SetupError> {
        let in_cert = |cause| SetupError::at(format!("{section}.cert_file"), cause);
        let in_key = |cause| SetupError::at(format!("{section}.key_file"), cause);
        let (cert_name, key_name) = (cert_file.display(), key_file.display());

        let chain = read_certificates(cert_file).map_err(in_cert)?;
        let (_, leaf) = x509_parser::parse_x509_certificate(&chain[0]).map_err(|error| {
            in_cert(format!("{cert_name} holds an invalid certificate: {error}"))
        })?;
        let (names, validity) = (names(&leaf), leaf.validity().clone());
        let warning = if validity.not_after < ASN1Time::now() {
            Some(format!(
                "the certificate in {cert_name} expired on {}",
                validity.not_after
            ))
        } else if validity.not_before > ASN1Time::now() {
            Some(format!(
                "the certificate in {cert_name} is not valid before {}",
                validity.not_before
            ))
        } else {
            None
        };

        let key = read_key(key_file).map_err(in_key)?;
        let key = super::provider().key_provider.load_private_key(key).map_err(|_| {
            in_key(format!(
                "{key_name} holds an unusable key; use RSA of 2048 to 8192 bits, ECDSA or Ed25519"
            ))
        })?;
        let key = CertifiedKey::new(chain, key);
        match key.keys_match() {
            Ok(()) => {}
            Err(rustls::Error::InconsistentKeys(_)) => {
                return Err(in_key(format!(
                    "the key in {key_name} does not match the first certificate in {cert_name}"
                )));
            }
            Err(error) => {
                return Err(in_cert(format!(
                    "the first certificate in {cert_name} is unusable ({error}); it must be X.509 v3"
                )));
            }
        }
        Ok(Self {
            key: Arc::new(key),
            names,
            expiry: validity.not_after.timestamp(),
            warning,
        })
    }
}

/// The DNS names that a certificate is for: its alternative names, or failing those its subject's.
pub(super) fn names(certificate: &X509Certificate<'_>) -> Vec<String> {
    let Ok(Some(alternatives)) = certificate.subject_alternative_name() else {
        let common = certificate.subject().iter_common_name();
        return common
            .filter_map(|name| Some(name.as_str().ok()?.into()))
            .collect();
    };
    let dns = |name: &GeneralName<'_>| match name {
        GeneralName::DNSName(name) => Some(name.to_string()),
        _ => None,
    };
    alternatives
        .value
        .general_names
        .iter()
        .filter_map(dns)
        .collect()
}

/// Reads a file of CA certificates.
pub(crate) fn read_roots(path: &Path) -> Result<Roots, String> {
    let (mut store, listed) = (RootCertStore::empty(), read_certificates(path)?);
    for certificate in &listed {
        let added = store.add(certificate.clone());
        added.map_err(|error| format!("{} holds an invalid CA: {error}", path.display()))?;
    }
    Ok(Roots { store, listed })
}

/// A chain and its key.
pub(crate) fn read_identity(
    cert_file: &Path,
    key_file: &Path,
) -> Result<Arc<CertifiedKey>, String> {
    let identity = Identity::read("", cert_file, key_file);
    identity
        .map(|it| it.key)
        .map_err(|error| error.message().into())
}

/// Returns at least one.
fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let text = read_pem(path)?;
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if chain.is_empty() => {
            Err(format!("{} holds no PEM certificate", path.display()))
        }
        Ok(chain) => Ok(chain),
        Err(error) => Err(format!("{} is not valid PEM: {error}", path.display())),
    }
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let (text, name) = (read_pem(path)?, path.display());
    if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(format!(
            "the key in {name} is encrypted; decrypt it with `openssl pkey`"
        ));
    }
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound => format!("{name} holds no PEM key (PKCS#8, PKCS#1 or SEC1)"),
        // The parser's own message may quote a line of the key.
        _ => format!("{name} is not valid PEM"),
    })
}

/// The text of a PEM file, cleaned of what editors and `cat` add.
fn read_pem(path: &Path) -> Result<String, String> {
    let mut bytes = crate::small_file::read(path)?;
    // PEM is ASCII, so dropping all else removes byte-order marks and undoes UTF-16.
    bytes.retain(|byte| (1..0x80).contains(byte));
    // Files joined without a final newline have two markers on one line.
    let text = String::from_utf8_lossy(&bytes).replace("-----BEGIN ", "\n-----BEGIN ");
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}
