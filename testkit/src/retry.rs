//! Runs a test more than once. Both of these are ordinary interceptors.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::plugin::{Next, Outcome, Plugin, Status, Test};

/// Tries a failed test again. A test that asserted nothing is not tried again.
#[derive(Clone)]
#[must_use]
pub struct Retry {
    attempts: u32,
    pause: Duration,
    when: Arc<dyn Fn(&Outcome) -> bool + Send + Sync>,
    is_flaky: bool,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            attempts: 3,
            pause: Duration::ZERO,
            when: Arc::new(|_| true),
            is_flaky: true,
        }
    }
}

impl Retry {
    /// Three attempts, with no pause.
    pub fn new() -> Self {
        Self::default()
    }

    /// The most attempts, counting the first. 1 turns an outer policy off.
    pub fn attempts(mut self, count: u32) -> Self {
        self.attempts = count;
        self
    }

    /// The real time between two attempts.
    pub fn pause(mut self, pause: Duration) -> Self {
        self.pause = pause;
        self
    }

    /// Tries again only if `decide` says so of the failure.
    pub fn when(mut self, decide: impl Fn(&Outcome) -> bool + Send + Sync + 'static) -> Self {
        self.when = Arc::new(decide);
        self
    }

    /// Whether a pass after a failure is reported as flaky, as it is by default.
    pub fn flaky(mut self, is_flaky: bool) -> Self {
        self.is_flaky = is_flaky;
        self
    }
}

impl Plugin for Retry {
    fn intercept(&self, _: &Test, next: Next<'_>) -> Outcome {
        let mut outcome = next.run();
        for _ in 1..self.attempts {
            if !matches!(outcome.status, Status::Failed | Status::Aborted) || !(self.when)(&outcome)
            {
                break;
            }
            std::thread::sleep(self.pause);
            let earlier = std::mem::replace(&mut outcome, next.run());
            outcome.attempts += earlier.attempts;
            outcome.notes.splice(..0, earlier.notes);
            if outcome.status == Status::Passed && self.is_flaky {
                (outcome.status, outcome.failures) = (Status::Flaky, earlier.failures);
            }
        }
        outcome
    }
}

impl fmt::Debug for Retry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut retry = f.debug_struct("Retry");
        retry
            .field("attempts", &self.attempts)
            .finish_non_exhaustive()
    }
}

/// Runs a test a number of times. One with failures that are tolerated is flaky.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Repeat {
    runs: u32,
    tolerated: u32,
}

impl Repeat {
    /// This many runs, and at least one, of which all must pass.
    pub fn new(runs: u32) -> Self {
        Self { runs, tolerated: 0 }
    }

    /// Lets this many fail, as long as one passes.
    pub fn tolerate(mut self, failures: u32) -> Self {
        self.tolerated = failures;
        self
    }
}

impl Plugin for Repeat {
    fn intercept(&self, _: &Test, next: Next<'_>) -> Outcome {
        let (mut all, mut failed, runs) = (Outcome::default(), 0, self.runs.max(1));
        for run in 1..=runs {
            let outcome = next.run();
            if matches!(outcome.status, Status::Skipped | Status::Incomplete) {
                return outcome;
            }
            all.attempts += outcome.attempts;
            all.assertions += outcome.assertions;
            all.notes.extend(outcome.notes);
            failed += u32::from(outcome.status.is_failure());
            if outcome.status != Status::Passed {
                (all.status, all.failures) = (Status::Flaky, outcome.failures);
            }
            if failed > self.tolerated.min(runs - 1) {
                all.status = Status::Failed;
                let tolerated = self.tolerated;
                all.notes.push(format!(
                    "{failed} of {run} runs failed, and {tolerated} may"
                ));
                break;
            }
        }
        all
    }
}
