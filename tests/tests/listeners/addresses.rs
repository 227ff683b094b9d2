//! IPv4, IPv6 and Unix sockets, each with or without TLS.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::{UnixListener, UnixStream};

use reactor_tests::{Authority, Client, Setup, on_both_backends};
use serde_json::json;

use crate::{connect_unix, fixture, seen};

fn on_socket_file() -> Setup {
    fixture(json!({"listeners": [{"address": "unix:app.sock", "mode": "0640"}]}))
}

#[test]
fn each_listener_has_its_own_address_and_tls() {
    on_both_backends(|backend| {
        // Containers often have no IPv6.
        let ip = match TcpListener::bind("[::1]:0") {
            Ok(_) => "[::1]",
            Err(_) => "127.0.0.1",
        };
        let setup = fixture(json!({"listeners": [
            {"address": format!("{ip}:0")},
            {"address": "127.0.0.1:0", "tls": true},
            {"address": "unix:secure.sock", "tls": true},
        ]}));
        let authority = Authority::new(setup.dir());
        let setup = setup.config(authority.localhost().config());
        let setup = setup.config(json!({"tls": {"enabled": false}}));
        let server = setup.backend(backend).start();
        let tls = authority.client_config(&[]);

        assert_eq!(seen(&mut server.connect(), &[]), "127.0.0.1 http");
        let expected = format!("{} http", ip.trim_matches(['[', ']']));
        assert_eq!(
            seen(&mut Client::connect(server.addresses[1]), &[]),
            expected
        );
        let mut secure = Client::connect_tls(server.addresses[2], "localhost", tls.clone());
        assert_eq!(seen(&mut secure, &[]), "127.0.0.1 https");

        let session = rustls::ClientConnection::new(tls, "localhost".try_into().unwrap()).unwrap();
        let socket = connect_unix(&server.dir().join("secure.sock"))
            .0
            .into_inner();
        let mut secure = Client::over(rustls::StreamOwned::new(session, socket));
        assert_eq!(seen(&mut secure, &[]), "none https");
    });
}

#[test]
fn a_dead_socket_file_is_replaced_gets_its_mode_and_is_removed_at_the_end() {
    on_both_backends(|backend| {
        let setup = on_socket_file().backend(backend);
        let path = setup.dir().join("app.sock");
        // Bound but not listening, so that it refuses even while a forked child still holds it.
        let dead =
            socket2::Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM, None).unwrap();
        dead.bind(&socket2::SockAddr::unix(&path).unwrap()).unwrap();
        drop(dead);
        let mut server = setup.start();
        assert_eq!(
            fs::metadata(&path).unwrap().permissions().mode() & 0o777,
            0o640
        );
        assert_eq!(seen(&mut connect_unix(&path), &[]), "none http");
        server.terminate();
        assert!(server.wait().success());
        assert!(!path.exists());
    });
}

#[test]
fn nothing_else_at_the_path_is_touched() {
    let dir = tempfile::tempdir().unwrap();
    let at = |name| dir.path().join(name);
    let _live = UnixListener::bind(at("live")).unwrap();
    drop(UnixListener::bind(at("dead")).unwrap());
    fs::write(at("file"), "precious").unwrap();
    symlink(at("dead"), at("link")).unwrap();
    for (name, cause) in [
        ("live", "in use"),
        ("file", "not a socket"),
        ("link", "not a socket"),
        ("absent/socket", "No such file"),
    ] {
        let address = format!("unix:{}", at(name).display());
        let output = fixture(json!({"listeners": [{"address": address}]})).fails();
        assert!(
            output.contains(&address) && output.contains(cause),
            "{output}"
        );
    }
    UnixStream::connect(at("live")).unwrap();
    assert_eq!(fs::read(at("file")).unwrap(), b"precious");
    assert!(at("link").is_symlink());
}

#[test]
fn a_port_that_another_server_holds_fails_the_start_and_leaves_no_socket_file() {
    let (first, dir) = (fixture(json!({})).start(), tempfile::tempdir().unwrap());
    let path = dir.path().join("app.sock");
    let listeners = json!([
        {"address": format!("unix:{}", path.display())},
        {"address": first.address()},
    ]);
    let output = fixture(json!({"listeners": listeners})).fails();
    assert!(
        output.contains("listeners[1].address") && output.contains("in use"),
        "{output}"
    );
    assert!(!path.exists());
}
