//! Which database to use, and within what limits.

#[cfg(test)]
mod tests;
mod url;

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use reactor_control::Secret;
use reactor_server::net::Tls;
use schemars::JsonSchema;
use serde::Deserialize;

use self::url::Parts;
pub(crate) use self::url::dialect;
use crate::error::{Error, Result};

const DEFAULT_FILE: &str = "database/app.sqlite3";

/// Each variable, and the key that it sets.
pub(crate) const VARIABLES: [(&str, &str); 13] = [
    ("DATABASE_URL", "url"),
    ("DB_CONNECTION", "connection"),
    ("DB_HOST", "host"),
    ("DB_PORT", "port"),
    ("DB_NAME", "name"),
    ("DB_USER", "user"),
    ("DB_PASS", "password"),
    ("DB_POOL_MIN", "pool_min"),
    ("DB_POOL_MAX", "pool_max"),
    ("DB_TIMEOUT", "timeout_sec"),
    ("DB_STATEMENTS", "statements"),
    ("DB_SSLMODE", "sslmode"),
    ("DB_SSLCAFILE", "ssl_ca_file"),
];

/// A kind of database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dialect {
    /// SQLite, which is built in.
    Sqlite,
    /// PostgreSQL.
    Postgres,
    /// MySQL or MariaDB.
    MySql,
}

/// The database, and the limits on its use. What the URL says wins over the keys for its parts.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Settings {
    /// postgres://, mysql:// or sqlite:PATH.
    pub url: Option<Secret>,
    /// Without a URL: sqlite, postgres or mysql.
    pub connection: Option<String>,
    /// The server's name or address, or the path of its Unix socket.
    pub host: Option<String>,
    /// The server's port.
    pub port: Option<u16>,
    /// The database's name, or for SQLite its file.
    pub name: Option<String>,
    /// The user.
    pub user: Option<String>,
    /// The user's password.
    pub password: Option<Secret>,
    /// disable, allow, prefer, require, verify-ca or verify-full.
    pub sslmode: Option<String>,
    /// The certificates that the server's must lead to, in PEM.
    pub ssl_ca_file: Option<PathBuf>,
    /// The connections that stay open when they are idle.
    pub pool_min: usize,
    /// The most connections in the whole process.
    #[schemars(range(min = 1))]
    pub pool_max: usize,
    /// Seconds to wait for a free connection, and again to open one.
    #[schemars(range(min = 1))]
    pub timeout_sec: u32,
    /// Seconds that a statement may take; 0 is no limit.
    pub statement_timeout_sec: u32,
    /// The prepared statements that each connection keeps; 0 suits PgBouncer.
    pub statements: usize,
    /// The most queries that wait for a connection.
    pub max_waiting: usize,
    /// The most bytes in a result that is not streamed.
    #[schemars(range(min = 1))]
    pub max_result_bytes: usize,
    /// Milliseconds from which a query is logged as slow; 0 is off.
    pub slow_query_ms: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            url: None,
            connection: None,
            host: None,
            port: None,
            name: None,
            user: None,
            password: None,
            sslmode: None,
            ssl_ca_file: None,
            pool_min: 0,
            pool_max: 20,
            timeout_sec: 5,
            statement_timeout_sec: 30,
            statements: 256,
            max_waiting: 20_000,
            max_result_bytes: 64 << 20,
            slow_query_ms: 1000,
        }
    }
}

/// What settings come to.
pub(crate) enum Target {
    /// A file, or with none, memory.
    Sqlite(Option<PathBuf>),
    Server(Box<Server>),
}

