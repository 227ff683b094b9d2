//! The server's side of TLS 1.3 in memory, under each of rustls's two providers. It reads
//! `ca.pem`, `cert.pem` and `key.pem`, and prints a table of the best times in microseconds.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use reactor_bench::tls_client;
use rustls::crypto::{CryptoProvider, aws_lc_rs, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const ROUNDS: usize = 1000;

#[expect(deprecated, reason = "ring is here to be compared")]
fn main() -> Result<()> {
    let servers = [
        server_config(aws_lc_rs::default_provider())?,
        server_config(ring::default_provider())?,
    ];
    let x25519 = tls_client(&[aws_lc_rs::kx_group::X25519])?;
    let p384 = tls_client(&[aws_lc_rs::kx_group::SECP384R1])?;
    let mut best = [[Duration::MAX; 4]; 2];
    // In turns, so that a slow spell of the machine hits both.
    for _ in 0..ROUNDS {
        for (server, best) in servers.iter().zip(&mut best) {
            let (mut session, small_curve) = handshake(server, &x25519)?;
            let (_, large_curve) = handshake(server, &p384)?;
            let times = [
                small_curve,
                large_curve,
                send(&mut session, &[0; 150])?,
                send(&mut session, &[0; 16384])?,
            ];
            *best = std::array::from_fn(|index| best[index].min(times[index]));
        }
    }
    println!("Provider\tHandshake, X25519\tHandshake, P-384\tSending 150 B\tSending 16 KiB");
    for (name, best) in ["aws-lc-rs", "ring"].into_iter().zip(best) {
        let [a, b, c, d] = best.map(|time| time.as_secs_f64() * 1e6);
        println!("{name}\t{a:.0} µs\t{b:.0} µs\t{c:.2} µs\t{d:.2} µs");
    }
    Ok(())
}

fn send(session: &mut Connection, data: &[u8]) -> Result<Duration> {
    let (start, mut wire) = (Instant::now(), Vec::new());
    for _ in 0..100 {
        wire.clear();
        session.writer().write_all(data)?;
        session.write_tls(&mut wire)?;
    }
    Ok(start.elapsed() / 100)
}

/// Returns the server's session, and the time that it spent.
fn handshake(
    server: &Arc<ServerConfig>,
    client: &Arc<ClientConfig>,
) -> Result<(Connection, Duration)> {
    let mut client = ClientConnection::new(client.clone(), "localhost".try_into()?)?.into();
    let mut server = Connection::from(ServerConnection::new(server.clone())?);
    let mut spent = Duration::ZERO;
    while server.is_handshaking() {
        spent += deliver(&mut client, &mut server)?;
        deliver(&mut server, &mut client)?;
    }
    Ok((server, spent))
}

/// Returns the time that the receiver spent.
fn deliver(from: &mut Connection, to: &mut Connection) -> Result<Duration> {
    let mut wire = Vec::new();
    from.write_tls(&mut wire)?;
    let (start, mut rest) = (Instant::now(), &wire[..]);
    while !rest.is_empty() {
        to.read_tls(&mut rest)?;
        to.process_new_packets()?;
    }
    Ok(start.elapsed())
}

fn server_config(provider: CryptoProvider) -> Result<Arc<ServerConfig>> {
    let chain = vec![CertificateDer::from_pem_file("cert.pem")?];
    let builder = ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?;
    let key = PrivateKeyDer::from_pem_file("key.pem")?;
    Ok(builder
        .with_no_client_auth()
        .with_single_cert(chain, key)?
        .into())
}
