//! One connection that many requests share, for reads that have proved quick.
//!
//! The server holds it to read-only transactions. So whatever goes wrong here, each statement can be
//! run again on a connection of its own, and that is the answer to a stall, a break, and a "read"
//! that turns out to write.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use reactor_server::sleep;

use super::{Connection, Progress, Types};
use crate::driver::{Batch, Statement, connecting};
use crate::error::Result;
use crate::settings::Server;

/// The connection is given up after two of these with no answer.
const TICK: Duration = Duration::from_millis(50);
/// And after this long with no question, so that a firewall cannot forget it unnoticed.
const IDLE_LIFETIME: Duration = Duration::from_secs(60);
const MAX_IN_FLIGHT: usize = 16_384;

/// A read is shared once it has taken less than this, network included, this many times in a row.
const QUICK: Duration = Duration::from_millis(25);
const PROOFS: i32 = 3;
/// It needs this many more once it has held others up.
const PROBATION: i32 = 200;
/// What it may keep those behind it waiting, on average.
const MAX_SERVICE: Duration = Duration::from_millis(2);

/// No answer is shorter: BindComplete, `SELECT 0` and ReadyForQuery.
const LEAST_ANSWER: usize = 25;
const MAX_LOW_WATER: usize = 4096;
/// Answers that are read together cannot be timed. So of each period, the first are read as they
/// come, and so is a whole period after a long wait.
const PERIOD: u64 = 4096;
const TIMED: u64 = 128;

/// How a read has behaved on this worker.
#[derive(Default)]
pub(crate) struct Record {
    quick_runs: Cell<i32>,
    service: Cell<Duration>,
}

impl Record {
    pub(crate) fn is_quick(&self) -> bool {
        self.quick_runs.get() >= PROOFS
    }

    /// Notes a run on a connection of its own.
    pub(crate) fn ran_alone(&self, took: Duration) {
        let runs = self.quick_runs.get();
        self.quick_runs.set(if took < QUICK {
            runs.saturating_add(1)
        } else {
            runs.min(0)
        });
    }

    fn served_in(&self, took: Duration) {
        self.service
            .set(self.service.get() - self.service.get() / 32 + took / 32);
        if self.service.get() > MAX_SERVICE {
            self.demote(PROBATION);
        }
    }

    fn demote(&self, runs: i32) {
        self.quick_runs.set(self.quick_runs.get().min(-runs));
        self.service.take();
    }
}

pub(crate) struct Pipeline(RefCell<State>);

struct State {
    /// None once it has been given up.
    connection: Option<Box<Connection>>,
    /// One for each of the connection's flights.
    tickets: VecDeque<Rc<Ticket>>,
    /// When the oldest began to be served, if it had to wait for another.
    served_since: Option<Instant>,
    answered: u64,
    /// The socket's, in bytes.
    low_water: u16,
    /// The count of answers up to which each is read as it comes.
    timed_until: u64,
    /// The reader, while it has no timer for stalls.
    dozing: Option<Waker>,
}

struct Ticket {
    record: Rc<Record>,
    outcome: Cell<Option<Outcome>>,
    waker: Cell<Option<Waker>>,
}

/// The answer, or the statement back, to be run elsewhere.
type Outcome = Result<Result<Batch>, Statement>;

impl Ticket {
    fn settle(&self, outcome: Outcome) {
        self.outcome.set(Some(outcome));
        self.waker.take().into_iter().for_each(Waker::wake);
    }
}

impl Pipeline {
    pub(crate) async fn open(server: &Arc<Server>, types: &Arc<Types>) -> Result<Self> {
        Ok(Self(RefCell::new(State {
            connection: Some(Box::new(
                connecting(server, Connection::open(server, types, true)).await?,
            )),
            tickets: VecDeque::new(),
            served_since: None,
            answered: 0,
            low_water: 1,
            timed_until: 0,
            dozing: None,
        })))
    }

    pub(crate) fn has_room(&self) -> bool {
        let state = self.0.borrow();
        state.connection.is_some() && state.tickets.len() < MAX_IN_FLIGHT
    }

    /// Sends the statement at once. There must be [room](Self::has_room).
    pub(crate) fn ask(
        &self,
        statement: Statement,
        record: &Rc<Record>,
    ) -> impl Future<Output = Outcome> + use<> {
        let ticket = Rc::new(Ticket {
            record: record.clone(),
            outcome: Cell::new(None),
            waker: Cell::new(None),
        });
        let state = &mut *self.0.borrow_mut();
        match &mut state.connection {
            None => ticket.settle(Err(statement)),
            Some(connection) => match connection.start(statement) {
                Ok(()) => state.tickets.push_back(ticket.clone()),
                Err(error) => ticket.settle(Ok(Err(error))),
            },
        }
        state.dozing.take().into_iter().for_each(Waker::wake);
        poll_fn(move |cx| {
            let outcome = ticket.outcome.take();
            ticket
                .waker
                .set(outcome.is_none().then(|| cx.waker().clone()));
            outcome.map_or(Poll::Pending, Poll::Ready)
        })
    }

