//! What migrations and seeders need of a handle: one connection, and a sight of each statement.

use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;

use super::Database;
use super::session::Guard;
use crate::driver::{Batch, Statement};
use crate::error::Result;
use crate::pool::Sink;
use crate::settings::Server;

/// Takes the place of the connection for each statement of a handle.
pub(crate) trait Watcher {
    /// `db` is the same handle, unwatched.
    fn run<'a>(
        &'a self,
        db: &'a Database,
        statement: Statement,
        sink: Sink<'a>,
    ) -> LocalBoxFuture<'a, Result<Batch>>;
}

impl Database {
    pub(crate) fn watched_by(&self, watcher: Rc<dyn Watcher>) -> Self {
        Self {
            watcher: Some(watcher),
            ..self.clone()
        }
    }

    pub(super) fn unwatched(&self) -> Self {
        Self {
            watcher: None,
            ..self.clone()
        }
    }

    pub(crate) fn server(&self) -> Option<&Server> {
        self.local.shared.server()
    }

    pub(crate) fn file(&self) -> Option<&Path> {
        self.local.shared.file()
    }

    /// A handle with no time limit. On a server it has a pool of its own, so that its locks and
    /// settings end with it, and never reach a request.
    pub(crate) fn apart(&self) -> Result<Self> {
        if self.scope.is_some() {
            return Err(crate::Error::misuse(
                "migrations and seeders cannot be run inside a transaction",
            ));
        }
        let own = self.local.shared.twin().map(|pool| pool.database());
        Ok(own.as_ref().unwrap_or(self).with_timeout(Duration::ZERO))
    }

    /// Runs `work` on one connection, outside any transaction.
    pub(crate) async fn pinned<T>(&self, work: impl AsyncFnOnce(&Self) -> Result<T>) -> Result<T> {
        let mut lease = self
            .local
            .lease(Statement::script("SELECT 1"), false, false)
            .await?;
        lease.read(Sink::Discard, self.limit).await?;
        let guard = Guard::bare(lease);
        Box::pin(work(&Self {
            scope: Some(guard.scope.clone()),
            ..self.clone()
        }))
        .await
    }

    /// Whether a pinned connection has been left in a transaction, even one that has failed.
    pub(crate) async fn is_in_transaction(&self) -> Result<bool> {
        match self
            .alone(Statement::script("SELECT 1"), None, Sink::Discard)
            .await
        {
            Err(error) if error.code() == Some("25P02") => Ok(true),
            other => Ok(other?.is_in_transaction),
        }
    }
}
