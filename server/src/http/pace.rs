//! How long a body may take to arrive.

use std::time::Duration;

use crate::config::Config;
use crate::io::Tick;

/// `request_timeout_sec`, and `min_body_rate`, at which a body earns back the time that it takes.
#[derive(Clone, Copy)]
pub(crate) struct Pace {
    pub(crate) timeout_sec: u32,
    bytes_per_sec: u32,
}

impl Pace {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            timeout_sec: config.request_timeout_sec.try_into().unwrap_or(u32::MAX),
            bytes_per_sec: config.min_body_rate,
        }
    }

    /// The allowance of a message whose first byte came at `began`.
    pub(crate) fn start(self, began: Tick) -> Allowance {
        Allowance {
            pace: self,
            deadline: began.plus_timeout(self.timeout_sec.into()),
            remainder: 0,
        }
    }
}

/// The time that one message has left.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    pace: Pace,
    deadline: Tick,
    /// Thousandths of a byte that have not earned a whole millisecond yet.
    remainder: u32,
}

impl Allowance {
    pub(crate) fn deadline(&self) -> Tick {
        self.deadline
    }

    /// Notes that `bytes` have arrived. No burst earns more than one whole timeout from now.
    pub(crate) fn earn(&mut self, bytes: usize) {
        let credit = bytes as u64 * 1000 + u64::from(self.remainder);
        let rate = u64::from(self.pace.bytes_per_sec);
        self.remainder = credit.checked_rem(rate).unwrap_or(0) as u32;
        let without_minimum = if bytes == 0 { 0 } else { u64::MAX };
        let millis = credit.checked_div(rate).unwrap_or(without_minimum);
        self.extend(Duration::from_millis(millis));
    }

    /// Gives back `time`, such as the client has spent waiting for us.
    pub(crate) fn extend(&mut self, time: Duration) {
        let most = Tick::now().plus_timeout(self.pace.timeout_sec.into());
        self.deadline = self.deadline.after(time).min(most);
    }
}
