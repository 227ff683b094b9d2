//! Keeps a log line that peers can provoke from flooding the log.

use std::cell::Cell;
use std::time::Duration;

use crate::io::Tick;

const INTERVAL: Duration = Duration::from_secs(5);

/// Lets one event through every five seconds.
#[derive(Default)]
pub(crate) struct Throttle {
    next: Cell<Tick>,
    events: Cell<u64>,
}

impl Throttle {
    /// Notes an event. If it should be logged, says how many there were since the last that was.
    pub(crate) fn admit(&self) -> Option<u64> {
        self.events.set(self.events.get() + 1);
        (Tick::now() >= self.next.get()).then(|| {
            self.next.set(Tick::now().after(INTERVAL));
            self.events.take()
        })
    }
}
