//! A throwaway certificate authority.

use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::{Value, json};

use crate::Client;

/// Issues certificates into a folder.
pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    dir: PathBuf,
    /// Its own certificate.
    pub ca_file: PathBuf,
}

/// A certificate and its key, on disk.
pub struct Identity {
    /// The certificate in DER form.
    pub der: CertificateDer<'static>,
    /// The certificate in PEM form.
    pub cert_file: PathBuf,
    /// The key in PKCS#8 PEM form.
    pub key_file: PathBuf,
}

impl Authority {
    /// A new authority that keeps its files in `dir`.
    pub fn new(dir: &Path) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, "Test CA");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let ca_file = dir.join(format!("ca-{}.pem", fastrand::u32(..)));
        std::fs::write(&ca_file, issuer.pem()).unwrap();
        Self {
            issuer,
            dir: dir.into(),
            ca_file,
        }
    }

    /// A certificate for `localhost` and `127.0.0.1`.
    pub fn localhost(&self) -> Identity {
        self.issue(&["localhost", "127.0.0.1"], |_| {})
    }

    /// A certificate for `names`, after `change` has seen it.
    pub fn issue(&self, names: &[&str], change: impl FnOnce(&mut CertificateParams)) -> Identity {
        let alternatives: Vec<String> = names.iter().map(|&name| name.into()).collect();
        let mut params = CertificateParams::new(alternatives).unwrap();
        params.distinguished_name.push(DnType::CommonName, names[0]);
        change(&mut params);
        let key = KeyPair::generate().unwrap();
        let certificate = params.signed_by(&key, &self.issuer).unwrap();
        Identity::save(&self.dir, certificate, &key)
    }

    /// A store with this authority alone.
    pub fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        roots
    }

    /// The start of a client that trusts this authority and speaks `versions`.
    pub fn client_builder(
        &self,
        versions: &[&'static rustls::SupportedProtocolVersion],
    ) -> rustls::ConfigBuilder<ClientConfig, rustls::client::WantsClientCert> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder =
            ClientConfig::builder_with_provider(provider).with_protocol_versions(versions);
        builder.unwrap().with_root_certificates(self.roots())
    }

    /// A client that trusts this authority and offers the protocols in `alpn`.
    pub fn client_config(&self, alpn: &[&str]) -> Arc<ClientConfig> {
        let mut config = self
            .client_builder(rustls::ALL_VERSIONS)
            .with_no_client_auth();
        config.alpn_protocols = alpn.iter().map(|&name| name.into()).collect();
        Arc::new(config)
    }
}

impl Identity {
    /// Writes a certificate and its key into `dir`.
    pub fn save(dir: &Path, certificate: rcgen::Certificate, key: &KeyPair) -> Self {
        let stem = dir.join(fastrand::u32(..).to_string());
        let (cert_file, key_file) = (stem.with_extension("crt"), stem.with_extension("key"));
        std::fs::write(&cert_file, certificate.pem()).unwrap();
        std::fs::write(&key_file, key.serialize_pem()).unwrap();
        Self {
            der: certificate.into(),
            cert_file,
            key_file,
        }
    }

    /// The config that serves this certificate on the first listener.
    pub fn config(&self) -> Value {
        json!({"tls": {"enabled": true, "cert_file": self.cert_file, "key_file": self.key_file}})
    }
}

impl Client<StreamOwned<ClientConnection, TcpStream>> {
    /// Connects with TLS, asking for `name`. The handshake happens on first use.
    pub fn connect_tls(address: SocketAddr, name: &str, config: Arc<ClientConfig>) -> Self {
        let session = ClientConnection::new(config, name.to_owned().try_into().unwrap()).unwrap();
        Self::over(StreamOwned::new(
            session,
            Client::connect(address).0.into_inner(),
        ))
    }
}
