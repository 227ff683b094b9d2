//! Interceptors around tests, and listeners to a run.
//!
//! ```
//! use reactor_test::plugin::{Next, Outcome, Plugin, Test};
//!
//! struct NeedsRedis;
//!
//! impl Plugin for NeedsRedis {
//!     fn intercept(&self, test: &Test, next: Next<'_>) -> Outcome {
//!         match test.has_tag("redis") && std::env::var_os("REDIS_URL").is_none() {
//!             true => Outcome::skipped("REDIS_URL is not set"),
//!             false => next.run(),
//!         }
//!     }
//! }
//! ```

use std::sync::Arc;

use crate::fixture::Store;
pub use crate::outcome::{Failure, Outcome, Status, Summary};
use crate::suite::Suite;

/// Changes or watches the tests of a suite, a group or one test. It is called on libtest's threads,
/// several at once, and not on a test's executor.
pub trait Plugin: Send + Sync + 'static {
    /// Runs around each data set of each test. The plugin that was added first is outermost, and
    /// repeats and retries are inside them all.
    fn intercept(&self, test: &Test, next: Next<'_>) -> Outcome {
        _ = test;
        next.run()
    }

    /// Hears of an event. One that is not a suite's hears only of tests.
    fn listen(&self, event: Event<'_>) {
        _ = event;
    }

    /// Adds services or settings to the suite that it is added to.
    fn install(&self, suite: Suite) -> Suite {
        suite
    }
}

/// What has happened. A run is one process: a test binary, or under nextest one test.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'e> {
    /// The first event of all.
    RunStarted,
    /// The suite's name.
    SuiteStarted(&'e str),
    /// The path of its module.
    GroupStarted(&'e str),
    /// Once for each data set, however often that is tried.
    TestStarted(&'e Test),
    /// With its final outcome.
    TestFinished(&'e Test, &'e Outcome),
    /// Its hooks have run.
    GroupFinished(&'e str),
    /// Its services are dropped next.
    SuiteFinished(&'e str),
    /// The process is ending. The counts are of all its suites.
    RunFinished(&'e Summary),
}

/// A test, or one data set of one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Test {
    /// Its path in its crate, and then any data set in brackets.
    pub name: String,
    /// Its source file.
    pub file: &'static str,
    /// Its line.
    pub line: u32,
    /// With those of its groups and its suite.
    pub tags: Vec<String>,
    /// Its suite's name.
    pub suite: Option<&'static str>,
    /// Whether its module was made for it by a macro.
    pub(crate) is_nested: bool,
    /// Innermost first.
    pub(crate) stores: Vec<Arc<Store>>,
}

impl Test {
    /// Whether `tag` is among its tags.
    pub fn has_tag(&self, tag: &str) -> bool {
        self.tags.iter().any(|it| it == tag)
    }

    /// A [service](Suite::service) of its suite, or the state of one of its groups.
    pub fn service<T: Send + Sync + 'static>(&self) -> Option<Arc<T>> {
        self.stores.iter().find_map(|store| store.get())
    }
}

/// The further interceptors, and the test.
#[derive(Clone, Copy)]
pub struct Next<'n> {
    pub(crate) plugins: &'n [Arc<dyn Plugin>],
    pub(crate) test: &'n Test,
    pub(crate) attempt: &'n dyn Fn() -> Outcome,
}

impl Next<'_> {
    /// Runs them. Each call is a new attempt, with new fixtures and its hooks around it.
    pub fn run(&self) -> Outcome {
        match self.plugins.split_first() {
            Some((first, plugins)) => first.intercept(self.test, Next { plugins, ..*self }),
            None => (self.attempt)(),
        }
    }
}

impl std::fmt::Debug for Next<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Next").finish_non_exhaustive()
    }
}
