//! The tests, hooks, groups and suites that the macros have put into this binary.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, OnceLock};

use crate::cases::Work;
use crate::exit::{Stage, at_exit};
use crate::options::Options;
use crate::record::{LISTING, Listed, PROTOCOL, Record};
use crate::suite::Suite;

/// Each is for the module whose path it has.
#[doc(hidden)]
pub enum Entry {
    Test(&'static Definition),
    Hook(Hook),
    Group(&'static str, fn(&mut Options)),
    Suite(&'static str, &'static str, fn() -> Suite),
}

#[doc(hidden)]
#[linkme::distributed_slice]
pub static ENTRIES: [Entry];

#[doc(hidden)]
pub struct Definition {
    pub module: &'static str,
    pub name: &'static str,
    pub file: &'static str,
    pub line: u32,
    /// Whether its module was made by a macro, and so is no group.
    pub is_nested: bool,
    /// The reason, if libtest is told to ignore it.
    pub skipped: &'static str,
    pub options: fn(&mut Options),
}

#[doc(hidden)]
pub struct Hook {
    pub module: &'static str,
    pub name: &'static str,
    pub file: &'static str,
    pub line: u32,
    pub moment: Moment,
    pub priority: i32,
    pub run: fn() -> Work,
}

#[doc(hidden)]
#[derive(Clone, Copy, PartialEq)]
pub enum Moment {
    BeforeAll,
    BeforeEach,
    AfterEach,
    AfterAll,
}

type Named = (&'static str, fn() -> Suite);

/// A module that has tests, or says something of those below it.
#[derive(Default)]
pub(crate) struct Module {
    pub(crate) path: &'static str,
    /// In the order of the source.
    pub(crate) hooks: Vec<&'static Hook>,
    /// The tests in it and below it that a whole run has.
    pub(crate) tests: usize,
    group: Vec<fn(&mut Options)>,
    suite: Option<Named>,
    options: OnceLock<Options>,
    built: OnceLock<Arc<Suite>>,
}

static MODULES: LazyLock<BTreeMap<&str, Module>> = LazyLock::new(|| {
    let mut modules = BTreeMap::<_, Module>::new();
    for entry in ENTRIES {
        let path = match entry {
            Entry::Test(test) => test.group(),
            Entry::Hook(hook) => hook.module,
            Entry::Group(path, _) | Entry::Suite(path, ..) => path,
        };
        let module = modules.entry(path).or_default();
        module.path = path;
        match entry {
            Entry::Test(_) => {}
            Entry::Hook(hook) => module.hooks.push(hook),
            Entry::Group(_, options) => module.group.push(*options),
            Entry::Suite(_, name, build) => module.suite = Some((name, *build)),
        }
    }
    modules
        .values_mut()
        .for_each(|it| it.hooks.sort_by_key(|hook| hook.line));
    for test in tests().filter(|it| it.skipped.is_empty()) {
        for path in ancestors(test.group()) {
            modules.entry(path).and_modify(|it| it.tests += 1);
        }
    }
    modules
});

fn tests() -> impl Iterator<Item = &'static Definition> {
    ENTRIES.iter().filter_map(|entry| match entry {
        Entry::Test(test) => Some(*test),
        _ => None,
    })
}

/// From the crate's root down to `path` itself.
fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices("::")
        .map(|(end, _)| &path[..end])
        .chain([path])
}

/// Outermost first.
pub(crate) fn modules_around(path: &str) -> Vec<&'static Module> {
    ancestors(path).filter_map(|it| MODULES.get(it)).collect()
}

/// The nearest of them that has a suite, and that suite's name.
pub(crate) fn suite_in(modules: &[&'static Module]) -> Option<(&'static str, &'static Arc<Suite>)> {
    modules.iter().rev().find_map(|module| module.suite())
}

impl Module {
    pub(crate) fn suite(&self) -> Option<(&'static str, &Arc<Suite>)> {
        let (name, build) = self.suite?;
        Some((name, self.built.get_or_init(|| Arc::new(build()))))
    }

    fn options(&self) -> &Options {
        self.options.get_or_init(|| {
            let mut options = Options::default();
            self.group.iter().for_each(|fill| fill(&mut options));
            options
        })
    }
}

impl Definition {
    pub(crate) fn group(&self) -> &'static str {
        match self.module.rsplit_once("::") {
            Some((parent, _)) if self.is_nested => parent,
            _ => self.module,
        }
    }

    /// As libtest has it.
    pub(crate) fn full_name(&self) -> String {
        match self.module.split_once("::") {
            Some((_crate, path)) => format!("{path}::{}", self.name),
            None => self.name.into(),
        }
    }

    /// Its own, within those of its groups and its suite.
    pub(crate) fn resolved(&self) -> Options {
        let mut options = Options::default();
        (self.options)(&mut options);
        within(self.group(), options)
    }
}

/// `options`, within those of the module at `path`, of the groups around it, and of its suite.
pub(crate) fn within(path: &str, options: Options) -> Options {
    let modules = modules_around(path);
    let groups = modules.iter().rev().map(|it| it.options());
    let outer = groups.chain(suite_in(&modules).map(|(_, suite)| &suite.options));
    outer.fold(options, Options::within)
}

/// `--list` runs no code of ours, so this is arranged before `main`.
#[used]
// SAFETY: the section holds pointers to functions that the loader calls, and this one neither
// unwinds nor needs what `main` sets up.
#[unsafe(link_section = ".init_array")]
static LIST_IF_ASKED: extern "C" fn() = {
    extern "C" fn arrange() {
        if std::env::var_os(LISTING).is_some() {
            at_exit(Stage::Hooks, list);
        }
    }
    arrange
};

fn list() {
    Record::Protocol(PROTOCOL).send();
    for test in tests() {
        let known = std::panic::catch_unwind(|| {
            let suite = suite_in(&modules_around(test.group())).map(|it| it.0.to_owned());
            (test.resolved(), suite)
        });
        // Without its suite's tags, a test would drop out of a selection unseen.
        let (options, suite) = match known {
            Ok(known) => known,
            Err(panic) => {
                let (name, cause) = (test.full_name(), crate::current::text_of(&*panic));
                return Record::Warning(format!("the suite of {name} panicked: {cause}")).send();
            }
        };
        let listed = Listed {
            name: test.full_name(),
            file: test.file.into(),
            line: test.line,
            suite,
            heading: options.heading,
            tags: options.tags,
            covers: options.covers,
            doubt: options.doubt,
            skipped: Some(test.skipped.into()).filter(|it: &String| !it.is_empty()),
        };
        Record::Listed(listed).send();
    }
}
