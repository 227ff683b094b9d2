//! The one connection that a transaction and its savepoints take turns on.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures_util::lock::Mutex;
use reactor_server::{spawn, timeout};

use crate::driver::{Batch, Statement};
use crate::error::{Error, Result};
use crate::pool::{Lease, Sink};

struct Session {
    lease: Mutex<Option<Lease>>,
    /// The depth of the transaction: 0, or 1 on a connection that is pinned without one.
    first: u32,
    /// That of the innermost scope that is open.
    depth: Cell<u32>,
    /// PostgreSQL refuses all after an error, and the others may have rolled back and would go on
    /// without a transaction. So on all of them, nothing more runs until its scope is undone.
    failure: RefCell<Option<Error>>,
    /// The savepoint to go back to, before anything else is run.
    undo: Cell<Option<u32>>,
}

/// A pinned connection, a transaction, or a savepoint in that.
pub(super) struct Scope {
    session: Rc<Session>,
    depth: u32,
    is_open: Cell<bool>,
}

/// Ends its scope, and undoes that unless it was kept.
pub(super) struct Guard {
    pub(super) scope: Rc<Scope>,
    is_kept: bool,
}

impl Guard {
    /// `lease` has begun a transaction.
    pub(super) fn transaction(lease: Lease) -> Self {
        Self::outermost(lease, 0)
    }

    pub(super) fn bare(lease: Lease) -> Self {
        Self::outermost(lease, 1)
    }

    fn outermost(lease: Lease, first: u32) -> Self {
        let session = Session {
            first,
            lease: Mutex::new(Some(lease)),
            depth: Cell::new(0),
            failure: RefCell::default(),
            undo: Cell::new(None),
        };
        Self::new(Rc::new(session), 0)
    }

    pub(super) async fn savepoint(outer: &Scope, limit: Duration) -> Result<Self> {
        Self::within(
            outer,
            &format!("SAVEPOINT reactor_{}", outer.depth + 1),
            limit,
        )
        .await
    }

    pub(super) async fn within(outer: &Scope, opening: &str, limit: Duration) -> Result<Self> {
        outer
            .run(Statement::script(opening), Sink::Discard, limit)
            .await?;
        Ok(Self::new(outer.session.clone(), outer.depth + 1))
    }

    fn new(session: Rc<Session>, depth: u32) -> Self {
        session.depth.set(depth);
        let is_open = Cell::new(true);
        Self {
            scope: Rc::new(Scope {
                session,
                depth,
                is_open,
            }),
            is_kept: false,
        }
    }

    pub(super) async fn commit(&mut self, limit: Duration) -> Result<()> {
        let text = match self.scope.depth {
            depth if depth == self.scope.session.first => "COMMIT".into(),
            depth => format!("RELEASE SAVEPOINT reactor_{depth}"),
        };
        self.scope
            .run(Statement::script(&text), Sink::Discard, limit)
            .await?;
        self.is_kept = true;
        Ok(())
    }

    /// Dropping it does the same in the background. This waits, so that the locks are free before
    /// the caller goes on.
    pub(super) async fn roll_back(self, limit: Duration) {
        let (session, depth) = (self.scope.session.clone(), self.scope.depth);
        let mut lease = (depth == 0)
            .then(|| session.lease.try_lock()?.take())
            .flatten();
        drop(self);
        if let Some(lease) = &mut lease {
            _ = lease.read(Sink::Discard, limit).await;
            _ = run(lease, Statement::script("ROLLBACK"), Sink::Discard, limit).await;
        } else if let Some(Some(lease)) = session.lease.try_lock().as_deref_mut() {
            session.catch_up(lease, limit).await;
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let Scope {
            session,
            depth,
            is_open,
        } = &*self.scope;
        is_open.set(false);
        if let Some(outer) = depth.checked_sub(1) {
            session.depth.set(session.depth.get().min(outer));
            if !self.is_kept {
                session
                    .undo
                    .set(Some(session.undo.get().map_or(*depth, |it| it.min(*depth))));
            }
        } else if session
            .lease
            .try_lock()
            .map(|mut lease| lease.take())
            .is_none()
        {
            // A stream has outlived the transaction.
            let session = session.clone();
            spawn(async move { drop(session.lease.lock().await.take()) });
        }
    }
}

impl Scope {
    /// Whether it is outside any transaction.
    pub(super) fn is_bare(&self) -> bool {
        self.depth < self.session.first
    }

    pub(super) async fn run(
        &self,
        statement: Statement,
        sink: Sink<'_>,
        limit: Duration,
    ) -> Result<Batch> {
        let session = &self.session;
        let busy = "the transaction's connection stayed busy; finish or drop a stream before its next statement";
        let mut lease = timeout(limit, session.lease.lock())
            .await
            .map_err(|_| Error::misuse(busy))?;
        let Some(lease) = lease.as_mut().filter(|_| self.is_open.get()) else {
            return Err(Error::misuse("the transaction has ended"));
        };
        if session.depth.get() != self.depth {
            return Err(Error::misuse(
                "a nested transaction is open; use the handle that its closure is given",
            ));
        }
        session.catch_up(lease, limit).await;
        if self.is_bare() {
            self.forgive();
        } else if let Some(failure) = session.failure.borrow().clone() {
            return Err(failure.context("an earlier statement of the transaction failed"));
        }
        let result = run(lease, statement, sink, limit).await;
        if let (Err(error), false) = (&result, self.is_bare()) {
            session.failure.replace(Some(error.clone()));
        }
        result
    }

    /// For an error that is known to have undone no more than its own statement.
    pub(super) fn forgive(&self) {
        self.session.failure.take();
    }
}

impl Session {
    /// Finishes what futures that were dropped have left.
    async fn catch_up(&self, lease: &mut Lease, limit: Duration) {
        if let Err(error) = lease.read(Sink::Discard, limit).await {
            self.failure.borrow_mut().get_or_insert(error);
        }
        if let Some(depth) = self.undo.get() {
            let undo = match depth == self.first {
                true => "ROLLBACK".into(),
                false => format!(
                    "ROLLBACK TO SAVEPOINT reactor_{depth}; RELEASE SAVEPOINT reactor_{depth}"
                ),
            };
            let started = lease.start(Statement::script(&undo), false).await;
            // If this future is dropped now, the next catch-up reads how it went.
            let (_, failure) = (self.undo.take(), self.failure.take());
            let outcome = async { started.and(lease.read(Sink::Discard, limit).await) };
            if let Err(error) = outcome.await {
                self.failure.replace(failure.or(Some(error)));
            }
        }
    }
}

async fn run(
    lease: &mut Lease,
    statement: Statement,
    sink: Sink<'_>,
    limit: Duration,
) -> Result<Batch> {
    lease.start(statement, false).await?;
    lease.read(sink, limit).await
}
