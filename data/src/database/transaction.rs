//! Transactions, savepoints and retries.

use std::time::Duration;

use super::Database;
use super::session::Guard;
use crate::driver::Statement;
use crate::error::{Error, ErrorKind, Result};
use crate::pool::Sink;
use crate::settings::Dialect;

/// The longest pause before a second attempt. It doubles with each further one, up to 64 times.
const FIRST_PAUSE: Duration = Duration::from_millis(10);

/// How much a transaction sees of others. SQLite is always serialisable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// Each statement sees what was committed before it. PostgreSQL's default.
    ReadCommitted,
    /// All statements see one snapshot. MySQL's default.
    RepeatableRead,
    /// The result is as if transactions had run one at a time. One may have to be retried.
    Serializable,
}

/// A transaction with options, from [`Database::transaction`].
#[derive(Debug)]
#[must_use = "nothing happens until it is run"]
pub struct Transaction<'d> {
    db: &'d Database,
    isolation: Option<Isolation>,
    is_read_only: bool,
    retries: u32,
}

impl Database {
    /// Runs `work` in a transaction, which is committed if it succeeds.
    ///
    /// ```no_run
    /// # use reactor_data::prelude::*;
    /// # async fn example(db: Database) -> reactor_server::Result<()> {
    /// db.transact(async |db| {
    ///     update("accounts").set("cents", col("cents") - 500).filter(col("id").eq(1)).execute(db).await?;
    ///     update("accounts").set("cents", col("cents") + 500).filter(col("id").eq(2)).execute(db).await?;
    ///     Ok(())
    /// })
    /// .await?;
    /// # Ok(()) }
    /// ```
    ///
    /// An error, a panic or a dropped future rolls it back. On a transaction's own handle this makes
    /// a savepoint. A statement that fails dooms its transaction on every database, so put one whose
    /// failure is expected in a savepoint. [`Error::within`] finds a query's error in the result.
    pub async fn transact<T>(
        &self,
        work: impl AsyncFnOnce(&Self) -> reactor_server::Result<T>,
    ) -> reactor_server::Result<T> {
        self.transaction().attempt(work).await
    }

    /// As [`transact`](Self::transact), with options.
    pub fn transaction(&self) -> Transaction<'_> {
        Transaction {
            db: self,
            isolation: None,
            is_read_only: false,
            retries: 0,
        }
    }

    /// For the crate's own work, whose errors are all queries'.
    pub(crate) async fn atomically<T>(
        &self,
        work: impl AsyncFnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        self.transaction().attempt(work).await
    }

    pub(crate) fn forgive(&self) {
        self.scope.iter().for_each(|scope| scope.forgive());
    }
}

impl Transaction<'_> {
    /// Sets the isolation level, in place of the server's default.
    pub fn isolation(mut self, level: Isolation) -> Self {
        self.isolation = Some(level);
        self
    }

    /// Refuses writes. On SQLite, such a transaction does not wait for the writer.
    pub fn read_only(mut self) -> Self {
        self.is_read_only = true;
        self
    }

    /// Runs the work up to this many more times, if it ends in a serialisation failure or a deadlock.
    /// It must then do nothing outside the database that cannot be done twice.
    pub fn retries(mut self, count: u32) -> Self {
        self.retries = count;
        self
    }

    /// Runs `work`, as [`Database::transact`] does.
    pub async fn run<T>(
        self,
        mut work: impl AsyncFnMut(&Database) -> reactor_server::Result<T>,
    ) -> reactor_server::Result<T> {
        let is_conflict =
            |error: &_| Error::within(error).is_some_and(|it| it.kind() == ErrorKind::Conflict);
        let mut retried = 0;
        loop {
            match self.attempt(&mut work).await {
                Err(error) if retried < self.retries && is_conflict(&error) => {}
                result => return result,
            }
            reactor_server::sleep((FIRST_PAUSE * (1 << retried.min(6))).mul_f64(fastrand::f64()))
                .await;
            retried += 1;
        }
    }

    pub(crate) async fn attempt<T, E: From<Error>>(
        &self,
        work: impl AsyncFnOnce(&Database) -> Result<T, E>,
    ) -> Result<T, E> {
        let (mut guard, limit) = (Box::pin(self.begin()).await?, self.db.limit);
        let inner = Database {
            scope: Some(guard.scope.clone()),
            ..self.db.clone()
        };
        let result = match work(&inner).await {
            Ok(value) => Box::pin(guard.commit(limit))
                .await
                .map(|()| value)
                .map_err(E::from),
            failed => failed,
        };
        if result.is_err() {
            Box::pin(guard.roll_back(limit)).await;
        }
        result
    }

    async fn begin(&self) -> Result<Guard> {
        let Database {
            local,
            scope,
            limit,
            ..
        } = self.db;
        match scope {
            Some(outer) if outer.is_bare() => {
                return Guard::within(outer, &self.opening(), *limit).await;
            }
            Some(_) if self.isolation.is_some() || self.is_read_only || self.retries > 0 => {
                return Err(Error::misuse(
                    "only the outermost transaction can have options",
                ));
            }
            Some(outer) => return Guard::savepoint(outer, *limit).await,
            None => {}
        }
        let mut is_first = true;
        loop {
            let mut lease = local
                .lease(Statement::script(&self.opening()), self.is_read_only, false)
                .await?;
            match lease.read(Sink::Discard, *limit).await {
                // The connection had just died, and nothing has been done on it.
                Err(error)
                    if error.kind() == ErrorKind::Unavailable && std::mem::take(&mut is_first) => {}
                result => return result.map(|_| Guard::transaction(lease)),
            }
        }
    }

    fn opening(&self) -> String {
        let level = self.isolation.map(|level| match level {
            Isolation::ReadCommitted => " ISOLATION LEVEL READ COMMITTED",
            Isolation::RepeatableRead => " ISOLATION LEVEL REPEATABLE READ",
            Isolation::Serializable => " ISOLATION LEVEL SERIALIZABLE",
        });
        let access = if self.is_read_only { " READ ONLY" } else { "" };
        match (self.db.dialect(), level) {
            (Dialect::Sqlite, _) if self.is_read_only => "BEGIN".into(),
            // A transaction that begins as a reader may be refused the lock later, with no wait.
            (Dialect::Sqlite, _) => "BEGIN IMMEDIATE".into(),
            (Dialect::MySql, Some(level)) => {
                format!("SET TRANSACTION{level}; START TRANSACTION{access}")
            }
            (_, level) => format!("START TRANSACTION{}{access}", level.unwrap_or_default()),
        }
    }
}
