//! Gives an application its database.

mod commands;
mod scaffold;
mod sessions;

use std::cell::RefCell;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use reactor_control::{Application, Arguments};
use reactor_server::{Error, JobContext, Request, Result};

pub use self::sessions::DatabaseStore;
use crate::settings::{Settings, VARIABLES};
use crate::{Database, Migrations, Pool, Seeders};

/// Adds a database, with its migrations and seeders, to `Application`.
pub trait WithDatabase {
    /// Gives handlers, jobs and commands the database that the config's `database` section and
    /// `DATABASE_URL` describe. With neither, it is the SQLite file `database/app.sqlite3`.
    /// It adds the commands `migrate` and `seed`.
    #[must_use]
    fn database(self) -> Self;

    /// The migrations for `migrate`, as from [`migrations!`](crate::migrations).
    #[must_use]
    fn migrations(self, migrations: Migrations) -> Self;

    /// The seeders for `seed`, as from [`seeders!`](crate::seeders).
    #[must_use]
    fn seeders(self, seeders: Seeders) -> Self;
}

impl WithDatabase for Application {
    fn database(self) -> Self {
        // A test kit finds the migrations here, and by them that there is a database.
        let migrations = self.attached::<Migrations>().cloned().unwrap_or_default();
        commands::all()
            .into_iter()
            .fold(self.attach(migrations), Self::command)
            .section::<Settings>("database", &VARIABLES)
            .map_routes(|router| Ok(router.state(application_pool()?.database())))
    }

    fn migrations(mut self, migrations: Migrations) -> Self {
        self = self.attach(migrations.clone());
        registered().migrations = migrations.clone();
        if !migrations.is_at_start {
            return self;
        }
        self.before_start(move || {
            let pool = application_pool()?;
            reactor_server::block_on(async move || migrations.up(&pool.database()).await)??;
            Ok(())
        })
    }

    fn seeders(self, seeders: Seeders) -> Self {
        registered().seeders = seeders.clone();
        self.attach(seeders)
    }
}

#[derive(Default)]
struct Registered {
    migrations: Migrations,
    seeders: Seeders,
}

fn registered() -> MutexGuard<'static, Registered> {
    static REGISTERED: LazyLock<Mutex<Registered>> = LazyLock::new(Mutex::default);
    REGISTERED.lock().unwrap_or_else(PoisonError::into_inner)
}

thread_local! {
    static STAND_IN: RefCell<Option<Pool>> = const { RefCell::new(None) };
}

impl Pool {
    /// For a test: from now on this is the application's database on the calling thread.
    pub fn stand_in(&self) {
        STAND_IN.set(Some(self.clone()));
    }
}

fn application_pool() -> Result<Pool> {
    if let Some(pool) = STAND_IN.with_borrow(Clone::clone) {
        return Ok(pool);
    }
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
