//! Clients that move, wildcard addresses, and systemd's sockets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use reactor_tests::http3::run;
use reactor_tests::{Setup, free_port, program};
use serde_json::json;
use socket2::{Domain, Socket, Type};

use super::lifecycle::{begin_uploads, finish_uploads};
use super::{Site, with_site};

#[test]
fn a_connection_stays_on_its_worker_and_keeps_its_proved_address_when_the_client_moves() {
    with_site(
        json!({"worker_threads": 4, "allow": ["127.0.0.1"]}),
        async |site| {
            let uploads = begin_uploads(site).await;
            for last in 2..5 {
                for (client, _) in &uploads {
                    client
                        .endpoint
                        .rebind(UdpSocket::bind((Ipv4Addr::new(127, 0, 0, last), 0)).unwrap())
                        .unwrap();
                    client.quic.force_key_update();
                    assert_eq!(client.get("/hello").await.status, 200);
                }
            }
            finish_uploads(uploads).await;
            assert_eq!(site.metric("quic_handshakes_total{result=\"ok\"}"), 12);
        },
    );
}

/// quinn's client ignores an answer from another address than it asked.
#[test]
fn a_wildcard_answers_from_the_address_that_was_asked() {
    with_site(
        json!({"listeners": [{"address": "0.0.0.0:0", "tls": true}]}),
        async |site| {
            let mut dialer = site.dialer.clone();
            for last in 1..4 {
                dialer.address.set_ip([127, 0, 0, last].into());
                assert_eq!(
                    dialer.connect().await.get("/whole/100000").await.body.len(),
                    100_000
                );
            }
        },
    );
}

#[test]
fn a_udp_port_that_is_taken_stops_the_start() {
    let first = Site::start(json!({}));
    let port = free_port();
    let _taken = UdpSocket::bind(("127.0.0.1", port)).unwrap();
    let setup = Setup::runner().config(super::settings(&first.authority));
    let output = setup
        .config(json!({"listeners": [{"address": format!("127.0.0.1:{port}"), "tls": true}]}))
        .fails();
    assert!(
        output.contains(&format!("cannot listen on UDP 127.0.0.1:{port}")),
        "{output}"
    );
}

/// The fixture, started as systemd would with these sockets.
fn activated(sockets: Vec<OwnedFd>) -> Setup {
    let setup = Setup::new("fixture_http2");
    let mut shell = Command::new("sh");
    let script = format!(
        r#"LISTEN_PID=$$ LISTEN_FDS={} exec "$0" start -c server.json -P server.pid"#,
        sockets.len()
    );
    shell
        .current_dir(setup.dir())
        .args(["-c", &script])
        .arg(program("fixture_http2"));
    let sockets = Vec::from_iter(
        sockets
            .iter()
            .map(|it| rustix::io::fcntl_dupfd_cloexec(it, 100).unwrap()),
    );
    // SAFETY: the closure only makes system calls.
    unsafe {
        shell.pre_exec(move || {
            (3..)
                .zip(&sockets)
                .for_each(|(place, it)| _ = libc::dup2(it.as_raw_fd(), place));
            Ok(())
        });
    }
    setup.command(|command| *command = shell)
}

#[test]
fn systemds_sockets_serve_every_worker_through_an_upgrade() {
    let (any, second): (IpAddr, IpAddr) = match UdpSocket::bind("[::1]:0") {
        Ok(_) => (Ipv6Addr::UNSPECIFIED.into(), Ipv6Addr::LOCALHOST.into()),
        Err(_) => (Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::LOCALHOST.into()),
    };
    for has_datagrams in [true, false] {
        // What `ListenStream=PORT` and `ListenDatagram=PORT` give.
        let address = SocketAddr::from((any, free_port()));
        let [stream, datagrams] = [Type::STREAM, Type::DGRAM].map(|kind| {
            let socket = Socket::new(Domain::for_address(address), kind, None).unwrap();
            if address.is_ipv6() {
                socket.set_only_v6(false).unwrap();
            }
            socket.bind(&address.into()).unwrap();
            socket
        });
        stream.listen(100).unwrap();
        let mut sockets = vec![
            TcpListener::bind("127.0.0.1:0").unwrap().into(),
            stream.into(),
            datagrams.into(),
        ];
        sockets.truncate(2 + usize::from(has_datagrams));
        let config = json!({"worker_threads": 3, "listeners": [{"address": address, "tls": true}]});
        let mut site = Site::of(activated(sockets), config);
        run(async {
            site.dialer.address.set_ip([127, 0, 0, 2].into());
            let old = begin_uploads(&site).await;
            site.upgrade();
            site.dialer.address = SocketAddr::new(second, address.port());
            finish_uploads(begin_uploads(&site).await).await;
            finish_uploads(old).await;
        });
    }
}
