//! Runs one of libtest's tests: each of its data sets, through its plugins, and reports them.

mod attempt;
mod scope;

use std::fmt::Write;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Instant;

use self::attempt::Attempt;
#[cfg(feature = "database")]
pub(crate) use self::attempt::block_on;
use self::scope::Entered;
use crate::cases::Set;
use crate::current::{Halt, text_of};
use crate::options::{Options, Transport};
use crate::plugin::{Event, Failure, Next, Outcome, Plugin, Status, Test};
use crate::record::{self, Record};
use crate::registry::{self, Definition, Moment};

/// The transports for tests that name none, parted by commas.
const OVER: &str = "REACTOR_TEST_OVER";

#[doc(hidden)]
pub fn run(definition: &'static Definition, sets: fn() -> Vec<Set>) {
    let (options, modules) = (
        definition.resolved(),
        registry::modules_around(definition.group()),
    );
    let test = Test {
        name: definition.full_name(),
        file: definition.file,
        line: definition.line,
        tags: options.tags.clone(),
        suite: registry::suite_in(&modules).map(|it| it.0),
        is_nested: definition.is_nested,
        stores: Vec::new(),
    };
    let entered = Entered::new(modules, definition.skipped.is_empty(), &test, &options);
    let test = Test {
        stores: entered.stores(),
        ..test
    };
    let planned = match (&options.skip, &entered.failure) {
        (Some(reason), _) => Err(Outcome::skipped(reason)),
        (_, Some(outcome)) => Err(outcome.clone()),
        _ => plan(sets, &options).map_err(|why| failed(&test, why)),
    };
    let mut outcomes = Vec::new();
    match planned {
        Err(outcome) => outcomes.push(observe(&test, test.clone(), &options, |_| outcome)),
        Ok(planned) => {
            for (label, set, transport) in planned {
                let mut one = test.clone();
                one.name.extend(label.map(|label| format!("[{label}]")));
                let work = |one: &Test| intercepted(one, &set, transport, &options, &entered);
                outcomes.push(observe(&test, one, &options, work));
            }
        }
    }
    drop(entered);
    if !record::has_runner() {
        outcomes
            .iter()
            .for_each(|(name, outcome)| print(name, outcome, &options));
    }
    if outcomes.iter().any(|it| it.1.status.is_failure()) {
        resume_unwind(Box::new(Halt));
    }
}

fn failed(test: &Test, message: String) -> Outcome {
    Outcome::of(Status::Failed, Failure::at(test.file, test.line, message))
}

/// Each data set over each transport, with what tells it from the others.
fn plan(
    sets: fn() -> Vec<Set>,
    options: &Options,
) -> Result<Vec<(Option<String>, Set, Transport)>, String> {
    let sets = catch_unwind(sets)
        .map_err(|it| format!("its data sets could not be made: {}", text_of(&*it)))?;
    if sets.is_empty() {
        return Err("it has no data sets".into());
    }
    let over = match std::env::var(OVER) {
        Ok(names) if options.over.is_empty() => (names.split(',').map(|it| it.trim().parse()))
            .collect::<Result<_, String>>()
            .map_err(|why| format!("{OVER}: {why}"))?,
        _ if options.over.is_empty() => vec![Transport::default()],
        _ => options.over.clone(),
    };
    let one = |set: &Set, transport: Transport| {
        let label = match (&set.name, over.len()) {
            (name, 1) => name.clone(),
            (Some(name), _) => Some(format!("{name}, over {transport}")),
            (None, _) => Some(format!("over {transport}")),
        };
        (label, set.clone(), transport)
    };
    Ok(sets
        .iter()
        .flat_map(|set| over.iter().map(|&it| one(set, it)))
        .collect())
}

fn intercepted(
    test: &Test,
    set: &Set,
    transport: Transport,
    options: &Options,
    entered: &Entered,
) -> Outcome {
    let attempt = Attempt {
        test: test.clone(),
        suite: registry::suite_in(&entered.modules).map(|it| it.1.clone()),
        transport,
        before: scope::hooks(&entered.modules, Moment::BeforeEach),
        body: Some(set.body.clone()),
        after: scope::hooks(&entered.modules, Moment::AfterEach),
        timeout: options.timeout,
        panics: options.panics,
        asserts_elsewhere: options.asserts_elsewhere,
    };
    let mut plugins = options.plugins.clone();
    plugins.extend(options.repeat.map(|it| Arc::new(it) as Arc<dyn Plugin>));
    plugins.extend(
        options
            .retry
            .clone()
            .map(|it| Arc::new(it) as Arc<dyn Plugin>),
    );
    let next = Next {
        plugins: &plugins,
        test,
        attempt: &|| attempt.clone().run(),
    };
    catch_unwind(AssertUnwindSafe(|| next.run()))
        .unwrap_or_else(|it| failed(test, format!("a plugin panicked: {}", text_of(&*it))))
}

/// Tells the listeners and the runner of `one`, which is a data set of `whole`.
fn observe(
    whole: &Test,
    one: Test,
    options: &Options,
    work: impl FnOnce(&Test) -> Outcome,
) -> (String, Outcome) {
    scope::tell(&options.plugins, Event::TestStarted(&one));
    if one.name != whole.name {
        let (test, name) = (whole.name.clone(), one.name.clone());
        Record::Began { test, name }.send();
    }
    let began = Instant::now();
    let mut outcome = work(&one);
    outcome.duration = began.elapsed();
    scope::count(outcome.status);
    scope::tell(&options.plugins, Event::TestFinished(&one, &outcome));
    if record::has_runner() {
        let (test, name, outcome) = (whole.name.clone(), one.name.clone(), outcome.clone());
        Record::Ended {
            test,
            name,
            outcome,
        }
        .send();
    }
    (one.name, outcome)
}

/// libtest shows the output only of a test that fails, and the rest of this must be seen too.
fn print(name: &str, outcome: &Outcome, options: &Options) {
    let mut text = format!("{}: {name}", outcome.status);
    if outcome.attempts > 1 {
        _ = write!(text, " ({} attempts)", outcome.attempts);
    }
    let doubt = options
        .doubt
        .iter()
        .map(|why| format!("its right result is in doubt: {why}"));
    let failures = outcome.failures.iter().map(Failure::to_string);
    let details = Vec::from_iter(failures.chain(outcome.notes.clone()).chain(doubt));
    for line in details.iter().flat_map(|it| it.lines()) {
        _ = write!(text, "\n  {line}");
    }
    match outcome.status.is_failure() || details.is_empty() {
        true => eprintln!("{text}"),
        false => record::warn(text),
    }
}
