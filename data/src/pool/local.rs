//! One worker's part of a pool.

use std::cell::{Cell, OnceCell, RefCell};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futures_channel::oneshot;
use futures_util::StreamExt;
use futures_util::future::{Either, select};
use reactor_server::clock::hold;
use reactor_server::{Task, hold_drain, sleep, spawn, timeout};

use super::lease::{Lease, Owned};
use super::plan::Plans;
use super::seats::{Grant, Member, Permit, Waiter};
use super::{Backend, Shared};
use crate::driver::postgres::Pipeline;
use crate::driver::remote::{self, Order, Session};
use crate::driver::{Connection, Statement};
use crate::error::{Error, ErrorKind, Result};
use crate::settings::{Dialect, Server};

/// A connection that has been idle this long is tried before it is used. A firewall may have
/// forgotten it, and a write that fails cannot be repeated.
const TRUSTED_IDLE: Duration = Duration::from_secs(5);
const PING_LIMIT: Duration = Duration::from_secs(1);
const IDLE_LIFETIME: Duration = Duration::from_secs(300);
/// So that a name which has moved is followed.
const LIFETIME: Duration = Duration::from_secs(1800);
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
/// The least time between two attempts to open a shared connection.
const PIPELINE_PAUSE: Duration = Duration::from_millis(250);

pub(crate) struct Local {
    pub(crate) shared: Arc<Shared>,
    pub(crate) plans: Plans,
    pub(super) member: Arc<Member>,
    /// The one that was used last is last.
    idle: RefCell<Vec<Owned>>,
    /// One for each `Grant::Own` that has not been collected.
    set_aside: RefCell<Vec<Owned>>,
    keeper: OnceCell<Task<()>>,
    pipeline: RefCell<Option<Rc<Pipeline>>>,
    /// The task that opens and serves that.
    piper: RefCell<Option<Task<()>>>,
    piped_at: Cell<Option<Instant>>,
}

/// A place in the queue. If it is dropped just as a connection was set aside, that goes on.
struct Place<'l>(&'l Rc<Local>, oneshot::Receiver<Grant>);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.1.close();
        if let Ok(Some(Grant::Own)) = self.1.try_recv() {
            let owned = self.0.set_aside.borrow_mut().pop();
            owned.into_iter().for_each(|owned| self.0.release(owned));
        }
    }
}

impl Local {
    pub(super) fn new(shared: Arc<Shared>) -> Rc<Self> {
        Rc::new(Self {
            member: shared.seats.join(),
            shared,
            plans: Plans::default(),
            idle: RefCell::default(),
            set_aside: RefCell::default(),
            keeper: OnceCell::new(),
            pipeline: RefCell::default(),
            piper: RefCell::default(),
            piped_at: Cell::new(None),
        })
    }

    /// A connection of the caller's own, on which `first` has been started. With `is_only`, no other
    /// statement will follow.
    pub(crate) async fn lease(
        self: &Rc<Self>,
        first: Statement,
        only_reads: bool,
        is_only: bool,
    ) -> Result<Lease> {
        let mut lease = match &self.shared.backend {
            Backend::Sqlite(threads) => {
                return threads
                    .begin(first, only_reads, is_only)
                    .map(Lease::started);
            }
            Backend::Server(server) => self.acquire(server).await?,
        };
        lease.start(first, is_only).await?;
        Ok(lease)
    }

    async fn acquire(self: &Rc<Self>, server: &Arc<Server>) -> Result<Lease> {
        loop {
            let mut owned = match self.pop_idle() {
                Some(owned) => owned,
                None => match self.wait().await? {
                    Grant::Permit(permit) => {
                        return Ok(Lease::own(Box::pin(self.open(server, permit)).await?, self));
                    }
                    Grant::Borrowed(remote) => return Ok(Lease::borrowed(remote)),
                    Grant::Own => match self.set_aside.borrow_mut().pop() {
                        Some(owned) => owned,
                        None => continue,
                    },
                },
            };
            if self.is_sound(&mut owned).await {
                return Ok(Lease::own(owned, self));
            }
        }
    }

    async fn wait(self: &Rc<Self>) -> Result<Grant> {
        let mut place = Place(self, self.shared.seats.ask(&self.member)?);
        let (limit, max) = (
            self.shared.settings.timeout(),
            self.shared.settings.pool_max,
        );
        timeout(limit, &mut place.1)
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or_else(|| {
                let message = format_args!(
                    "none of the pool's {max} connections (pool_max) was free within {limit:?}"
                );
                Error::new(ErrorKind::Saturated, message)
            })
    }

