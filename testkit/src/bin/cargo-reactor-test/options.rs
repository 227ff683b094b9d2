//! The command line.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use lexopt::prelude::*;
use reactor_test::__private::Listed;
use reactor_test::Transport;

use crate::Result;

pub(crate) const HELP: &str = "\
Runs a package's tests, and reports on them.

Usage: cargo reactor-test [OPTIONS] [NAME...] [-- OPTIONS OF CARGO TEST]
       cargo reactor-test skills [FOLDER] [--dry-run]

Selecting (a test must fit each kind, and any one of a kind):
  NAME                 a part of its name; with --exact, all of it
  --file PATH          its source file, or a folder around that
  --suite NAME         its suite
  --tag TAG            one of its tags; TAG may be a list with commas
  --exclude-tag TAG    none of its tags
  --failed             it failed when it last ran
  --list               show them, and run none

Running:
  --over LIST          transports for tests that name none:
                       in_process, http1, http2, tls, http2_tls
  --threads N          tests at once
  --coverage           write lcov and Cobertura, and print totals
  --profile            write a callgrind file for each test
  -p, -F, --workspace, --release, --manifest-path, --lib, --bin, --test, --example
                       as for cargo test

Reporting:
  -q, --quiet          only failures and the summary
  -v, --verbose        also times, counts of assertions, and the output of all tests
  --no-color           no colours; NO_COLOR does the same
  --json               one document of JSON, and nothing else
  --junit FILE         also write JUnit XML

`skills` installs guides for coding agents, into .agents/skills by default.
";

pub(crate) enum Action {
    Help,
    Skills { folder: PathBuf, is_dry: bool },
    Test(Box<Options>),
}

#[derive(Default)]
pub(crate) struct Options {
    names: Vec<String>,
    is_exact: bool,
    files: Vec<PathBuf>,
    suites: Vec<String>,
    tags: Vec<String>,
    excluded_tags: Vec<String>,
    pub(crate) only_failed: bool,
    pub(crate) is_listing: bool,
    pub(crate) over: Option<String>,
    pub(crate) threads: Option<std::num::NonZeroU32>,
    pub(crate) has_coverage: bool,
    pub(crate) has_profiles: bool,
    /// For `cargo test`.
    pub(crate) cargo: Vec<OsString>,
    pub(crate) is_quiet: bool,
    pub(crate) is_verbose: bool,
    pub(crate) is_plain: bool,
    pub(crate) is_json: bool,
    pub(crate) junit: Option<PathBuf>,
}

pub(crate) fn parse() -> Result<Action> {
    // Cargo passes on the name that it was given.
    let mut arguments = std::env::args_os().skip(1).peekable();
    arguments.next_if(|it| it == "reactor-test");
    if arguments.next_if(|it| it == "skills").is_some() {
        return skills(lexopt::Parser::from_args(arguments));
    }
    let mut options = Options::default();
    let mut parser = lexopt::Parser::from_args(arguments.by_ref().take_while(|it| it != "--"));
    let list = |value: OsString| {
        Result::Ok(Vec::from_iter(
            value.string()?.split(',').map(|it| it.trim().to_owned()),
        ))
    };
    while let Some(argument) = parser.next()? {
        match argument {
            Value(name) => options.names.push(name.string()?),
            Long("exact") => options.is_exact = true,
            Long("file") => {
                let path = PathBuf::from(parser.value()?);
                options.files.push(path.canonicalize().unwrap_or(path));
            }
            Long("suite") => options.suites.extend(list(parser.value()?)?),
            Long("tag") => options.tags.extend(list(parser.value()?)?),
            Long("exclude-tag") => options.excluded_tags.extend(list(parser.value()?)?),
            Long("failed") => options.only_failed = true,
            Long("list") => options.is_listing = true,
            Long("over") => {
                let names = list(parser.value()?)?;
                names
                    .iter()
                    .try_for_each(|it| it.parse::<Transport>().map(drop))?;
                options.over = Some(names.join(","));
            }
            Long("threads") => options.threads = Some(parser.value()?.parse()?),
            Long("coverage") => options.has_coverage = true,
            Long("profile") => options.has_profiles = true,
            Short('q') | Long("quiet") => options.is_quiet = true,
            Short('v') | Long("verbose") => options.is_verbose = true,
            Long("no-color") => options.is_plain = true,
            Long("json") => options.is_json = true,
            Long("junit") => options.junit = Some(parser.value()?.into()),
            Long(flag @ ("workspace" | "release" | "lib" | "all-features" | "locked")) => {
                options.cargo.push(format!("--{flag}").into())
            }
            Short(flag @ ('p' | 'F')) => options
                .cargo
                .extend([format!("-{flag}").into(), parser.value()?]),
            Long(
                flag @ ("package" | "features" | "manifest-path" | "bin" | "test" | "example"),
            ) => {
                options
                    .cargo
                    .extend([format!("--{flag}").into(), parser.value()?]);
            }
            Short('h') | Long("help") => return Ok(Action::Help),
            other => {
                return Err(
                    format!("{}; see cargo reactor-test --help", other.unexpected()).into(),
                );
            }
        }
    }
    options.cargo.extend(arguments);
    Ok(Action::Test(Box::new(options)))
}

fn skills(mut parser: lexopt::Parser) -> Result<Action> {
    let (mut folder, mut is_dry) = (None, false);
    while let Some(argument) = parser.next()? {
        match argument {
            Value(path) if folder.is_none() => folder = Some(path.into()),
            Long("dry-run") => is_dry = true,
            Short('h') | Long("help") => return Ok(Action::Help),
            other => return Err(other.unexpected().into()),
        }
    }
    let folder = folder.unwrap_or_else(|| ".agents/skills".into());
    Ok(Action::Skills { folder, is_dry })
}

impl Options {
    pub(crate) fn selects(&self, test: &Listed, root: &Path) -> bool {
        fn any<T>(wanted: &[T], fits: impl Fn(&T) -> bool) -> bool {
            wanted.is_empty() || wanted.iter().any(fits)
        }
        // A name from a report may have a data set in it, and those run together.
        let is_named = |name: &String| match name.split('[').next().unwrap_or_default() {
            name if self.is_exact => test.name == name,
            name => test.name.contains(name),
        };
        let file = root.join(&test.file);
        any(&self.names, is_named)
            && any(&self.files, |it| {
                file.starts_with(root.join(it)) || file.ends_with(it)
            })
            && any(&self.suites, |it| test.suite.as_ref() == Some(it))
            && any(&self.tags, |it| test.tags.contains(it))
            && !self.excluded_tags.iter().any(|it| test.tags.contains(it))
    }
}
