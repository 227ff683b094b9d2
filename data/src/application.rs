//! Gives an application its database.

use std::sync::{Mutex, PoisonError};

use reactor_control::{Application, Arguments};
use reactor_server::{Error, JobContext, Request, Result};

use crate::settings::{Settings, VARIABLES};
use crate::{Database, Pool};

/// Adds [`database`](Self::database) to `Application`.
pub trait WithDatabase {
    /// Gives handlers, jobs and commands the database that the config's `database` section and
    /// `DATABASE_URL` describe. With neither, it is the SQLite file `database/app.sqlite3`.
    #[must_use]
    fn database(self) -> Self;
}

impl WithDatabase for Application {
    fn database(self) -> Self {
        self.section::<Settings>("database", &VARIABLES)
            .map_routes(|router| Ok(router.state(application_pool()?.database())))
    }
}

fn application_pool() -> Result<Pool> {
    static POOL: Mutex<Option<Pool>> = Mutex::new(None);
    match &mut *POOL.lock().unwrap_or_else(PoisonError::into_inner) {
        Some(pool) => Ok(pool.clone()),
        none => Ok(none
            .insert(Pool::new(&*reactor_control::settings()?)?)
            .clone()),
    }
}

/// Adds [`database`](Self::database) to a `Request`, a job's context and a command's arguments.
pub trait HasDatabase {
    /// The application's database, or the [`Database`] that is the router's state. It connects when
    /// a query first needs it.
    fn database(&self) -> impl Future<Output = Result<Database>>;
}

fn unregistered(_: Error) -> Error {
    Error::internal(
        "there is no database; call Application::database, or give the router one as state",
    )
}

impl HasDatabase for Request {
    #[inline]
    async fn database(&self) -> Result<Database> {
        Ok(Database::clone(&*self.state().map_err(unregistered)?))
    }
}

impl HasDatabase for JobContext {
    async fn database(&self) -> Result<Database> {
        Ok(Database::clone(&*self.state().map_err(unregistered)?))
    }
}

/// In a command that was made with `Command::new_async`.
impl HasDatabase for Arguments {
    async fn database(&self) -> Result<Database> {
        Ok(application_pool()?.database())
    }
}
