//! Verifies the other end of a connection against a list of certificates.
//!
//! A chain must lead to one of them. As with OpenSSL, a certificate that is itself on the list needs
//! no chain: `openssl req -x509` marks its certificates as authorities, and webpki accepts no
//! authority as a peer. Its dates, its purpose and its name still count.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::ExtendedKeyUsage;
use x509_parser::x509::X509Version;

use crate::http::host_pattern::HostPattern;

/// The certificates that are trusted.
pub(crate) struct Roots {
    pub(super) store: RootCertStore,
    pub(super) listed: Vec<CertificateDer<'static>>,
}

impl Roots {
    /// This reads the disk.
    pub(crate) fn of_system() -> Result<Self, String> {
        let listed = rustls_native_certs::load_native_certs().certs;
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(listed.iter().cloned());
        match store.is_empty() {
            true => {
                Err("the system has no root certificates; install some, or name a CA file".into())
            }
            false => Ok(Self { store, listed }),
        }
    }

    pub(crate) fn for_servers(self) -> Result<Arc<dyn ServerCertVerifier>, String> {
        let Self { store, listed } = self;
        let builder = WebPkiServerVerifier::builder_with_provider(store.into(), super::provider());
        let chains = builder.build().map_err(|error| error.to_string())?;
        Ok(Arc::new(Verifier { chains, listed }))
    }

    pub(super) fn for_clients(
        self,
        is_optional: bool,
    ) -> Result<Arc<dyn ClientCertVerifier>, String> {
        let Self { store, listed } = self;
        let mut builder =
            WebPkiClientVerifier::builder_with_provider(store.into(), super::provider());
        if is_optional {
            builder = builder.allow_unauthenticated();
        }
        let chains = builder.build().map_err(|error| error.to_string())?;
        Ok(Arc::new(Verifier { chains, listed }))
    }
}

#[derive(Debug)]
struct Verifier<V: ?Sized> {
    chains: Arc<V>,
    listed: Vec<CertificateDer<'static>>,
}

/// Checks all but the name of a certificate that is on the list.
fn check_listed<'d>(
    der: &'d CertificateDer<'_>,
    now: UnixTime,
    allows: fn(&ExtendedKeyUsage<'_>) -> bool,
) -> Result<X509Certificate<'d>, CertificateError> {
    let (_, certificate) =
        x509_parser::parse_x509_certificate(der).or(Err(CertificateError::BadEncoding))?;
    let (now, validity) = (now.as_secs().cast_signed(), certificate.validity());
    let purposes = (certificate.extended_key_usage()).or(Err(CertificateError::BadEncoding))?;
    if now < validity.not_before.timestamp() {
        Err(CertificateError::NotValidYet)
    } else if now > validity.not_after.timestamp() {
        Err(CertificateError::Expired)
    } else if purposes.is_some_and(|it| !it.value.any && !allows(it.value)) {
        Err(CertificateError::InvalidPurpose)
    } else {
        Ok(certificate)
    }
}

impl<V: ?Sized> Verifier<V> {
    /// The key of a listed X.509 version 1 certificate, as `openssl x509 -req` makes. webpki reads
    /// no such certificate, so the handshake's signature is checked against the bare key.
    fn version_1_key<'d>(
        &self,
        der: &'d CertificateDer<'_>,
    ) -> Option<SubjectPublicKeyInfoDer<'d>> {
        let listed = self.listed.contains(der).then_some(der)?;
        let (_, certificate) = x509_parser::parse_x509_certificate(listed).ok()?;
        let key = certificate.tbs_certificate.subject_pki.raw;
        (certificate.version() == X509Version::V1).then(|| key.into())
    }
}

/// TLS 1.2 does not tie a scheme to one curve, so each of the scheme's algorithms is tried.
pub(super) fn verify_tls12_signature_with_raw_key(
    message: &[u8],
    key: &SubjectPublicKeyInfoDer<'_>,
    signed: &DigitallySignedStruct,
    supported: &WebPkiSupportedAlgorithms,
) -> Result<HandshakeSignatureValid, Error> {
    let key = webpki::RawPublicKeyEntity::try_from(key).or(Err(CertificateError::BadEncoding))?;
    (supported.mapping.iter())
        .filter(|(scheme, _)| *scheme == signed.scheme)
        .flat_map(|(_, algorithms)| algorithms.iter())
        .find(|it| (key.verify_signature(**it, message, signed.signature())).is_ok())
        .map(|_| HandshakeSignatureValid::assertion())
        .ok_or_else(|| CertificateError::BadSignature.into())
}

/// The handshake's signature is checked in the same way for servers and clients.
macro_rules! verify_signatures {
    () => {
        verify_signatures!(verify_tls12_signature, verify_tls12_signature_with_raw_key);
        verify_signatures!(verify_tls13_signature, verify_tls13_signature_with_raw_key);

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.chains.supported_verify_schemes()
        }
    };
    ($method:ident, $with_raw_key:ident) => {
        fn $method(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let Some(key) = self.version_1_key(certificate) else {
                return self.chains.$method(message, certificate, signature);
            };
            let supported = super::provider().signature_verification_algorithms;
            $with_raw_key(message, &key, signature, &supported)
        }
    };
}

impl ServerCertVerifier for Verifier<WebPkiServerVerifier> {
    fn verify_server_cert(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.listed.contains(peer) {
            return (self.chains).verify_server_cert(peer, intermediates, name, ocsp, now);
        }
        let certificate = check_listed(peer, now, |purposes| purposes.server_auth)?;
        // RFC 6125 §6.4.4: the common name counts only where there are no alternative names.
        let is_commonly_named = matches!(certificate.subject_alternative_name(), Ok(None))
            && (super::files::names(&certificate).iter())
                .any(|common| HostPattern::new(common).matches(&name.to_str()));
        if !is_commonly_named {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(peer)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for Verifier<dyn ClientCertVerifier> {
    fn verify_client_cert(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if !self.listed.contains(peer) {
            return self.chains.verify_client_cert(peer, intermediates, now);
        }
        check_listed(peer, now, |purposes| purposes.client_auth)?;
        Ok(ClientCertVerified::assertion())
    }

    fn client_auth_mandatory(&self) -> bool {
        self.chains.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.chains.root_hint_subjects()
    }

    verify_signatures!();
}
