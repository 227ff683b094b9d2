//! The wall clock and its text forms, refreshed once a second.

use std::cell::RefCell;
use std::io::Write;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::io::{Tick, clock};

/// A time such as `Sun, 06 Nov 1994 08:49:37 GMT` (RFC 9110 §5.6.7).
pub(crate) type HttpDate = [u8; 29];

/// The last second that the format can express.
const LAST_SECOND: u64 = 253_402_300_799;

struct Second {
    ends: Tick,
    anchor: Option<(Instant, SystemTime)>,
    text: HttpDate,
}

thread_local! {
    static SECOND: RefCell<Second> = const {
        RefCell::new(Second { ends: Tick::ZERO, anchor: None, text: [b' '; 29] })
    };
}

/// The value of the Date header.
#[inline]
pub(crate) fn now() -> HttpDate {
    with_second(|second| second.text)
}

/// The wall-clock time of a recent `instant`.
pub(crate) fn wall_time(instant: Instant) -> SystemTime {
    let (then, wall) = with_second(|second| second.anchor).unwrap_or((instant, UNIX_EPOCH));
    wall + instant.saturating_duration_since(then) - then.saturating_duration_since(instant)
}

/// Formats `time`, moving one that is out of the format's range to its nearest end.
pub(crate) fn format(time: SystemTime) -> HttpDate {
    let time = time.clamp(UNIX_EPOCH, UNIX_EPOCH + Duration::from_secs(LAST_SECOND));
    let mut text = [b' '; 29];
    let _ = write!(&mut text[..], "{}", httpdate::HttpDate::from(time));
    text
}

#[inline]
fn with_second<T>(read: impl FnOnce(&Second) -> T) -> T {
    SECOND.with_borrow_mut(|second| {
        if Tick::now() >= second.ends {
            second.refresh();
        }
        read(second)
    })
}

impl Second {
    #[cold]
    fn refresh(&mut self) {
        let wall = clock::now();
        let elapsed = wall.duration_since(UNIX_EPOCH).unwrap_or_default();
        let left = Duration::from_nanos(1_000_000_000 - u64::from(elapsed.subsec_nanos()));
        *self = Self {
            ends: Tick::now().after(left),
            anchor: Some((clock::instant(), wall)),
            text: format(wall),
        };
    }
}
