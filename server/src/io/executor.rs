//! Runs a worker's tasks on monoio's executor, with a turn of the driver between rounds.

use std::cell::RefCell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use monoio::{LegacyDriver, RuntimeBuilder};
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};
use slab::Slab;

use super::clock::{self, Tick};
use super::waker::{self, Mailbox};
use super::{Backend, Watch, driver, panic_message, timer};
use crate::config::IoBackend;

/// A thread's executor and driver. A thread may have one in its life.
pub(crate) struct Runtime {
    executor: monoio::Runtime<LegacyDriver>,
    events: Events,
    backend: Backend,
    _driver: driver::Guard,
    #[cfg(feature = "tokio")]
    _tokio: tokio::runtime::EnterGuard<'static>,
}

impl Runtime {
    /// Also returns why a better back end than the one chosen was not to be had.
    pub(crate) fn new(wanted: IoBackend) -> io::Result<(Self, Option<String>)> {
        let (guard, backend, fallback) = driver::install(wanted)?;
        Ok((Self::around(guard, backend)?, fallback))
    }

    pub(super) fn around(driver: driver::Guard, backend: Backend) -> io::Result<Self> {
        clock::refresh();
        let runtime = Self {
            executor: RuntimeBuilder::<LegacyDriver>::new().build()?,
            events: Events::new()?,
            backend,
            _driver: driver,
            #[cfg(feature = "tokio")]
            _tokio: super::background::enter()?,
        };
        TASKS.with_borrow_mut(|tasks| tasks.open = true);
        Ok(runtime)
    }

    pub(crate) fn backend(&self) -> Backend {
        self.backend
    }

    /// Runs `main`, and whatever it spawns, until `main` ends.
    pub(crate) fn run<F: Future + 'static>(&mut self, main: F) -> io::Result<F::Output> {
        let mut main = self.enter(|| super::spawn(main));
        // `block_on` runs a bounded round of tasks before it polls its future. Ours is always
        // ready, so monoio never parks: the worker sleeps in the driver's turn instead.
        while !main.is_finished() {
            self.executor.block_on(async {
                match main.is_finished() {
                    true => Ok(()),
                    false => self.events.turn(),
                }
            })?;
        }
        match Pin::new(&mut main).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(output) => output.map_err(io::Error::other),
            Poll::Pending => Err(io::Error::other("the main task was lost")),
        }
    }

    /// Calls `f` where it may spawn tasks. They do not start before [`Runtime::run`].
    pub(crate) fn enter<T>(&mut self, f: impl FnOnce() -> T) -> T {
        self.executor.block_on(async { f() })
    }
}

impl Drop for Runtime {
    /// Drops every task's future, where its destructor can still reach the driver.
    fn drop(&mut self) {
        TASKS.with_borrow_mut(|tasks| tasks.open = false);
        let mut round = || {
            self.executor.block_on(async {
                wake_all_tasks();
                TASKS.with_borrow_mut(Tasks::release_deferred);
                TASKS.with_borrow(|tasks| tasks.queued == 0)
            })
        };
        while !catch_unwind(AssertUnwindSafe(&mut round)).unwrap_or(false) {}
    }
}

/// The sources of wake-ups: the driver, other threads, and the earliest deadline.
struct Events {
    mailbox: Mailbox,
    bell: Watch,
    alarm: Watch,
    alarm_at: Tick,
    /// Under a paused clock: the turns in a row that woke no task.
    quiet_turns: u8,
}

/// What a task has sent to another through the kernel has arrived after this many turns.
const SETTLING_TURNS: u8 = 3;

impl Events {
    fn new() -> io::Result<Self> {
        let mailbox = Mailbox::open()?;
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        let alarm = rustix::time::timerfd_create(TimerfdClockId::Monotonic, flags)?;
        let (bell, alarm) = (Watch::new(mailbox.bell().try_clone()?)?, Watch::new(alarm)?);
        // A ring polls a descriptor only once it is known not to be readable.
        bell.take_readable();
        alarm.take_readable();
        Ok(Self {
            mailbox,
            bell,
            alarm,
            alarm_at: Tick::NEVER,
            quiet_turns: 0,
        })
    }

    fn turn(&mut self) -> io::Result<()> {
        // A timerfd that is seldom set costs less than a timeout on every wait.
        let deadline = timer::next_deadline().min(driver::next_sweep());
        if deadline < self.alarm_at {
            self.set_alarm(deadline)?;
        }
        let will_jump = clock::is_paused() && !clock::is_held() && deadline != Tick::NEVER;
        driver::turn(|| !will_jump && is_idle())?;
        clock::refresh();
        if self.bell.take_readable() {
            self.mailbox.deliver();
        }
        let mut rung_for = Tick::NEVER;
        if self.alarm.take_readable() {
            rung_for = std::mem::replace(&mut self.alarm_at, Tick::NEVER);
            let _ = self.alarm.with_fd(|fd| rustix::io::read(fd, &mut [0; 8]));
        }
        if clock::is_paused() {
            self.pass_paused_time(deadline, will_jump, rung_for);
        }
        timer::fire_due();
        driver::sweep();
        TASKS.with_borrow_mut(Tasks::release_deferred);
        Ok(())
    }

    #[cold]
    fn pass_paused_time(&mut self, deadline: Tick, will_jump: bool, rung_for: Tick) {
        self.quiet_turns = match will_jump && is_idle() {
            true => self.quiet_turns + 1,
            false => 0,
        };
        // An alarm may ring for a timer that is gone, and then only its own time has passed.
        let until = match rung_for != Tick::NEVER && !will_jump {
            true => Some(deadline.min(rung_for)),
            false => (self.quiet_turns >= SETTLING_TURNS).then_some(deadline),
        };
        if let Some(until) = until {
            clock::jump_to(until);
            (self.quiet_turns, self.alarm_at) = (0, Tick::NEVER);
        }
    }

