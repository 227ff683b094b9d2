//! How a test ended.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How a test ended, in a word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// It passed.
    #[default]
    Passed,
    /// It passed, after or among failures.
    Flaky,
    /// It failed, or ran out of time.
    Failed,
    /// A hook before it failed, so it did not run.
    Aborted,
    /// It asserted nothing.
    Incomplete,
    /// It was not run, for a stated reason.
    Skipped,
}

impl Status {
    /// Whether it fails the run.
    pub fn is_failure(self) -> bool {
        matches!(self, Self::Failed | Self::Aborted | Self::Incomplete)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One thing that went wrong.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Failure {
    /// What it was, on one line or many.
    pub message: String,
    /// The source file, from the workspace's root.
    pub file: String,
    /// The line in it.
    pub line: u32,
}

impl Failure {
    /// One at this place.
    pub fn at(file: &str, line: u32, message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            file: file.into(),
            line,
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.file {
            "" => f.write_str(&self.message),
            file => write!(f, "{file}:{}: {}", self.line, self.message),
        }
    }
}

/// The result of a test, or of one of its data sets.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    /// How it ended.
    pub status: Status,
    /// The real time that it took.
    pub duration: Duration,
    /// The number of assertions that it made.
    pub assertions: u64,
    /// The number of times that it ran.
    pub attempts: u32,
    /// Why it failed. A flaky test has those of its last failure.
    pub failures: Vec<Failure>,
    /// What is reported beside it: why it was skipped, or that a hook after it failed.
    pub notes: Vec<String>,
}

impl Outcome {
    /// For an interceptor that fails a test.
    #[track_caller]
    pub fn failed(message: impl Into<String>) -> Self {
        let place = std::panic::Location::caller();
        Self::of(
            Status::Failed,
            Failure::at(place.file(), place.line(), message),
        )
    }

    /// For an interceptor that does not run a test.
    pub fn skipped(reason: impl Into<String>) -> Self {
        Self {
            status: Status::Skipped,
            notes: vec![reason.into()],
            ..Self::default()
        }
    }

    pub(crate) fn of(status: Status, failure: Failure) -> Self {
        Self {
            status,
            failures: vec![failure],
            ..Self::default()
        }
    }
}

/// The counts of a run. Each test is in one of them; one that was aborted has failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each is the count of its status")]
pub struct Summary {
    pub total: u64,
    pub passed: u64,
    pub failed: u64,
    pub flaky: u64,
    pub incomplete: u64,
    pub skipped: u64,
}

impl Summary {
    /// Counts one more.
    pub fn add(&mut self, status: Status) {
        self.total += 1;
        *match status {
            Status::Passed => &mut self.passed,
            Status::Flaky => &mut self.flaky,
            Status::Failed | Status::Aborted => &mut self.failed,
            Status::Incomplete => &mut self.incomplete,
            Status::Skipped => &mut self.skipped,
        } += 1;
    }
}
