//! A process's connections to one database.

mod lease;
mod local;
mod metrics;
mod plan;
mod seats;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

pub(crate) use self::lease::{Lease, Sink};
pub(crate) use self::local::Local;
pub(crate) use self::plan::{MAX_PARAMETERS, Plan};
use self::seats::Seats;
use crate::Database;
use crate::driver::postgres::Types;
use crate::driver::sqlite::Threads;
use crate::error::Result;
use crate::settings::{Dialect, Server, Settings, Target};

/// A process's connections to one database, within one limit for all its workers.
///
/// ```no_run
/// use reactor_data::{Pool, Settings};
/// use reactor_server::{Router, Server, config::Config};
///
/// let pool = Pool::new(&Settings::from_url("postgres://ada@localhost/shop"))?;
/// let server = Server::start(Config::default(), move |_| Router::new().state(pool.database()))?;
/// # Ok::<(), reactor_server::Error>(())
/// ```
///
/// [`Application::database`](crate::WithDatabase::database) makes one for you. Make your own for an
/// embedded server, a test, or a second database.
#[derive(Clone)]
pub struct Pool(Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) settings: Settings,
    pub(crate) dialect: Dialect,
    pub(crate) types: Arc<Types>,
    backend: Backend,
    seats: Arc<Seats>,
    /// The database's name, for metrics.
    name: String,
}

enum Backend {
    Sqlite(Threads),
    Server(Arc<Server>),
}

impl Pool {
    /// Checks the settings. Nothing is connected or created before the first query.
    pub fn new(settings: &Settings) -> Result<Self> {
        let target = settings.target(&reactor_control::start_dir());
        let (dialect, name, backend) = match target.map_err(|error| error.context("database"))? {
            Target::Sqlite(path) => {
                let name = path
                    .as_deref()
                    .and_then(Path::file_name)
                    .unwrap_or("memory".as_ref());
                (
                    Dialect::Sqlite,
                    name.to_string_lossy().into(),
                    Backend::Sqlite(Threads::new(path, settings)),
                )
            }
            Target::Server(server) => (
                server.dialect,
                server.database.clone(),
                Backend::Server(server.into()),
            ),
        };
        let shared = Arc::new(Shared {
            settings: settings.clone(),
            dialect,
            types: Arc::default(),
            backend,
            seats: Seats::new(settings),
            name,
        });
        metrics::add(&shared);
        Ok(Self(shared))
    }

    /// A handle for this thread, which must be a worker or be in `block_on`. Call this once on each,
    /// and clone the handle.
    pub fn database(&self) -> Database {
        Database::new(Local::new(self.0.clone()))
    }
}

impl Shared {
    pub(crate) fn server(&self) -> Option<&Server> {
        match &self.backend {
            Backend::Server(server) => Some(server),
            Backend::Sqlite(_) => None,
        }
    }

    pub(crate) fn file(&self) -> Option<&Path> {
        match &self.backend {
            Backend::Sqlite(threads) => threads.path(),
            Backend::Server(_) => None,
        }
    }

    /// For a server: a pool of two further connections to it, which is not in the metrics.
    pub(crate) fn twin(&self) -> Option<Pool> {
        let Backend::Server(server) = &self.backend else {
            return None;
        };
        let settings = Settings {
            pool_min: 0,
            pool_max: 2,
            slow_query_ms: 0,
            ..self.settings.clone()
        };
        Some(Pool(Arc::new(Self {
            seats: Seats::new(&settings),
            settings,
            dialect: self.dialect,
            types: Arc::default(),
            backend: Backend::Server(server.clone()),
            name: self.name.clone(),
        })))
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut pool = f.debug_struct("Pool");
        pool.field("dialect", &self.0.dialect)
            .field("name", &self.0.name)
            .finish_non_exhaustive()
    }
}
