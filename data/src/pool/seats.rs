//! The process's limit on connections to a server, and the queue for them.
//!
//! A connection belongs to the ring of the worker that opened it. A worker that needs one when the
//! limit is reached waits here, and is given a permit to open one, one of its own that has come
//! free, or the use of another worker's.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures_channel::oneshot;
use futures_util::task::AtomicWaker;

use super::metrics::Counters;
use crate::driver::remote::Remote;
use crate::error::{Error, ErrorKind, Result};
use crate::settings::Settings;

/// A worker serves its own waiters first, which costs less, until the oldest has been passed over
/// this often.
const MAX_PASSED_OVER: usize = 32;
/// How long a failure to connect answers for further attempts, so that a server which is starting
/// is not rushed.
const FAILURE_LIFETIME: Duration = Duration::from_millis(100);

pub(super) struct Seats {
    max: usize,
    max_waiting: usize,
    state: Mutex<State>,
    /// The length of the queue, so that a worker need not lock it to find it empty.
    waiting: AtomicUsize,
    /// The connections that are shared among requests. They get half of the seats at most.
    pub(super) pipelines: AtomicUsize,
}

#[derive(Default)]
struct State {
    open: usize,
    waiters: VecDeque<Waiter>,
    members: Vec<Arc<Member>>,
    failure: Option<(Instant, Error)>,
}

/// What other threads know of one worker.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Member {
    pub(super) open: AtomicUsize,
    pub(super) idle: AtomicUsize,
    /// The task that gives its idle connections to waiters.
    pub(super) keeper: AtomicWaker,
    pub(super) counters: Counters,
}

pub(super) struct Waiter {
    pub(super) member: Arc<Member>,
    pub(super) grant: oneshot::Sender<Grant>,
    passed_over: usize,
}

pub(super) enum Grant {
    Permit(Permit),
    /// A connection has been set aside on the waiter's own worker.
    Own,
    Borrowed(Remote),
}

/// The right to one connection.
pub(super) struct Permit(Option<(Arc<Seats>, Arc<Member>)>);

impl Seats {
    pub(super) fn new(settings: &Settings) -> Arc<Self> {
        Arc::new(Self {
            max: settings.pool_max,
            max_waiting: settings.max_waiting,
            state: Mutex::default(),
            waiting: AtomicUsize::new(0),
            pipelines: AtomicUsize::new(0),
        })
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn join(&self) -> Arc<Member> {
        let member = Arc::<Member>::default();
        self.lock().members.push(member.clone());
        member
    }

    pub(super) fn members(&self) -> Vec<Arc<Member>> {
        self.lock().members.clone()
    }

    pub(super) fn open(&self) -> usize {
        self.lock().open
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting.load(SeqCst)
    }

    /// A permit, if fewer than `below` connections are open.
    pub(super) fn try_permit(
        self: &Arc<Self>,
        member: &Arc<Member>,
        below: usize,
    ) -> Option<Permit> {
        let mut state = self.lock();
        (state.open < below.min(self.max)).then(|| {
            state.open += 1;
            self.permit(member)
        })
    }

    fn permit(self: &Arc<Self>, member: &Arc<Member>) -> Permit {
        member.open.fetch_add(1, SeqCst);
        Permit(Some((self.clone(), member.clone())))
    }

    pub(super) fn ask(self: &Arc<Self>, member: &Arc<Member>) -> Result<oneshot::Receiver<Grant>> {
        let ((grant, granted), mut state) = (oneshot::channel(), self.lock());
        if state.open < self.max {
            state.open += 1;
            drop(state);
            _ = grant.send(Grant::Permit(self.permit(member)));
            return Ok(granted);
        }
        let limit = self.max_waiting;
        while state
            .waiters
            .pop_front_if(|it| it.grant.is_canceled())
            .is_some()
        {}
        // The others are idle, and about to be given to those who wait.
        let idle: usize = state.members.iter().map(|it| it.idle.load(SeqCst)).sum();
        if state.waiters.len() >= limit + idle {
            let message =
                format_args!("max_waiting ({limit}) queries wait for a connection already");
            return Err(Error::new(ErrorKind::Saturated, message));
        }
        let member = member.clone();
        state.waiters.push_back(Waiter {
            member,
            grant,
            passed_over: 0,
        });
        self.waiting.store(state.waiters.len(), SeqCst);
        // A worker that makes a connection idle looks at `waiting` afterwards, so one of us sees.
        let lenders = state.members.iter().filter(|it| it.idle.load(SeqCst) > 0);
        lenders.for_each(|it| it.keeper.wake());
        Ok(granted)
    }

    /// Whose turn it is for a connection that `owner` has.
    pub(super) fn next_waiter(&self, owner: &Arc<Member>) -> Option<Waiter> {
        let mut state = self.lock();
        let waiters = &mut state.waiters;
        while waiters.pop_front_if(|it| it.grant.is_canceled()).is_some() {}
        let own = waiters
            .iter()
            .take(MAX_PASSED_OVER)
            .position(|it| Arc::ptr_eq(&it.member, owner));
        let place = waiters.front_mut().map_or(0, |oldest| {
            oldest.passed_over += 1;
            own.filter(|_| oldest.passed_over <= MAX_PASSED_OVER)
                .unwrap_or(0)
        });
        let waiter = waiters.remove(place);
        self.waiting.store(waiters.len(), SeqCst);
        waiter
    }

    pub(super) fn recent_failure(&self) -> Option<Error> {
        let state = self.lock();
        let (at, error) = state.failure.as_ref()?;
        (at.elapsed() < FAILURE_LIFETIME).then(|| error.clone())
    }

    pub(super) fn note_failure(&self, error: &Error) {
        self.lock().failure = Some((Instant::now(), error.clone()));
    }
}

impl Permit {
    /// Gives the seat to one waiter, or to the next if that has left.
    pub(super) fn pass_to(mut self, waiter: Waiter) {
        if let Some((seats, member)) = self.0.take() {
            member.open.fetch_sub(1, SeqCst);
            _ = waiter
                .grant
                .send(Grant::Permit(seats.permit(&waiter.member)));
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let Some((seats, member)) = self.0.take() else {
            return;
        };
        member.open.fetch_sub(1, SeqCst);
        let mut state = seats.lock();
        let waiter =
            std::iter::from_fn(|| state.waiters.pop_front()).find(|it| !it.grant.is_canceled());
        seats.waiting.store(state.waiters.len(), SeqCst);
        state.open -= usize::from(waiter.is_none());
        drop(state);
        if let Some(waiter) = waiter {
            _ = waiter
                .grant
                .send(Grant::Permit(seats.permit(&waiter.member)));
        }
    }
}
