//! What happens before a connection: certificates, address validation and limits.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use quinn::{ConnectionError, TransportErrorCode};
use reactor_tests::http3::{Dialer, run};
use reactor_tests::{Authority, Setup, noise};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use serde_json::json;

use super::{Site, pause, until, with_site};

/// The first datagram of a client that then falls silent, as one with a forged address does.
async fn first_datagram(dialer: &Dialer) -> Vec<u8> {
    let (trap, mut datagram) = (
        tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap(),
        vec![0; 2000],
    );
    let _attempt = Dialer {
        address: trap.local_addr().unwrap(),
        ..dialer.clone()
    }
    .begin();
    let len = trap.recv(&mut datagram).await.unwrap();
    datagram.truncate(len);
    datagram
}

/// With a key share that lets the whole hello fit one datagram.
fn brief(site: &Site) -> Dialer {
    let mut provider = rustls::crypto::aws_lc_rs::default_provider();
    provider.kx_groups = vec![rustls::crypto::aws_lc_rs::kx_group::X25519];
    let builder = rustls::ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions();
    let mut tls = builder
        .unwrap()
        .with_root_certificates(site.authority.roots())
        .with_no_client_auth();
    tls.alpn_protocols = vec![b"h3".into()];
    Dialer {
        tls: Arc::new(tls),
        ..site.dialer.clone()
    }
}

fn socket_for(site: &Site) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(site.dialer.address).unwrap();
    socket
        .set_read_timeout(Some(reactor_tests::PATIENCE))
        .unwrap();
    socket
}

#[test]
fn an_unproved_address_gets_at_most_three_times_what_it_sent() {
    let site = Site::start(json!({"tls": {"handshake_timeout_sec": 2}}));
    let names = Vec::from_iter((0..300).map(|n| format!("host-{n}.of-a-large-site.example")));
    let names =
        Vec::from_iter(std::iter::once("localhost").chain(names.iter().map(String::as_str)));
    let large = site.authority.issue(&names, |_| {});
    site.replace_certificate(&large);
    run(async {
        let (socket, mut datagram) = (socket_for(&site), first_datagram(&brief(&site)).await);
        // Not a multiple of what the server sends at a time.
        datagram.extend([0; 50]);
        socket.send(&datagram).unwrap();
        until("the handshake is given up", || {
            site.refusals("handshake_timeout") == 1
        })
        .await;
        socket.set_nonblocking(true).unwrap();
        let received: usize = std::iter::from_fn(|| socket.recv(&mut [0; 2000]).ok()).sum();
        assert!(
            (2 * datagram.len()..=3 * datagram.len()).contains(&received),
            "{received}"
        );
        assert_eq!(
            brief(&site).connect().await.get("/hello").await.text(),
            "hello"
        );
    });
}

#[test]
fn forged_handshakes_bring_on_retry_and_take_no_place_from_real_clients() {
    let config = json!({"http3": {"retry_threshold": 5}, "max_connections": 4, "tls": {"handshake_timeout_sec": 100}});
    with_site(config, async |site| {
        let socket = socket_for(site);
        for _ in 0..25 {
            socket.send(&first_datagram(&brief(site)).await).unwrap();
        }
        until("the rest are asked for proof", || {
            site.metric("quic_retries_total") == 20
        })
        .await;
        assert_eq!(
            site.dialer.connect().await.get("/hello").await.text(),
            "hello"
        );
        assert!(site.metric("quic_retries_total") > 20);
    });
}

#[test]
fn noise_gets_no_answer_and_an_unknown_version_is_told_ours() {
    with_site(json!({}), async |site| {
        let (socket, initial) = (socket_for(site), first_datagram(&site.dialer).await);
        let mut rng = fastrand::Rng::with_seed(1);
        for seed in 0..300 {
            let mut damaged = initial.clone();
            damaged[rng.usize(100..initial.len())] ^= 1;
            socket.send(&noise(seed, rng.usize(..1100))).unwrap();
            socket
                .send(&damaged[..rng.choice([initial.len(), 600]).unwrap()])
                .unwrap();
            if seed % 20 == 0 {
                site.get("/hello");
            }
        }
        assert_eq!(
            site.dialer.connect().await.get("/hello").await.text(),
            "hello"
        );
        let (mut foreign, mut answer) = (initial.clone(), [0; 2000]);
        foreign[1..5].copy_from_slice(b"\x1a\x2a\x3a\x4a");
        socket.send(&foreign).unwrap();
        let len = socket.recv(&mut answer).unwrap();
        assert_eq!(
            (&answer[1..5], &answer[len - 4..len]),
            (&[0; 4][..], &[0, 0, 0, 1][..])
        );
        assert!(!site.log().contains("quinn"));
    });
}

#[test]
fn max_connections_and_a_pause_hold_for_quic_too() {
    let site = Site::start(json!({"max_connections": 2}));
    run(async {
        let first = site.dialer.connect().await;
        first.get("/hello").await;
        site.order(&["pause"]);
        let dialer = site.dialer.clone();
        let waiting = tokio::spawn(async move { dialer.connect().await });
        pause(300).await;
        assert!(first.get("/hello").await.status == 200 && !waiting.is_finished());
        site.order(&["resume"]);
        let second = waiting.await.unwrap();
        second.get("/hello").await;
        let refusal = site.dialer.try_connect().await.err().unwrap();
        assert!(
            matches!(refusal, ConnectionError::ConnectionClosed(it) if it.error_code == TransportErrorCode::CONNECTION_REFUSED)
        );
    });
}

#[test]
fn a_resumed_session_cannot_send_early_data_and_h3_must_be_offered() {
    with_site(json!({}), async |site| {
        let mut dialer = site.dialer.clone();
        Arc::make_mut(&mut dialer.tls).enable_early_data = true;
        dialer.connect().await.get("/hello").await;
        let connecting = dialer.begin().1.into_0rtt().map(drop).unwrap_err();
        connecting.await.unwrap();
        for protocols in [&["h2"][..], &[]] {
            dialer.tls = site.authority.client_config(protocols);
            assert!(dialer.try_connect().await.is_err());
        }
    });
}

#[test]
fn client_certificates_are_required_as_over_tcp() {
    let setup = Setup::new("fixture_http");
    let clients = Authority::new(setup.dir());
    let site = Site::of(
        setup,
        json!({"tls": {"client_auth": "required", "client_ca_file": clients.ca_file}}),
    );
    let identity = clients.issue(&["ann"], |_| {});
    let builder = site.authority.client_builder(&[&rustls::version::TLS13]);
    let mut tls = builder
        .with_client_auth_cert(
            vec![identity.der],
            PrivateKeyDer::from_pem_file(identity.key_file).unwrap(),
        )
        .unwrap();
    tls.alpn_protocols = vec![b"h3".into()];
    run(async {
        let known = Dialer {
            tls: Arc::new(tls),
            ..site.dialer.clone()
        }
        .connect()
        .await;
        assert!(known.get("/describe").await.text().contains("CN=ann"));
        // A client's side of the handshake ends before the server has judged it.
        if let Ok(stranger) = site.dialer.try_connect().await {
            tokio::time::timeout(Duration::from_secs(20), stranger.quic.closed())
                .await
                .unwrap();
        }
        assert_eq!(site.metric("quic_handshakes_total{result=\"failed\"}"), 1);
    });
}
