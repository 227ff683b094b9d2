//! Pebble, and a name server that sends it to this machine. Both listen on loopback alone.

use std::fs::{self, File};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use reactor_tests::http3::{Dialer, run};
use reactor_tests::{Authority, Background, Client, Setup, free_port, until};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};

pub struct Pebble {
    /// Where it looks for the answers to challenges.
    pub http_port: u16,
    pub tls_port: u16,
    /// What its certificates lead to.
    pub root_file: PathBuf,
    /// What signed the certificate of its own API.
    pub authority: Authority,
    pub port: u16,
    dir: tempfile::TempDir,
    _processes: [Background; 2],
}

impl Pebble {
    /// It refuses half of all nonces, and has each order proved afresh.
    pub fn start(mut settings: Value) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let authority = Authority::new(dir.path());
        let identity = authority.localhost();
        let [
            port,
            management,
            names,
            names_management,
            http_port,
            tls_port,
        ] = [(); 6].map(|()| free_port());
        let local = |port| format!("127.0.0.1:{port}");
        settings["listenAddress"] = local(port).into();
        settings["managementListenAddress"] = local(management).into();
        (settings["certificate"], settings["privateKey"]) =
            (json!(identity.cert_file), json!(identity.key_file));
        (settings["httpPort"], settings["tlsPort"]) = (http_port.into(), tls_port.into());
        fs::write(
            dir.path().join("pebble.json"),
            json!({"pebble": settings}).to_string(),
        )
        .unwrap();
        let log = File::create(dir.path().join("log")).unwrap();
        let command = |program| {
            let mut command = Command::new(program);
            command
                .current_dir(&dir)
                .stdout(log.try_clone().unwrap())
                .stderr(log.try_clone().unwrap());
            command
        };
        let processes = [
            Background::start(
                command("pebble-challtestsrv")
                    .args([
                        "-http01=",
                        "-https01=",
                        "-tlsalpn01=",
                        "-defaultIPv6=",
                        "-defaultIPv4=127.0.0.1",
                    ])
                    .args([
                        "-dns01",
                        &local(names),
                        "-management",
                        &local(names_management),
                    ]),
            ),
            Background::start(
                command("pebble")
                    .args(["-config", "pebble.json", "-dnsserver", &local(names)])
                    .envs([
                        ("PEBBLE_VA_NOSLEEP", "1"),
                        ("PEBBLE_WFE_NONCEREJECT", "50"),
                        ("PEBBLE_AUTHZREUSE", "0"),
                    ]),
            ),
        ];
        until("Pebble listens", || {
            [port, management, names]
                .iter()
                .all(|&it| TcpStream::connect(local(it)).is_ok())
        });
        let root = Client::connect_tls(
            local(management).parse().unwrap(),
            "localhost",
            authority.client_config(&[]),
        )
        .get("/roots/0");
        let root_file = dir.path().join("root.pem");
        fs::write(&root_file, root.body).unwrap();
        Self {
            http_port,
            tls_port,
            root_file,
            authority,
            port,
            dir,
            _processes: processes,
        }
    }

    /// What takes a config's listeners and `acme` section to this authority.
    pub fn overrides(&self) -> Value {
        json!({
            "bind_host": "127.0.0.1",
            "bind_port": self.http_port,
            "listeners": [{"address": format!("127.0.0.1:{}", self.tls_port), "tls": true}],
            "acme": {"directory": format!("https://127.0.0.1:{}/dir", self.port), "ca_file": self.authority.ca_file},
        })
    }

    /// A server that orders for `domains`.
    pub fn site(&self, domains: &[&str]) -> Setup {
        let config = json!({"acme": {"domains": domains, "accept_terms": true}, "metrics": {"enabled": true}});
        Setup::runner().config(config).config(self.overrides())
    }

    fn trusting_client(&self) -> rustls::ClientConfig {
        let mut roots = rustls::RootCertStore::empty();
        roots
            .add(CertificateDer::from_pem_file(&self.root_file).unwrap())
            .unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions();
        builder
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth()
    }

    /// The certificate with which the server answers a request, if it is trusted for `name`.
    pub fn served(&self, name: &str) -> std::io::Result<CertificateDer<'static>> {
        let config = self.trusting_client();
        let mut client =
            Client::connect_tls(([127, 0, 0, 1], self.tls_port).into(), name, config.into());
        std::io::Write::write_all(client.stream(), b"GET /health HTTP/1.1\r\nHost: a\r\n\r\n")?;
        assert_eq!(client.try_reply()?.status, 200);
        Ok(client.stream().conn.peer_certificates().unwrap()[0].clone())
    }

    /// The same on HTTP/3, where it must be.
    pub fn served_by_quic(&self, name: &'static str) -> CertificateDer<'static> {
        let mut tls = self.trusting_client();
        tls.alpn_protocols = vec![b"h3".into()];
        let dialer = Dialer {
            address: ([127, 0, 0, 1], self.tls_port).into(),
            name,
            tls: tls.into(),
            transport: Arc::default(),
        };
        run(async {
            let client = dialer.connect().await;
            assert_eq!(client.get("/health").await.status, 200);
            let chain = client
                .quic
                .peer_identity()
                .unwrap()
                .downcast::<Vec<CertificateDer>>();
            client.close().await;
            chain.unwrap().remove(0)
        })
    }

    #[track_caller]
    pub fn wait_for(&self, name: &str) -> CertificateDer<'static> {
        until(&format!("{name} has a certificate"), || {
            self.served(name).is_ok()
        });
        self.served(name).unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap()
    }

    pub fn issued(&self) -> usize {
        self.log().matches("Issued certificate serial").count()
    }
}
