//! The monotonic clock, read once a turn.

use std::cell::Cell;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

thread_local! {
    static TURN: Cell<Option<Instant>> = const { Cell::new(None) };
    static NOW: Cell<Tick> = const { Cell::new(Tick(0)) };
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

/// The next tick from the real clock, for a deadline that must not come early.
pub(crate) fn precise_now() -> Tick {
    Tick(0).after(EPOCH.elapsed())
}

/// Starts a turn.
pub(super) fn refresh() {
    let epoch = *EPOCH;
    let instant = Instant::now();
    let elapsed = instant.saturating_duration_since(epoch);
    TURN.set(Some(instant));
    NOW.set(Tick(
        elapsed.as_secs() * 1000 + u64::from(elapsed.subsec_millis()),
    ));
}

/// The real time left until `deadline`.
pub(super) fn until(deadline: Tick) -> Duration {
    Duration::from_millis(deadline.0).saturating_sub(EPOCH.elapsed())
}
