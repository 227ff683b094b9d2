//! The server under test, and connections to it.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::OnceLock;

use reactor_server::LocalServer;
use reactor_server::net::{Stream, Tls};

use crate::options::Transport;

/// The port that a client seems to have, where it has none.
const CLIENT_PORT: u16 = 50_000;

pub(crate) struct Target {
    pub(crate) server: RefCell<LocalServer>,
    pub(crate) transport: Transport,
    /// Without the PROXY protocol, and with it.
    listeners: [Cell<Option<SocketAddr>>; 2],
}

impl Target {
    pub(crate) fn new(server: LocalServer, transport: Transport) -> Self {
        Self {
            server: server.into(),
            transport,
            listeners: Default::default(),
        }
    }

    pub(crate) fn address(&self, proxy_protocol: bool) -> io::Result<SocketAddr> {
        let known = &self.listeners[usize::from(proxy_protocol)];
        let listen = || {
            self.server
                .borrow()
                .listen(self.transport.is_tls(), proxy_protocol)
        };
        let address = known.get().map_or_else(listen, Ok)?;
        known.set(Some(address));
        Ok(address)
    }

    /// On a real port, a chosen address travels by the PROXY protocol.
    pub(super) async fn connect(&self, client: Option<IpAddr>) -> io::Result<Stream> {
        if self.transport == Transport::InProcess {
            let client = client.unwrap_or(Ipv4Addr::LOCALHOST.into());
            return self.server.borrow().connect((client, CLIENT_PORT).into());
        }
        let port = self.address(client.is_some())?.port();
        let mut stream = Stream::connect("127.0.0.1", port).await?;
        if let Some(client) = client {
            let (family, server): (_, IpAddr) = match client {
                IpAddr::V4(_) => (4, Ipv4Addr::LOCALHOST.into()),
                IpAddr::V6(_) => (6, Ipv6Addr::LOCALHOST.into()),
            };
            stream.send(
                format!("PROXY TCP{family} {client} {server} {CLIENT_PORT} {port}\r\n").as_bytes(),
            );
        }
        if !self.transport.is_tls() {
            return Ok(stream);
        }
        let protocol = if self.transport.is_http2() {
            "h2"
        } else {
            "http/1.1"
        };
        stream
            .start_tls("localhost", &certificate()?.trust.clone().alpn(protocol))
            .await
    }
}

/// Self-signed, for `localhost` and 127.0.0.1.
pub(crate) struct Certificate {
    pub(crate) cert_file: PathBuf,
    pub(crate) key_file: PathBuf,
    trust: Tls,
}

pub(crate) fn certificate() -> io::Result<&'static Certificate> {
    static MADE: OnceLock<io::Result<Certificate>> = OnceLock::new();
    let make = || {
        let names = ["localhost", "127.0.0.1"].map(String::from);
        let made = rcgen::generate_simple_self_signed(names).map_err(io::Error::other)?;
        let folder = crate::scratch::folder()?.keep();
        let (cert_file, key_file) = (folder.join("cert.pem"), folder.join("key.pem"));
        std::fs::write(&cert_file, made.cert.pem())?;
        std::fs::write(&key_file, made.signing_key.serialize_pem())?;
        let trust = Tls::new().ca_file(&cert_file).map_err(io::Error::other)?;
        Ok(Certificate {
            cert_file,
            key_file,
            trust,
        })
    };
    MADE.get_or_init(make)
        .as_ref()
        .map_err(|why| io::Error::other(format!("cannot make a certificate: {why}")))
}
