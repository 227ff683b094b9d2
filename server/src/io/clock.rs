//! The monotonic clock, read once a turn, and a test's hand on it.

use std::cell::Cell;
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

thread_local! {
    static TURN: Cell<Option<Instant>> = const { Cell::new(None) };
    static NOW: Cell<Tick> = const { Cell::new(Tick(0)) };
    static PACE: Cell<Pace> = const { Cell::new(Pace::Real) };
    static HOLDS: Cell<usize> = const { Cell::new(0) };
}

#[derive(Clone, Copy)]
enum Pace {
    Real,
    Paused(Instant, SystemTime),
    /// Running again, this far ahead of the real clock.
    Ahead(Duration),
}

/// `Instant::now()`, unless a test has moved this thread's clock.
#[inline]
pub fn instant() -> Instant {
    match PACE.get() {
        Pace::Real => Instant::now(),
        Pace::Paused(instant, _) => instant,
        Pace::Ahead(lead) => Instant::now() + lead,
    }
}

/// `SystemTime::now()`, unless a test has moved this thread's clock.
#[inline]
pub fn now() -> SystemTime {
    match PACE.get() {
        Pace::Real => SystemTime::now(),
        Pace::Paused(_, wall) => wall,
        Pace::Ahead(lead) => SystemTime::now() + lead,
    }
}

/// Stops this thread's clock. Whenever every task waits, it then jumps to the next timer.
pub fn pause() {
    // On a whole tick, so that a sleep takes exactly its time.
    let instant = *EPOCH + Duration::from_millis(precise_now().0);
    PACE.set(Pace::Paused(instant, now()));
    refresh();
}

/// Lets the clock run again, from where it stands or from the real time if that is later.
pub fn resume() {
    if let Pace::Paused(instant, _) = PACE.get() {
        PACE.set(Pace::Ahead(
            instant.saturating_duration_since(Instant::now()),
        ));
        refresh();
    }
}

/// Awaits work that is done elsewhere, as by another thread or server. Meanwhile a paused clock
/// does not jump: its timers take their real time.
pub async fn hold<F: IntoFuture>(work: F) -> F::Output {
    struct Held;

    impl Drop for Held {
        fn drop(&mut self) {
            HOLDS.set(HOLDS.get().saturating_sub(1));
        }
    }

    HOLDS.set(HOLDS.get() + 1);
    let _held = Held;
    work.await
}

#[inline]
pub(super) fn is_paused() -> bool {
    matches!(PACE.get(), Pace::Paused(..))
}

pub(super) fn is_held() -> bool {
    HOLDS.get() > 0
}

/// Moves a paused clock to `deadline`, or a century towards it.
pub(super) fn jump_to(deadline: Tick) {
    if let Pace::Paused(instant, wall) = PACE.get() {
        let leap = until(deadline).min(Duration::from_hours(100 * 365 * 24));
        PACE.set(Pace::Paused(instant + leap, wall + leap));
        refresh();
    }
}

fn elapsed() -> Duration {
    let epoch = *EPOCH;
    instant().saturating_duration_since(epoch)
}

/// A moment, in milliseconds since the process first asked the time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tick(u64);

impl Tick {
    /// A deadline that has always passed.
    pub(crate) const ZERO: Self = Self(0);

    /// A deadline that never comes.
    pub(crate) const NEVER: Self = Self(u64::MAX);

    /// When this turn began.
    #[inline]
    pub(crate) fn now() -> Self {
        NOW.get()
    }

    /// The first tick at least `duration` later; [`Tick::NEVER`] stays so.
    #[inline]
    pub(crate) fn after(self, duration: Duration) -> Self {
        let millis = u64::from(duration.subsec_nanos().div_ceil(1_000_000));
        let millis = duration
            .as_secs()
            .saturating_mul(1000)
            .saturating_add(millis);
        Self(self.0.saturating_add(millis))
    }

    /// The deadline for a timeout setting in seconds, where 0 means none.
    #[inline]
    pub(crate) fn plus_timeout(self, seconds: u64) -> Self {
        match seconds {
            0 => Self::NEVER,
            _ => Self(self.0.saturating_add(seconds.saturating_mul(1000))),
        }
    }

    /// The first tick at or after `instant`.
    #[cfg(feature = "http3")]
    pub(crate) fn at(instant: Instant) -> Self {
        Self(0).after(instant.saturating_duration_since(*EPOCH))
    }

    /// The time since `earlier`, or zero if that is later.
    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

/// When this turn began, in full precision.
#[inline]
pub(crate) fn turn_instant() -> Instant {
    TURN.get().unwrap_or_else(Instant::now)
}

/// The next tick from a fresh reading, for a deadline that must not come early.
pub(crate) fn precise_now() -> Tick {
    Tick(0).after(elapsed())
}

/// Starts a turn.
pub(super) fn refresh() {
    let epoch = *EPOCH;
    let instant = instant();
    let elapsed = instant.saturating_duration_since(epoch);
    TURN.set(Some(instant));
    NOW.set(Tick(
        elapsed.as_secs() * 1000 + u64::from(elapsed.subsec_millis()),
    ));
}

/// The time left until `deadline`.
pub(super) fn until(deadline: Tick) -> Duration {
    Duration::from_millis(deadline.0).saturating_sub(elapsed())
}
