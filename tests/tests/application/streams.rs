//! The `net` module against servers of the standard library and rustls.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use futures_util::{AsyncBufReadExt, AsyncReadExt};
use reactor_server::block_on;
use reactor_server::net::{Stream, Tls};
use reactor_tests::{Authority, Identity, noise};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::WebPkiClientVerifier;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

fn serve(talk: impl FnOnce(TcpStream) -> io::Result<()> + Send + 'static) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || talk(listener.accept()?.0));
    port
}

#[test]
fn tcp_and_unix_streams_carry_bytes_both_ways() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("socket");
    let listener = std::os::unix::net::UnixListener::bind(&path).unwrap();
    fn mirror(mut socket: impl Read + Write) -> io::Result<()> {
        let mut all = Vec::new();
        socket.read_to_end(&mut all)?;
        socket.write_all(&all)
    }
    thread::spawn(move || mirror(listener.accept()?.0));
    let port = serve(mirror);
    let talk = async move || {
        for mut stream in [
            Stream::connect("localhost", port).await?,
            Stream::connect_unix(path).await?,
        ] {
            let (data, mut line, mut rest) = (noise(1, 5 << 20), String::new(), Vec::new());
            stream.send(b"first\n");
            stream.write_all(&data).await?;
            stream.shutdown().await?;
            stream.read_line(&mut line).await?;
            stream.read_to_end(&mut rest).await?;
            assert!(line == "first\n" && rest == data && !stream.is_tls());
            assert_eq!(
                stream.fill().await.unwrap_err().kind(),
                ErrorKind::UnexpectedEof
            );
        }
        Stream::connect("127.0.0.1", reactor_tests::free_port())
            .await
            .map(drop)
    };
    assert_eq!(
        block_on(talk).unwrap().unwrap_err().kind(),
        ErrorKind::ConnectionRefused
    );
}

/// Says `greeting`, starts TLS, and says what it has learnt of the client.
fn starts_tls(
    identity: &Identity,
    clients: &Authority,
    greeting: &'static str,
    says_goodbye: bool,
) -> u16 {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let verifier =
        WebPkiClientVerifier::builder_with_provider(Arc::new(clients.roots()), provider.clone())
            .allow_unauthenticated();
    let key = PrivateKeyDer::from_pem_file(&identity.key_file).unwrap();
    let builder = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier.build().unwrap());
    let mut config = builder
        .with_single_cert(vec![identity.der.clone()], key)
        .unwrap();
    config.alpn_protocols = vec![b"postgresql".into()];
    serve(move |mut socket| {
        socket.write_all(greeting.as_bytes())?;
        let mut tls = StreamOwned::new(ServerConnection::new(Arc::new(config)).unwrap(), socket);
        tls.read_exact(&mut [0])?;
        let seen = (
            tls.conn.peer_certificates().is_some(),
            tls.conn.alpn_protocol().is_some(),
        );
        write!(tls, "{seen:?}")?;
        if says_goodbye {
            tls.conn.send_close_notify();
        }
        tls.flush()
    })
}

fn upgrade(port: u16, name: &'static str, tls: Tls, certificate: &Identity) -> String {
    let der = certificate.der.to_vec();
    let talk = async move || -> io::Result<String> {
        let mut stream = Stream::connect("127.0.0.1", port).await?;
        stream.fill().await?;
        stream.consume(1);
        let (mut stream, mut text) = (stream.start_tls(name, &tls).await?, String::new());
        assert_eq!(stream.peer_certificate(), Some(&der[..]));
        stream.send(b"?");
        stream.read_to_string(&mut text).await?;
        Ok(text)
    };
    block_on(talk)
        .unwrap()
        .unwrap_or_else(|error| error.to_string())
}

#[test]
fn tls_starts_in_mid_stream_and_checks_what_it_is_asked_to() {
    let dir = tempfile::tempdir().unwrap();
    let (authority, stranger) = (Authority::new(dir.path()), Authority::new(dir.path()));
    let (server, client) = (authority.localhost(), authority.issue(&["client"], |_| {}));
    let trusting = |authority: &Authority| Tls::new().ca_file(&authority.ca_file).unwrap();
    let known = trusting(&authority)
        .identity(&client.cert_file, &client.key_file)
        .unwrap();
    for (name, tls, expected) in [
        ("localhost", trusting(&authority), "(false, false)"),
        ("localhost", known.alpn("postgresql"), "(true, true)"),
        ("other.test", trusting(&authority), "not valid for name"),
        (
            "other.test",
            trusting(&authority).danger_accept_any_name(),
            "(false, false)",
        ),
        ("localhost", trusting(&stranger), "invalid peer certificate"),
        (
            "other.test",
            trusting(&stranger).danger_accept_any_name(),
            "invalid peer certificate",
        ),
        (
            "other.test",
            Tls::new().danger_accept_any_certificate(),
            "(false, false)",
        ),
    ] {
        let outcome = upgrade(
            starts_tls(&server, &authority, "S", true),
            name,
            tls,
            &server,
        );
        assert!(outcome.contains(expected), "{name}: {outcome}");
    }
    for (greeting, says_goodbye, expected) in [
        ("Sinjected", true, "unencrypted"),
        ("S", false, "close_notify"),
    ] {
        let port = starts_tls(&server, &authority, greeting, says_goodbye);
        let outcome = upgrade(port, "localhost", trusting(&authority), &server);
        assert!(outcome.contains(expected), "{outcome}");
    }
}
