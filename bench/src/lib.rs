//! What the peers and generators agree on.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rustls::crypto::{SupportedKxGroup, aws_lc_rs};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

/// As long as the body of our /health.
pub const BODY: &str = r#"{"status":"ok","pid":12345,"uptime_seconds":1}"#;

/// What a browser sends with a navigation, one `name: value` a line.
const BROWSER: &str = include_str!("../browser-headers.txt");

/// The names and values of a browser's request headers.
pub fn browser_headers() -> impl Iterator<Item = (&'static str, &'static str)> {
    BROWSER.lines().filter_map(|line| line.split_once(": "))
}

/// Benchmarks use loopback only.
pub fn loopback(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

/// The address of a peer, whose first argument is its port.
pub fn address_from_args() -> SocketAddr {
    let port = std::env::args().nth(1).and_then(|port| port.parse().ok());
    loopback(port.expect("the first argument is a port"))
}

/// A client that offers `groups`, trusts `ca.pem` in the current folder, and never resumes.
pub fn tls_client(groups: &[&'static dyn SupportedKxGroup]) -> io::Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    let authority = CertificateDer::from_pem_file("ca.pem").map_err(io::Error::other)?;
    roots.add(authority).map_err(io::Error::other)?;
    let mut provider = aws_lc_rs::default_provider();
    provider.kx_groups = groups.to_vec();
    let builder = ClientConfig::builder_with_provider(provider.into());
    let builder = builder
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?;
    let mut config = builder.with_root_certificates(roots).with_no_client_auth();
    config.resumption = rustls::client::Resumption::disabled();
    Ok(Arc::new(config))
}
