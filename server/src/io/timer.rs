//! Deadlines, kept in a binary heap per worker.

use std::cell::RefCell;
use std::fmt;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slab::Slab;

use super::clock::{self, Tick};

/// Waits for `duration` without holding up the worker. The resolution is a millisecond.
///
/// ```no_run
/// # async fn example() {
/// reactor_server::sleep(std::time::Duration::from_millis(50)).await;
/// # }
/// ```
///
/// # Panics
///
/// If it is awaited on a thread that is no worker, where nothing would ever wake it.
pub fn sleep(duration: Duration) -> impl Future<Output = ()> + Unpin + use<> {
    let deadline = clock::precise_now().after(duration);
    let mut timer = Timer::default();
    poll_fn(move |cx| {
        assert!(
            super::waker::is_worker(),
            "reactor_server's sleep and timeout work only on a worker or in \
             reactor_server::block_on; elsewhere use std::thread::sleep, or tokio's timers"
        );
        timer.poll_until(cx, deadline)
    })
}

/// Runs `future` for at most `duration`, and drops it if it has not finished by then.
///
/// ```no_run
/// # async fn example(mut request: reactor_server::Request) -> reactor_server::Result<()> {
/// let limit = std::time::Duration::from_secs(5);
/// let body = reactor_server::timeout(limit, request.bytes()).await??;
/// # Ok(()) }
/// ```
///
/// # Panics
///
/// As [`sleep`] does, if it has to wait on a thread that is no worker.
pub async fn timeout<F: Future>(duration: Duration, future: F) -> Result<F::Output, Elapsed> {
    let (mut future, mut expiry) = (pin!(future), pin!(sleep(duration)));
    poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Ok(output)),
        Poll::Pending => expiry.as_mut().poll(cx).map(|()| Err(Elapsed(duration))),
    })
    .await
}

/// The error of [`timeout`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Elapsed(Duration);

impl fmt::Display for Elapsed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "timed out after {:?}", self.0)
    }
}

impl std::error::Error for Elapsed {}

/// One task's alarm clock.
///
/// Putting the deadline off costs nothing: the earlier entry stays, wakes the task once for no
/// reason, and is then set again. So a connection can move its timeout on every request.
#[derive(Default)]
pub(crate) struct Timer {
    key: Option<u32>,
    /// A copy of the heap's entry, so that putting the deadline off touches no other memory.
    armed: Option<(Tick, Waker)>,
    _this_thread: PhantomData<*const ()>,
}

impl Timer {
    /// Ready once `deadline` has come; otherwise the task is woken by then.
    #[inline]
    pub(crate) fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Tick) -> Poll<()> {
        if deadline <= Tick::now() {
            return Poll::Ready(());
        }
        let rings_in_time = self.armed.as_ref().is_some_and(|(at, waker)| {
            Tick::now() < *at && *at <= deadline && waker.will_wake(cx.waker())
        });
        if !rings_in_time && deadline != Tick::NEVER {
            let at =
                TIMERS.with_borrow_mut(|timers| timers.set(&mut self.key, deadline, cx.waker()));
            self.armed = Some((at, cx.waker().clone()));
        }
        Poll::Pending
    }
}

#[cfg(feature = "http3")]
impl Timer {
    /// Has the task woken by `deadline`, or in the next turn if that has come.
    pub(crate) fn wake_at(&mut self, cx: &mut Context<'_>, deadline: Tick) {
        if self.poll_until(cx, deadline).is_ready() {
            cx.waker().wake_by_ref();
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            let _ = TIMERS.try_with(|timers| timers.borrow_mut().remove(key));
        }
    }
}

/// Wakes the tasks whose time has come.
pub(super) fn fire_due() {
    TIMERS.with_borrow_mut(|timers| {
        while let Some(&(deadline, key)) = timers.heap.first()
            && deadline <= Tick::now()
        {
            timers.unqueue(0);
            timers.entries[key as usize].waker.wake_by_ref();
        }
    });
}

pub(super) fn next_deadline() -> Tick {
    TIMERS.with_borrow(|timers| timers.heap.first().map_or(Tick::NEVER, |entry| entry.0))
}

thread_local! {
    static TIMERS: RefCell<Timers> = const {
        RefCell::new(Timers { entries: Slab::new(), heap: Vec::new() })
    };
}

struct Timers {
    entries: Slab<Entry>,
    /// Deadlines with their keys in `entries`, earliest first.
    heap: Vec<(Tick, u32)>,
}

struct Entry {
    waker: Waker,
    /// The place in the heap, unless the entry has fired.
    position: Option<u32>,
}

impl Timers {
    /// Returns when the entry will fire, which may be before `deadline`.
    fn set(&mut self, key: &mut Option<u32>, deadline: Tick, waker: &Waker) -> Tick {
        let key = *key.get_or_insert_with(|| {
            self.entries.insert(Entry {
                waker: waker.clone(),
                position: None,
            }) as u32
        });
        let entry = &mut self.entries[key as usize];
        entry.waker.clone_from(waker);
        let position = match entry.position.map(|position| position as usize) {
            Some(position) if self.heap[position].0 <= deadline => return self.heap[position].0,
            Some(position) => position,
            None => {
                self.heap.push((deadline, key));
                self.heap.len() - 1
            }
        };
        self.settle(position, (deadline, key));
        deadline
    }

    fn remove(&mut self, key: u32) -> Entry {
        if let Some(position) = self.entries[key as usize].position {
            self.unqueue(position as usize);
        }
        self.entries.remove(key as usize)
    }

    fn unqueue(&mut self, position: usize) {
        let (_, key) = self.heap.swap_remove(position);
        self.entries[key as usize].position = None;
        if let Some(&moved) = self.heap.get(position) {
            self.settle(position, moved);
        }
    }

    /// Stores `item`, moving it up or down from the vacant `position` until the heap is in order.
    fn settle(&mut self, mut position: usize, item: (Tick, u32)) {
        loop {
            let parent = position.saturating_sub(1) / 2;
            let children = 2 * position + 1..self.heap.len().min(2 * position + 3);
            let next = match children.min_by_key(|&child| self.heap[child].0) {
                _ if position > 0 && self.heap[parent].0 > item.0 => parent,
                Some(child) if self.heap[child].0 < item.0 => child,
                _ => return self.place(position, item),
            };
            self.place(position, self.heap[next]);
            self.heap[next] = item;
            position = next;
        }
    }

    fn place(&mut self, position: usize, item: (Tick, u32)) {
        self.heap[position] = item;
        self.entries[item.1 as usize].position = Some(position as u32);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_deadline_is_always_the_earliest() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut cx = Context::from_waker(Waker::noop());
        let mut live: Vec<(Timer, Tick)> = Vec::new();
        for _ in 0..5000 {
            if live.is_empty() || rng.u8(..5) < 2 {
                live.push((Timer::default(), Tick::NEVER));
            }
            let index = rng.usize(..live.len());
            if rng.u8(..3) == 0 {
                live.swap_remove(index);
            } else {
                let deadline = Tick::now().plus_timeout(rng.u64(1..1000));
                let (timer, earliest) = &mut live[index];
                assert!(timer.poll_until(&mut cx, deadline).is_pending());
                *earliest = deadline.min(*earliest);
            }
            let expected = live.iter().map(|timer| timer.1).min();
            assert_eq!(next_deadline(), expected.unwrap_or(Tick::NEVER));
        }
    }
}
