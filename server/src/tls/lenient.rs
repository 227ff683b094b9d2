//! Verifies less of a server's certificate, as database URLs with an `sslmode` may ask.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};

/// Passes over a wrong name, and without a verifier over everything but the handshake's signature.
#[derive(Debug)]
pub(crate) struct Lenient(pub(crate) Option<Arc<dyn ServerCertVerifier>>);

/// Reads the key of a certificate of any version.
fn key_of<'d>(der: &'d CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'d>, Error> {
    let (_, parsed) =
        x509_parser::parse_x509_certificate(der).or(Err(CertificateError::BadEncoding))?;
    Ok(parsed.tbs_certificate.subject_pki.raw.into())
}

impl ServerCertVerifier for Lenient {
    fn verify_server_cert(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext};
        let verify = |it: &Arc<dyn ServerCertVerifier>| {
            it.verify_server_cert(peer, intermediates, name, ocsp, now)
        };
        // The name is checked last, so all else has held by then.
        match self.0.as_ref().map(verify) {
            None
            | Some(Err(Error::InvalidCertificate(
                NotValidForName | NotValidForNameContext { .. },
            ))) => Ok(ServerCertVerified::assertion()),
            Some(verdict) => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        peer: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let supported = super::provider().signature_verification_algorithms;
        super::trust::verify_tls12_signature_with_raw_key(
            message,
            &key_of(peer)?,
            signed,
            &supported,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        peer: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let supported = super::provider().signature_verification_algorithms;
        rustls::crypto::verify_tls13_signature_with_raw_key(
            message,
            &key_of(peer)?,
            signed,
            &supported,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        (super::provider().signature_verification_algorithms).supported_schemes()
    }
}