pub(crate) struct Server {
    pub(crate) dialect: Dialect,
    pub(crate) place: Place,
    pub(crate) user: String,
    pub(crate) password: Secret,
    pub(crate) database: String,
    /// Whether the server may decline, and how to check it.
    pub(crate) tls: Option<(Demand, Tls)>,
    pub(crate) channel_binding: Option<Demand>,
    /// Further start-up parameters for PostgreSQL.
    pub(crate) parameters: Vec<(String, String)>,
    pub(crate) statements: usize,
    pub(crate) max_result_bytes: usize,
    pub(crate) timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Demand {
    Preferred,
    Required,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Place {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl Settings {
    /// The defaults, with this URL.
    pub fn from_url(url: impl Into<String>) -> Self {
        Self {
            url: Some(url.into().into()),
            ..Self::default()
        }
    }

    pub(crate) fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_sec.into())
    }

    /// Relative paths are taken from `base`. It reads the files of certificates.
    pub(crate) fn target(&self, base: &Path) -> Result<Target> {
        if self.pool_max == 0 || self.pool_min > self.pool_max {
            return Err(Error::settings(
                "pool_max must be at least 1, and no less than pool_min",
            ));
        }
        let mut parts = match &self.url {
            Some(url) => url::parse(url.expose())
                .map_err(|why| Error::settings(format_args!("the URL {why}")))?,
            None => Parts::default(),
        };
        let dialect = match (parts.dialect, &self.connection) {
            (Some(dialect), _) => dialect,
            (None, Some(name)) => url::dialect(name)
                .ok_or_else(|| Error::settings("connection must be sqlite, postgres or mysql"))?,
            // Falling back to a file would look like a database that has lost its data.
            (None, None) if self.host.is_some() || self.user.is_some() || self.port.is_some() => {
                return Err(Error::settings(
                    "a host, port or user needs connection (DB_CONNECTION) too: postgres or mysql",
                ));
            }
            (None, None) => Dialect::Sqlite,
        };
        let name = parts.take(&["dbname"]).or_else(|| self.name.clone());
        if dialect != Dialect::Sqlite {
            return Ok(Target::Server(Box::new(
                self.server(dialect, name, parts, base)?,
            )));
        }
        let is_memory = parts.take(&["mode"]).is_some_and(|it| it == "memory")
            || name.as_deref() == Some(":memory:");
        parts.warn_of_rest();
        Ok(Target::Sqlite((!is_memory).then(|| {
            base.join(name.as_deref().unwrap_or(DEFAULT_FILE))
        })))
    }

    fn server(
        &self,
        dialect: Dialect,
        name: Option<String>,
        mut parts: Parts,
        base: &Path,
    ) -> Result<Server> {
        let is_postgres = dialect == Dialect::Postgres;
        let host = parts
            .take(&["host", "socket", "unix_socket"])
            .or_else(|| self.host.clone());
        let host = host.unwrap_or_else(|| "localhost".into());
        let port = match parts.take(&["port"]) {
            Some(port) => port.parse().map_err(|_| Error::settings(url::BAD_PORT))?,
            None => self.port.unwrap_or(if is_postgres { 5432 } else { 3306 }),
        };
        let place = match host.starts_with('/') {
            false => Place::Tcp(host.trim_matches(['[', ']']).into(), port),
            true if is_postgres && !host.contains("/.s.PGSQL.") => {
                Place::Unix(format!("{host}/.s.PGSQL.{port}").into())
            }
            true => Place::Unix(host.into()),
        };
        let user = parts
            .take(&["user"])
            .or_else(|| self.user.clone())
            .or_else(|| std::env::var("USER").ok());
        let user = user
            .ok_or_else(|| Error::settings("no user is named, in the URL or as user (DB_USER)"))?;
        let password = parts
            .take(&["password"])
            .map(Secret::from)
            .or_else(|| self.password.clone());
        let tls = self.tls(&mut parts, base)?;
        let channel_binding = match parts.take(&["channel_binding"]).as_deref() {
            Some("disable") => None,
            Some("prefer") | None => Some(Demand::Preferred),
            Some("require") if is_postgres => Some(Demand::Required),
            Some(_) => {
                return Err(Error::settings(
                    "channel_binding must be disable, prefer or, for PostgreSQL, require",
                ));
            }
        };
        let is_pooled = parts.take(&["pgbouncer"]).is_some_and(|it| it != "false");
        let mut parameters = Vec::new();
        for (ours, theirs) in [
            ("application_name", "application_name"),
            ("options", "options"),
            ("schema", "search_path"),
        ] {
            let value = parts
                .take(&[ours])
                .filter(|it| ours != "schema" || it != "public");
            parameters.extend(value.map(|value| (theirs.into(), value)));
        }
        let timeout = parts
            .take(&["connect_timeout"])
            .and_then(|it| it.parse().ok())
            .filter(|it| *it > 0);
        if let Some(name) = parts
            .names()
            .find(|it| it.starts_with("ssl") || it.starts_with("require"))
        {
            return Err(Error::settings(format_args!(
                "the URL's parameter {name} is not supported, and may be a protection"
            )));
        }
        parts.warn_of_rest();
        Ok(Server {
            dialect,
            // As with libpq, a Unix socket needs no TLS.
            tls: tls.filter(|_| matches!(place, Place::Tcp(..))),
            place,
            database: name.unwrap_or_else(|| {
                if is_postgres {
                    user.clone()
                } else {
                    String::new()
                }
            }),
            user,
            password: password.unwrap_or_default(),
            channel_binding,
            parameters,
            statements: if is_pooled { 0 } else { self.statements },
            max_result_bytes: self.max_result_bytes,
            timeout: timeout.map_or(self.timeout(), |it: u32| Duration::from_secs(it.into())),
        })
    }

    fn tls(&self, parts: &mut Parts, base: &Path) -> Result<Option<(Demand, Tls)>> {
        let mode = parts
            .take(&["ssl", "sslaccept", "ssl-mode", "ssl_mode", "sslmode"])
            .or_else(|| self.sslmode.clone());
        let roots = parts
            .take(&["sslrootcert", "ssl-ca", "sslca"])
            .map(PathBuf::from);
        let roots = roots.or_else(|| self.ssl_ca_file.clone());
        let is_system = roots.as_deref() == Some(Path::new("system"));
        let mut tls = Tls::new();
        if let Some(file) = roots.as_ref().filter(|_| !is_system) {
            tls = tls.ca_file(base.join(file)).map_err(Error::settings)?;
        }
        match (
            parts.take(&["sslcert", "ssl-cert"]),
            parts.take(&["sslkey", "ssl-key"]),
        ) {
            (Some(cert), Some(key)) => {
                tls = tls
                    .identity(base.join(cert), base.join(key))
                    .map_err(Error::settings)?
            }
            (None, None) => {}
            _ => return Err(Error::settings("sslcert and sslkey must come together")),
        }
        // Someone who names a CA expects it to be checked.
        let default = if roots.is_some() {
            "verify-full"
        } else {
            "prefer"
        };
        let mode = mode
            .as_deref()
            .unwrap_or(default)
            .to_ascii_lowercase()
            .replace('_', "-");
        Ok(match (&*mode, roots.is_some()) {
            ("disable" | "disabled" | "false", _) => None,
            ("allow" | "prefer" | "preferred", _) if !is_system => {
                Some((Demand::Preferred, tls.danger_accept_any_certificate()))
            }
            ("require" | "required" | "no-verify", false) => {
                Some((Demand::Required, tls.danger_accept_any_certificate()))
            }
            ("require" | "required" | "verify-ca", true) if !is_system => {
                Some((Demand::Required, tls.danger_accept_any_name()))
            }
            ("verify-ca", false) => {
                return Err(Error::settings(
                    "sslmode verify-ca needs a CA file; verify-full can use the system's roots",
                ));
            }
            ("verify-full" | "verify-identity" | "strict" | "true" | "require", _) => {
                Some((Demand::Required, tls))
            }
            _ => {
                let modes = "disable, allow, prefer, require, verify-ca or verify-full";
                return Err(Error::settings(format_args!(
                    "sslmode must be {modes}; with the system's roots, verify-full"
                )));
            }
        })
    }
}

/// Where it is, with no credentials.
impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.dialect == Dialect::Postgres {
            "PostgreSQL"
        } else {
            "MySQL"
        };
        match &self.place {
            Place::Tcp(host, port) if host.contains(':') => write!(f, "{kind} at [{host}]:{port}"),
            Place::Tcp(host, port) => write!(f, "{kind} at {host}:{port}"),
            Place::Unix(path) => write!(f, "{kind} at {}", path.display()),
        }
    }
}