    fn set_alarm(&mut self, deadline: Tick) -> io::Result<()> {
        // Zero would disarm the timer, and a far deadline might not fit.
        let wait = clock::until(deadline).clamp(Duration::from_nanos(1), Duration::from_secs(3600));
        let setting = Itimerspec {
            it_interval: Timespec::default(),
            it_value: wait.try_into().map_err(io::Error::other)?,
        };
        self.alarm_at = deadline;
        self.alarm.with_fd(|fd| {
            rustix::time::timerfd_settime(fd, TimerfdTimerFlags::empty(), &setting)?;
            Ok(())
        })
    }
}

#[inline]
fn is_idle() -> bool {
    TASKS.with_borrow(|tasks| tasks.queued == 0 && tasks.deferred.is_empty())
}

/// Starts a task. If it panics, that is logged and the worker goes on.
///
/// Once the runtime is closing, or where there is none, the future is dropped instead.
pub(crate) fn spawn_detached(future: impl Future<Output = ()> + 'static) {
    let inserted = TASKS.try_with(|tasks| {
        let tasks = &mut *tasks.borrow_mut();
        tasks.open.then(|| {
            tasks.queued += 1;
            tasks.slots.insert(Slot {
                state: State::Queued,
                scheduler: None,
            })
        })
    });
    if let Ok(Some(key)) = inserted {
        drop(monoio::spawn(Guarded {
            future: Some(future),
            key: Key(key),
        }));
    }
}

/// Has every task polled once more, so that each can notice a change in the worker's state.
pub(crate) fn wake_all_tasks() {
    let keys: Vec<_> = TASKS.with_borrow(|tasks| tasks.slots.iter().map(|(key, _)| key).collect());
    keys.into_iter().for_each(wake);
}

pub(super) fn wake(key: usize) {
    TASKS.with_borrow_mut(|tasks| {
        let Some(slot) = tasks.slots.get_mut(key) else {
            return;
        };
        match slot.state {
            State::Idle => {
                tasks.queued += 1;
                slot.schedule();
            }
            State::Running => slot.state = State::Deferred,
            State::Queued | State::Deferred => {}
        }
    });
}

thread_local! {
    static TASKS: RefCell<Tasks> = const {
        RefCell::new(Tasks { slots: Slab::new(), queued: 0, deferred: Vec::new(), open: false })
    };
}

struct Tasks {
    slots: Slab<Slot>,
    /// How many tasks are in monoio's run queue.
    queued: usize,
    deferred: Vec<usize>,
    open: bool,
}

impl Tasks {
    fn release_deferred(&mut self) {
        self.queued += self.deferred.len();
        for key in self.deferred.drain(..) {
            self.slots[key].schedule();
        }
    }
}

struct Slot {
    state: State,
    /// monoio's waker, known from the first poll.
    scheduler: Option<Waker>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Idle,
    Queued,
    Running,
    /// Woken during its own poll. monoio would put it at the front of the queue, where a task
    /// that is always runnable starves the rest; it waits for the next turn instead.
    Deferred,
}

impl Slot {
    fn schedule(&mut self) {
        self.state = State::Queued;
        if let Some(scheduler) = &self.scheduler {
            prefetch(scheduler.data().cast());
            scheduler.wake_by_ref();
        }
    }
}

/// Starts loading a task that will soon run; monoio's waker points to it. With many connections a
/// task is seldom in the cache, and this overlaps the misses of all that one turn wakes.
#[inline]
fn prefetch(task: *const i8) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..6 {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: every x86-64 has SSE, and a prefetch of any address is harmless.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(task.wrapping_add(64 * line)) };
    }
    let _ = task;
}

struct Key(usize);

impl Drop for Key {
    fn drop(&mut self) {
        let _ = TASKS.try_with(|tasks| tasks.borrow_mut().slots.try_remove(self.0));
    }
}

pin_project_lite::pin_project! {
    /// What monoio runs: a task behind our waker and a panic barrier.
    struct Guarded<F> {
        #[pin]
        future: Option<F>,
        key: Key,
    }
}

impl<F: Future<Output = ()>> Future for Guarded<F> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, scheduler: &mut Context<'_>) -> Poll<()> {
        let mut this = self.project();
        let key = this.key.0;
        let open = TASKS.with_borrow_mut(|tasks| {
            tasks.queued -= 1;
            let slot = &mut tasks.slots[key];
            slot.state = State::Running;
            slot.scheduler
                .get_or_insert_with(|| scheduler.waker().clone());
            tasks.open
        });
        let waker = waker::for_task(key);
        let polled = catch_unwind(AssertUnwindSafe(|| {
            let future = this.future.as_mut().as_pin_mut().filter(|_| open);
            let cx = &mut Context::from_waker(&waker);
            let poll = future.map_or(Poll::Ready(()), |future| future.poll(cx));
            poll.map(|()| this.future.set(None))
        }));
        match polled {
            Ok(Poll::Pending) => TASKS.with_borrow_mut(|tasks| {
                match &mut tasks.slots[key].state {
                    State::Deferred => tasks.deferred.push(key),
                    state => *state = State::Idle,
                }
                Poll::Pending
            }),
            Ok(ready) => ready,
            Err(panic) => {
                tracing::error!("a task panicked: {}", panic_message(&*panic));
                Poll::Ready(())
            }
        }
    }
}
