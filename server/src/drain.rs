//! Whether this worker is shutting down, for everything on it that must then wind up.

use std::cell::Cell;
use std::marker::PhantomData;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use crate::io::{self, Event, Tick};

/// How long an idle connection may still send a request under [`Idle::Wait`]. A client that is
/// sending one at the moment of closing would see it fail.
const IDLE_GRACE: Duration = Duration::from_secs(2);

/// How long a new connection has to send its first request, which is surely on its way.
const FIRST_REQUEST_GRACE: Duration = Duration::from_millis(250);

/// Why the server drains.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drain {
    /// It is stopping. Idle connections close at once, unless `shutdown_delay_sec` is set.
    Stop,
    /// Another process has taken over its listeners. Idle connections get a short grace.
    Handover,
}

/// What a drain does with connections that are between requests.
#[derive(Clone, Copy)]
pub(crate) enum Idle {
    Close,
    /// Someone else serves on, so clients have no reason to expect a failure.
    Wait,
}

thread_local! {
    static STARTED: Cell<Option<(Idle, Tick)>> = const { Cell::new(None) };
    static EVENT: Rc<Event> = Rc::default();
    /// How many holds there are, and who waits for the last to go.
    static HOLDS: Cell<(usize, Option<Waker>)> = const { Cell::new((0, None)) };
}

/// Completes when this worker begins to shut down.
///
/// ```no_run
/// reactor_server::spawn(async {
///     reactor_server::draining().await;
///     println!("no new connections from here on");
/// });
/// ```
///
/// A response that would never end by itself should end then, or it holds up the shutdown until
/// `shutdown_drain_timeout_sec`.
pub fn draining() -> impl Future<Output = ()> + Unpin + use<> {
    EVENT.with(Rc::clone).wait()
}

/// Has a drain wait, as it does for a request, for as long as the result lives.
///
/// ```no_run
/// # async fn send_receipt() {}
/// let hold = reactor_server::hold_drain();
/// reactor_server::spawn(async move {
///     send_receipt().await;
///     drop(hold);
/// });
/// ```
pub fn hold_drain() -> DrainHold {
    let (count, waker) = HOLDS.take();
    HOLDS.set((count + 1, waker));
    DrainHold(PhantomData)
}

/// From [`hold_drain`].
#[derive(Debug)]
#[must_use = "the hold ends when this is dropped"]
pub struct DrainHold(PhantomData<*const ()>);

impl Drop for DrainHold {
    fn drop(&mut self) {
        let _ = HOLDS.try_with(|holds| match holds.take() {
            (1, waker) => waker.into_iter().for_each(Waker::wake),
            (count, waker) => holds.set((count.saturating_sub(1), waker)),
        });
    }
}

pub(crate) fn poll_unheld(waker: &Waker) -> Poll<()> {
    let (count, _) = HOLDS.take();
    HOLDS.set((count, Some(waker.clone())));
    if count == 0 {
        Poll::Ready(())
    } else {
        Poll::Pending
    }
}

/// Every task is polled once after this, so connections need only check [`is_draining`].
pub(crate) fn begin(idle: Idle) {
    STARTED.set(Some((idle, Tick::now())));
    EVENT.with(|event| event.set());
    io::wake_all_tasks();
}

#[inline]
pub(crate) fn is_draining() -> bool {
    STARTED.get().is_some()
}

/// When the drain closes a connection that has been idle `since`, if there is a drain.
#[inline]
pub(crate) fn idle_deadline(since: Tick, has_served: bool) -> Tick {
    match STARTED.get() {
        None => Tick::NEVER,
        Some((Idle::Wait, started)) => started.after(IDLE_GRACE),
        Some((Idle::Close, started)) if has_served => started,
        Some((Idle::Close, _)) => since.after(FIRST_REQUEST_GRACE),
    }
}