    async fn open(self: &Rc<Self>, server: &Arc<Server>, permit: Permit) -> Result<Owned> {
        let Shared { seats, types, .. } = &*self.shared;
        seats.recent_failure().map_or(Ok(()), Err)?;
        let connection = Connection::open(server, types).await.inspect_err(|error| {
            seats.note_failure(error);
            self.member.counters.connect_failures.add(1);
        })?;
        self.member.counters.connects.add(1);
        self.keeper.get_or_init(|| {
            spawn(self.clone().open_least(server.clone()));
            spawn(keep(Rc::downgrade(self)))
        });
        let now = Instant::now();
        Ok(Owned {
            connection,
            permit,
            opened: now,
            used: now,
        })
    }

    async fn open_least(self: Rc<Self>, server: Arc<Server>) {
        while let Some(permit) = self
            .shared
            .seats
            .try_permit(&self.member, self.shared.settings.pool_min)
            && let Ok(owned) = Box::pin(self.open(&server, permit)).await
        {
            self.release(owned);
        }
    }

    async fn is_sound(&self, owned: &mut Owned) -> bool {
        if !owned.connection.is_clean() {
            return false;
        } else if owned.used.elapsed() < TRUSTED_IDLE {
            return true;
        }
        let answer = timeout(PING_LIMIT, Box::pin(hold(owned.connection.run("SELECT 1")))).await;
        if answer.is_err() {
            // The others have been idle for longer still.
            self.close_idle(|other| other.used <= owned.used);
        }
        matches!(answer, Ok(Ok(())))
    }

    fn pop_idle(&self) -> Option<Owned> {
        let owned = self.idle.borrow_mut().pop()?;
        self.member.idle.fetch_sub(1, SeqCst);
        Some(owned)
    }

    fn close_idle(&self, is_done: impl FnMut(&mut Owned) -> bool) {
        let closed: Vec<_> = self.idle.borrow_mut().extract_if(.., is_done).collect();
        self.member.idle.fetch_sub(closed.len(), SeqCst);
    }

    /// Takes back a connection that is clean.
    pub(super) fn release(self: &Rc<Self>, mut owned: Owned) {
        owned.used = Instant::now();
        if owned.used - owned.opened < LIFETIME {
            self.idle.borrow_mut().push(owned);
            self.member.idle.fetch_add(1, SeqCst);
            self.serve_waiters();
        }
    }

    fn serve_waiters(self: &Rc<Self>) {
        while self.shared.seats.waiting() > 0
            && !self.idle.borrow().is_empty()
            && let Some(waiter) = self.shared.seats.next_waiter(&self.member)
            && let Some(owned) = self.pop_idle()
        {
            self.give(owned, waiter);
        }
    }

    /// A connection is lent, since opening one costs far more. But a worker that has more than its
    /// share gives up the seat, so that lending stays the exception.
    fn give(self: &Rc<Self>, owned: Owned, waiter: Waiter) {
        if Arc::ptr_eq(&waiter.member, &self.member) {
            match waiter.grant.send(Grant::Own) {
                Ok(()) => self.set_aside.borrow_mut().push(owned),
                Err(_) => {
                    self.idle.borrow_mut().push(owned);
                    self.member.idle.fetch_add(1, SeqCst);
                }
            }
        } else if self.member.open.load(SeqCst) > waiter.member.open.load(SeqCst) + 1 {
            let Owned {
                connection, permit, ..
            } = owned;
            drop(connection);
            permit.pass_to(waiter);
        } else {
            spawn(self.clone().lend(owned, waiter));
        }
    }

    async fn lend(self: Rc<Self>, mut owned: Owned, waiter: Waiter) {
        let _borrower_is_served = hold_drain();
        if !self.is_sound(&mut owned).await {
            return owned.permit.pass_to(waiter);
        }
        let (
            remote,
            Session {
                mut orders,
                answers,
                ..
            },
        ) = remote::pair(None);
        let (mut lease, mut ends_with_statement) = (Lease::own(owned, &self), false);
        _ = waiter.grant.send(Grant::Borrowed(remote));
        while let Some(order) = orders.next().await {
            let work = async {
                if let Order::Start { statement, is_only } = order {
                    ends_with_statement = is_only;
                    lease.start(statement, false).await?;
                }
                lease.next().await
            };
            // No order comes before its answer, so this one is the borrower's leaving.
            let Either::Left((answer, _)) = select(pin!(work), orders.next()).await else {
                return;
            };
            let is_over = answer.as_ref().map_or(true, |batch| batch.is_last);
            if answers.unbounded_send(answer).is_err() || is_over && ends_with_statement {
                return;
            }
        }
    }