    /// Hands out the answers, until the connection breaks, stalls or is long idle, or `is_wanted`
    /// says no.
    pub(crate) async fn serve(&self, is_wanted: impl Fn() -> bool) {
        let (mut quiet_ticks, mut seen) = (0, 0);
        loop {
            let is_idle = self.0.borrow().tickets.is_empty() && quiet_ticks > 0;
            let mut timer = sleep(if is_idle { IDLE_LIFETIME } else { TICK });
            let is_over = poll_fn(|cx| {
                let state = &mut *self.0.borrow_mut();
                if state.poll_answers(cx).is_ready() {
                    return Poll::Ready(true);
                } else if is_idle && !state.tickets.is_empty() {
                    return Poll::Ready(false);
                }
                state.expect_answers();
                state.dozing = is_idle.then(|| cx.waker().clone());
                Pin::new(&mut timer).poll(cx).map(|()| is_idle)
            });
            let is_over = is_over.await;
            let state = &mut *self.0.borrow_mut();
            let has_moved =
                is_idle || std::mem::replace(&mut seen, state.answered) != state.answered;
            quiet_ticks = if has_moved { 0 } else { quiet_ticks + 1 };
            if !has_moved && state.low_water > 1 {
                // Answers may be waiting in the kernel, ahead of the one that is stuck.
                (state.timed_until, quiet_ticks) = (state.answered + PERIOD, 0);
            }
            if let Some(stuck) = state.tickets.front().filter(|_| quiet_ticks >= 2) {
                stuck.record.demote(PROBATION);
                break;
            } else if is_over || !is_wanted() {
                break;
            }
        }
        let (connection, tickets) = {
            let state = &mut *self.0.borrow_mut();
            (state.connection.take(), std::mem::take(&mut state.tickets))
        };
        if let Some(connection) = connection {
            for (ticket, flight) in tickets.iter().zip(&connection.flights) {
                ticket.settle(Err(flight.statement.clone()));
            }
            crate::driver::Connection::Postgres(connection)
                .cancel_and_close()
                .await;
        }
    }
}

impl State {
    /// Has the kernel wake the reader once for several answers, when it is sure that they are due.
    fn expect_answers(&mut self) {
        let Some(connection) = &self.connection else {
            return;
        };
        let is_timed = self.answered < self.timed_until || self.answered % PERIOD < TIMED;
        // The oldest may have come in part.
        let due = self.tickets.len().saturating_sub(1) * LEAST_ANSWER * usize::from(!is_timed);
        let (due, old) = (due.clamp(1, MAX_LOW_WATER) as u16, self.low_water);
        if (due < old || due > old * 2) && connection.stream.set_low_water(due).is_ok() {
            self.low_water = due;
        }
    }

    /// Ready when the connection is of no more use.
    fn poll_answers(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(connection) = &mut self.connection else {
            return Poll::Ready(());
        };
        let mut now = None;
        loop {
            let outcome = match std::task::ready!(connection.poll_progress(cx)) {
                Ok(Progress::Ended(Err(error), statement)) if error.code() == Some("25006") => {
                    self.tickets
                        .iter()
                        .take(1)
                        .for_each(|it| it.record.demote(i32::MAX));
                    Err(statement)
                }
                Ok(Progress::Ended(result, _)) => Ok(result),
                Ok(Progress::Outdated(statement)) => Err(statement),
                // A large result holds the others up.
                Ok(Progress::Rows(_)) => {
                    self.tickets
                        .iter()
                        .take(1)
                        .for_each(|it| it.record.demote(PROBATION));
                    return Poll::Ready(());
                }
                Err(_) => return Poll::Ready(()),
            };
            let Some(ticket) = self.tickets.pop_front() else {
                return Poll::Ready(());
            };
            let now = *now.get_or_insert_with(Instant::now);
            match self.served_since.map(|since| now - since) {
                Some(took) if self.low_water == 1 => ticket.record.served_in(took),
                Some(took) if took > QUICK => self.timed_until = self.answered + PERIOD,
                _ => {}
            }
            self.served_since = Some(now).filter(|_| !self.tickets.is_empty());
            self.answered += 1;
            ticket.settle(outcome);
        }
    }
}
