//! The settings that the tests of a module share.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use reactor_control::Application;
use serde_json::Value;

use crate::fixture::Store;
use crate::options::{Options, Transport};
use crate::plugin::Plugin;
use crate::retry::{Repeat, Retry};

/// The application, the settings and the plugins of the tests in a module and below it.
///
/// ```
/// use reactor_test::prelude::*;
/// # fn application() -> reactor_control::Application { unimplemented!() }
///
/// #[reactor_test::suite]
/// fn api() -> Suite {
///     Suite::new().app(application).config(json!({"max_body_size": 1024}))
/// }
/// ```
///
/// It has its function's name. A test belongs to the nearest, and gets nothing from one further out.
#[derive(Default)]
#[must_use]
pub struct Suite {
    pub(crate) options: Options,
    pub(crate) app: Option<Box<dyn Fn() -> Application + Send + Sync>>,
    pub(crate) config: Value,
    pub(crate) services: Arc<Store>,
    #[cfg(feature = "database")]
    pub(crate) seeders: Vec<String>,
    #[cfg(feature = "database")]
    pub(crate) template: crate::database::Slot,
}

impl Suite {
    /// One with no application.
    pub fn new() -> Self {
        Self::default()
    }

    /// The application that a [`TestApp`](crate::TestApp) serves, and whose migrations make each
    /// test's database. Its hooks and commands do not run.
    pub fn app(mut self, application: impl Fn() -> Application + Send + Sync + 'static) -> Self {
        self.app = Some(Box::new(application));
        self
    }

    /// Adds to the application's config. No file or variable is read.
    pub fn config(mut self, config: Value) -> Self {
        merge(&mut self.config, config);
        self
    }

    /// Has each test's database begin with what this seeder makes.
    #[cfg(feature = "database")]
    pub fn seed(mut self, seeder: &str) -> Self {
        self.seeders.push(seeder.into());
        self
    }

    /// Adds a value that tests take as a [`Shared`](crate::Shared). It is made when one first asks,
    /// and dropped when the suite ends.
    pub fn service<T: Send + Sync + 'static>(
        self,
        make: impl Fn() -> T + Send + Sync + 'static,
    ) -> Self {
        self.services.add(move || Arc::new(make()));
        self
    }

    /// Adds a plugin.
    pub fn plugin(self, plugin: impl Plugin) -> Self {
        let mut suite = plugin.install(self);
        suite.options.plugins.push(Arc::new(plugin));
        suite
    }

    /// What stands above its tests in a report.
    pub fn heading(mut self, heading: &str) -> Self {
        self.options.heading = Some(heading.into());
        self
    }

    /// Adds tags to all its tests.
    pub fn tags<const N: usize>(mut self, tags: [&str; N]) -> Self {
        self.options.tags.extend(tags.map(String::from));
        self
    }

    /// Runs its tests once over each of these.
    pub fn over(mut self, transports: impl IntoIterator<Item = Transport>) -> Self {
        self.options.over.extend(transports);
        self
    }

    /// The real time that each attempt at a test may take.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.options.timeout = Some(limit);
        self
    }

    /// The policy for tests that have no nearer one.
    pub fn retry(mut self, policy: Retry) -> Self {
        self.options.retry = Some(policy);
        self
    }

    /// The policy for tests that have no nearer one.
    pub fn repeat(mut self, policy: Repeat) -> Self {
        self.options.repeat = Some(policy);
        self
    }
}

/// Objects are merged, and all else is replaced.
pub(crate) fn merge(into: &mut Value, from: Value) {
    match (into, from) {
        (Value::Object(into), Value::Object(from)) => {
            for (key, value) in from {
                merge(into.entry(key).or_insert(Value::Null), value);
            }
        }
        (into, from) => *into = from,
    }
}

impl fmt::Debug for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Suite").finish_non_exhaustive()
    }
}