    /// The connection that this worker's quick reads share. If there is none, one may be on its way.
    #[inline]
    pub(crate) fn pipeline(self: &Rc<Self>) -> Option<Rc<Pipeline>> {
        let open = self.pipeline.borrow().clone();
        if open.is_none() {
            self.consider_pipeline();
        }
        open.filter(|pipeline| pipeline.has_room())
    }

    fn consider_pipeline(self: &Rc<Self>) {
        let Backend::Server(server) = &self.shared.backend else {
            return;
        };
        // A pooler that shares its own connections cannot hold one of ours to reading.
        let is_possible = server.dialect == Dialect::Postgres && server.statements > 0;
        let is_running = self
            .piper
            .borrow()
            .as_ref()
            .is_some_and(|task| !task.is_finished());
        let is_early = || {
            self.piped_at
                .get()
                .is_some_and(|at| at.elapsed() < PIPELINE_PAUSE)
        };
        if is_possible && !is_running && !is_early() {
            self.piped_at.set(Some(Instant::now()));
            self.piper
                .replace(Some(spawn(pipe(Rc::downgrade(self), server.clone()))));
        }
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        self.member.idle.store(0, SeqCst);
        self.keeper
            .get()
            .into_iter()
            .chain(&*self.piper.borrow())
            .for_each(Task::abort);
    }
}

/// Gives idle connections to other workers' waiters, and closes those that are no longer needed.
async fn keep(local: Weak<Local>) {
    let mut interval = SWEEP_INTERVAL;
    loop {
        let (mut timer, began) = (sleep(interval), Instant::now());
        poll_fn(|cx| {
            if let Some(local) = local.upgrade() {
                local.member.keeper.register(cx.waker());
                local.serve_waiters();
            }
            Pin::new(&mut timer).poll(cx)
        })
        .await;
        // A test's clock that jumps by a year must not stop at every sweep on the way.
        interval = match began.elapsed() < SWEEP_INTERVAL / 2 {
            true => interval.saturating_mul(2),
            false => SWEEP_INTERVAL,
        };
        let Some(local) = local.upgrade() else { return };
        let mut spare = local
            .shared
            .seats
            .open()
            .saturating_sub(local.shared.settings.pool_min);
        local.close_idle(|owned| {
            let is_done =
                spare > 0 && owned.used.elapsed() > IDLE_LIFETIME || !owned.connection.is_clean();
            spare = spare.saturating_sub(is_done.into());
            is_done
        });
    }
}

/// Opens a shared connection on a seat of this worker's, and serves it for as long as it lasts.
async fn pipe(local: Weak<Local>, server: Arc<Server>) {
    struct Counted(Arc<Shared>);

    impl Drop for Counted {
        fn drop(&mut self) {
            self.0.seats.pipelines.fetch_sub(1, SeqCst);
        }
    }

    let Some(strong) = local.upgrade() else {
        return;
    };
    let Counted(shared) = &Counted(strong.shared.clone());
    if shared.seats.pipelines.fetch_add(1, SeqCst) >= shared.settings.pool_max / 2 {
        return;
    }
    let seat = shared
        .seats
        .try_permit(&strong.member, usize::MAX)
        .or_else(|| strong.pop_idle().map(|it| it.permit));
    let _permit = match seat {
        Some(permit) => permit,
        None => match strong
            .acquire(&server)
            .await
            .ok()
            .and_then(Lease::into_permit)
        {
            Some(permit) => permit,
            None => return,
        },
    };
    let pipeline = match Pipeline::open(&server, &shared.types).await {
        Ok(pipeline) => Rc::new(pipeline),
        Err(error) => return tracing::debug!("reads are not pipelined: {error}"),
    };
    strong.member.counters.connects.add(1);
    strong.pipeline.replace(Some(pipeline.clone()));
    drop(strong);
    let opened = Instant::now();
    pipeline.serve(|| opened.elapsed() < LIFETIME).await;
    local.upgrade().map(|local| local.pipeline.take());
}
