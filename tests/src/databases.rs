//! Scratch database servers on loopback, each in a folder of its own.

use std::cell::Cell;
use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::{Authority, free_port, output_of, until};

/// The servers refuse to run as root.
const NOBODY: u32 = 65_534;
/// It needs escaping in a URL.
const PASSWORD: &str = "s3cret/p@ss é";
const ESCAPED_PASSWORD: &str = "s3cret%2Fp%40ss%20%C3%A9";

/// A kind of server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Engine {
    /// PostgreSQL, with SCRAM and TLS.
    Postgres,
    /// PgBouncer's transaction pooling, in front of that.
    PgBouncer,
    /// MariaDB, with TLS.
    MariaDb,
}

/// A running server with the user `app`. It is stopped on drop.
pub struct DatabaseServer {
    engine: Engine,
    child: Option<Child>,
    behind: Option<Box<DatabaseServer>>,
    created: Cell<u32>,
    /// Where it listens.
    pub port: u16,
    /// The authority of its certificate for `localhost`.
    pub ca_file: PathBuf,
    dir: TempDir,
}

/// Debian keeps PostgreSQL's programs out of the path.
fn postgres_program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let installed = versions
        .map(|it| it.path().join("bin").join(name))
        .filter(|it| it.exists());
    installed.max().unwrap_or_else(|| name.into())
}

impl DatabaseServer {
    /// Sets one up, and waits until it serves.
    pub fn start(engine: Engine) -> Self {
        let dir = TempDir::new().unwrap();
        let authority = Authority::new(dir.path());
        let identity = authority.localhost();
        let mut server = Self {
            engine,
            child: None,
            behind: (engine == Engine::PgBouncer).then(|| Box::new(Self::start(Engine::Postgres))),
            created: Cell::new(0),
            port: free_port(),
            ca_file: authority.ca_file,
            dir,
        };
        server.write("cert.pem", fs::read(identity.cert_file).unwrap());
        server.write("key.pem", fs::read(identity.key_file).unwrap());
        server.install();
        server.resume();
        if engine == Engine::MariaDb {
            server.ask(
                "",
                &format!("CREATE USER app IDENTIFIED BY '{PASSWORD}'; GRANT ALL ON *.* TO app"),
            );
        }
        server
    }

