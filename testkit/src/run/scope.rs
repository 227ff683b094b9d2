//! Opens a group or a suite for its first test, and closes it after its last.
//!
//! A run that is filtered never gets to the last, so what is still open is closed at the exit.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use super::attempt::Attempt;
use crate::current::{lock, text_of};
use crate::exit::{Stage, at_exit};
use crate::fixture::Store;
use crate::options::{Options, Transport};
use crate::plugin::{Event, Outcome, Plugin, Status, Summary, Test};
use crate::record::warn;
use crate::registry::{self, Hook, Module, Moment};

#[derive(Default)]
struct Run {
    groups: BTreeMap<&'static str, Arc<Mutex<Group>>>,
    /// Of every suite that has started.
    listeners: Vec<Arc<dyn Plugin>>,
    summary: Summary,
}

static RUN: LazyLock<Mutex<Run>> = LazyLock::new(|| {
    at_exit(Stage::Hooks, finish);
    Mutex::default()
});

#[derive(Default)]
struct Group {
    running: usize,
    ended: usize,
    has_started: bool,
    open: Option<Open>,
}

struct Open {
    /// What its hooks are told of themselves. The first store is the group's own.
    test: Test,
    timeout: Option<Duration>,
    failure: Option<Outcome>,
}

/// A test's stay in its groups.
pub(super) struct Entered {
    /// Outermost first.
    pub(super) modules: Vec<&'static Module>,
    /// What becomes of the test, if a hook has failed or skipped.
    pub(super) failure: Option<Outcome>,
    /// Innermost first, without the suite's.
    stores: Vec<Arc<Store>>,
    is_counted: bool,
}

fn group_of(module: &Module) -> Arc<Mutex<Group>> {
    lock(&RUN).groups.entry(module.path).or_default().clone()
}

impl Entered {
    pub(super) fn new(
        modules: Vec<&'static Module>,
        is_counted: bool,
        test: &Test,
        options: &Options,
    ) -> Self {
        let (mut stores, mut failure) = (Vec::new(), None);
        for module in &modules {
            let group = group_of(module);
            let group = &mut *lock(&group);
            group.running += 1;
            if failure.is_some() || options.skip.is_some() {
                continue;
            }
            let is_first = !std::mem::replace(&mut group.has_started, true);
            let open =
                (group.open).get_or_insert_with(|| Open::new(module, is_first, test, &stores));
            stores.insert(0, open.test.stores[0].clone());
            failure.clone_from(&open.failure);
        }
        Self {
            modules,
            failure,
            stores,
            is_counted,
        }
    }

    pub(super) fn stores(&self) -> Vec<Arc<Store>> {
        with_services(&self.stores, &self.modules)
    }
}

fn with_services(stores: &[Arc<Store>], modules: &[&'static Module]) -> Vec<Arc<Store>> {
    let services = registry::suite_in(modules).map(|it| &it.1.services);
    stores.iter().chain(services).cloned().collect()
}

impl Drop for Entered {
    fn drop(&mut self) {
        for module in self.modules.iter().rev() {
            let group = group_of(module);
            let group = &mut *lock(&group);
            group.running -= 1;
            group.ended += usize::from(self.is_counted);
            if group.running == 0 && group.ended >= module.tests {
                group
                    .open
                    .take()
                    .into_iter()
                    .for_each(|it| it.close(module));
            }
        }
    }
}

impl Open {
    fn new(module: &'static Module, is_first: bool, test: &Test, outer: &[Arc<Store>]) -> Self {
        if let Some((name, suite)) = module.suite() {
            if is_first {
                lock(&RUN)
                    .listeners
                    .extend(suite.options.plugins.iter().cloned());
                tell(&suite.options.plugins, Event::RunStarted);
            }
            tell(&suite.options.plugins, Event::SuiteStarted(name));
        }
        tell_suite(module, Event::GroupStarted(module.path));
        let stores = [&[Arc::default()], outer].concat();
        let mut open = Self {
            test: Test {
                name: module.path.into(),
                stores: with_services(&stores, &registry::modules_around(module.path)),
                ..test.clone()
            },
            timeout: registry::within(module.path, Options::default()).timeout,
            failure: None,
        };
        let outcome = open.run_hooks(module, hooks(&[module], Moment::BeforeAll), Vec::new());
        open.failure = outcome
            .filter(|it| it.status != Status::Passed)
            .map(|mut it| {
                if it.status.is_failure() {
                    it.status = Status::Aborted;
                }
                it
            });
        open
    }

    fn close(self, module: &'static Module) {
        if let Some(outcome) =
            self.run_hooks(module, Vec::new(), hooks(&[module], Moment::AfterAll))
        {
            let failures = outcome.failures.iter().map(ToString::to_string);
            outcome.notes.into_iter().chain(failures).for_each(warn);
        }
        guarded("dropping a group's state", || drop(self));
        tell_suite(module, Event::GroupFinished(module.path));
        if let Some((name, suite)) = module.suite() {
            tell(&suite.options.plugins, Event::SuiteFinished(name));
            guarded("dropping a service", || suite.services.release());
        }
    }

    fn run_hooks(
        &self,
        module: &Module,
        before: Vec<&'static Hook>,
        after: Vec<&'static Hook>,
    ) -> Option<Outcome> {
        (before.len() + after.len() > 0).then_some(())?;
        let attempt = Attempt {
            test: self.test.clone(),
            suite: registry::suite_in(&registry::modules_around(module.path))
                .map(|it| it.1.clone()),
            transport: Transport::default(),
            before,
            body: None,
            after,
            timeout: self.timeout,
            panics: None,
            asserts_elsewhere: true,
        };
        Some(attempt.run())
    }
}

/// The higher priority first. Among equals, an outer module's are around an inner one's.
pub(super) fn hooks(modules: &[&'static Module], moment: Moment) -> Vec<&'static Hook> {
    let mut modules = modules.to_vec();
    if moment == Moment::AfterEach {
        modules.reverse();
    }
    let all = modules.iter().flat_map(|it| &it.hooks).copied();
    let mut hooks = Vec::from_iter(all.filter(|it| it.moment == moment));
    hooks.sort_by_key(|it| std::cmp::Reverse(it.priority));
    hooks
}

fn guarded(what: &str, work: impl FnOnce()) {
    if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
        warn(format!("{what} panicked: {}", text_of(&*panic)));
    }
}

pub(super) fn tell(plugins: &[Arc<dyn Plugin>], event: Event<'_>) {
    for plugin in plugins {
        guarded("a listener", || plugin.listen(event));
    }
}

fn tell_suite(module: &Module, event: Event<'_>) {
    if let Some((_, suite)) = registry::suite_in(&registry::modules_around(module.path)) {
        tell(&suite.options.plugins, event);
    }
}

pub(super) fn count(status: Status) {
    lock(&RUN).summary.add(status);
}

fn finish() {
    let groups = lock(&RUN).groups.clone();
    // A path sorts before those below it.
    for (path, group) in groups.iter().rev() {
        // It is locked if it is a hook that is ending the process.
        let open = group.try_lock().ok().and_then(|mut it| it.open.take());
        if let (Some(open), Some(module)) = (open, registry::modules_around(path).pop()) {
            open.close(module);
        }
    }
    let Run {
        listeners, summary, ..
    } = std::mem::take(&mut *lock(&RUN));
    tell(&listeners, Event::RunFinished(&summary));
}