    /// Its folder, which has its Unix socket.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.dir().join(name);
        fs::write(&path, content).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        if rustix::process::geteuid().is_root() {
            for path in [&path, self.dir()] {
                chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
            }
        }
    }

    fn command(&self, program: impl AsRef<Path>, arguments: &str) -> Command {
        let mut command = Command::new(program.as_ref());
        command.current_dir(self.dir()).args(
            arguments
                .replace("DIR", self.dir().to_str().unwrap())
                .split(' '),
        );
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    fn install(&self) {
        match (&self.behind, self.engine) {
            (Some(behind), _) => {
                self.write("users", format!("\"app\" \"{PASSWORD}\"\n"));
                let (own, theirs) = (self.port, behind.port);
                self.write("pgbouncer.ini", format!(
                    "[databases]\n* = host=127.0.0.1 port={theirs}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
                     listen_port = {own}\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users\n\
                     pool_mode = transaction\ndefault_pool_size = 5\nserver_round_robin = 1\n\
                     server_idle_timeout = 2\n"
                ));
            }
            (_, Engine::MariaDb) => {
                let arguments = "--no-defaults --datadir=DIR/data --skip-test-db --auth-root-authentication-method=normal";
                output_of(&mut self.command("mariadb-install-db", arguments));
            }
            _ => {
                self.write("password", PASSWORD);
                let arguments =
                    "-N -D data -U app --pwfile password -A scram-sha-256 -E UTF8 --locale C.UTF-8";
                output_of(&mut self.command(postgres_program("initdb"), arguments));
            }
        }
    }

    /// Starts it again after [`stop`](Self::stop), and waits until it serves.
    pub fn resume(&mut self) {
        let port = self.port;
        let (mut command, ready) = match self.engine {
            Engine::Postgres => {
                let arguments = format!(
                    "-D data -h 127.0.0.1 -p {port} -k DIR -F -l -c ssl_cert_file=DIR/cert.pem \
                     -c ssl_key_file=DIR/key.pem -c deadlock_timeout=100ms -c timezone=Asia/Tokyo"
                );
                (
                    self.command(postgres_program("postgres"), &arguments),
                    "ready to accept connections",
                )
            }
            Engine::PgBouncer => (
                self.command("/usr/sbin/pgbouncer", "pgbouncer.ini"),
                "process up",
            ),
            Engine::MariaDb => {
                let arguments = format!(
                    "--no-defaults --datadir=DIR/data --bind-address=127.0.0.1 --port={port} --socket=DIR/socket \
                     --ssl-cert=DIR/cert.pem --ssl-key=DIR/key.pem --character-set-server=utf8mb4 \
                     --innodb-flush-log-at-trx-commit=2 --max-allowed-packet=64M --default-time-zone=+09:00"
                );
                (
                    self.command("/usr/sbin/mariadbd", &arguments),
                    "ready for connections",
                )
            }
        };
        let log = File::create(self.dir().join("log")).unwrap();
        let child = command.stdout(log.try_clone().unwrap()).stderr(log).spawn();
        self.child = Some(child.unwrap_or_else(|error| panic!("{:?}: {error}", self.engine)));
        until("the database serves", || {
            assert_eq!(
                self.child.as_mut().unwrap().try_wait().unwrap(),
                None,
                "{}",
                self.log()
            );
            self.log().contains(ready)
        });
    }

    /// Shuts it down, without waiting for its clients.
    pub fn stop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let signal = if self.engine == Engine::Postgres {
                Signal::INT
            } else {
                Signal::TERM
            };
            _ = kill_process(Pid::from_child(&child), signal);
            child.wait().unwrap();
        }
    }

    /// All that it has printed since it was last started.
    pub fn log(&self) -> String {
        fs::read_to_string(self.dir().join("log")).unwrap_or_default()
    }

    /// The URL of a database on it.
    pub fn url(&self, database: &str) -> String {
        let scheme = if self.engine == Engine::MariaDb {
            "mysql"
        } else {
            "postgres"
        };
        let query = if self.engine == Engine::PgBouncer {
            "?pgbouncer=true"
        } else {
            ""
        };
        format!(
            "{scheme}://app:{ESCAPED_PASSWORD}@localhost:{}/{database}{query}",
            self.port
        )
    }

    /// The URL of a new, empty database.
    pub fn fresh_url(&self) -> String {
        let name = format!("test{}", self.created.replace(self.created.get() + 1));
        self.ask("", &format!("CREATE DATABASE {name}"));
        self.url(&name)
    }

    /// The server's own command-line client, set to print rows with tabs between their values.
    pub fn client(&self, database: &str) -> Command {
        let mut command;
        if let Some(behind) = &self.behind {
            return behind.client(database);
        } else if self.engine == Engine::MariaDb {
            command = Command::new("mariadb");
            command.args([
                "--no-defaults",
                "-uroot",
                "-BNr",
                "--default-character-set=utf8mb4",
                "-S",
            ]);
            command
                .arg(self.dir().join("socket"))
                .args(Some(database).filter(|it| !it.is_empty()));
        } else {
            command = Command::new("psql");
            command
                .args(["-XAtq", "-F\t", "-vON_ERROR_STOP=1"])
                .env("PGCLIENTENCODING", "UTF8");
            command.arg(self.url(if database.is_empty() {
                "postgres"
            } else {
                database
            }));
        }
        command
    }

    /// What that client prints for `statement`.
    pub fn ask(&self, database: &str, statement: &str) -> String {
        let flag = if self.engine == Engine::MariaDb {
            "-e"
        } else {
            "-c"
        };
        output_of(self.client(database).args([flag, statement]))
    }
}

impl Drop for DatabaseServer {
    fn drop(&mut self) {
        self.stop();
    }
}
