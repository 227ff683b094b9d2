//! Lists and runs the tests of one binary, by libtest's output and the kit's records.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};

use reactor_test::__private::{CHANNEL, LISTING, Listed, PROTOCOL, Record};
use reactor_test::plugin::{Failure, Outcome, Status};
use tempfile::NamedTempFile;

use crate::Result;
use crate::cargo::{Program, Workspace};
use crate::options::Options;
use crate::report::{Entry, Report};

/// Tests on one command line, which the kernel bounds.
const MAX_NAMES: usize = 5000;
/// The name of the one test of a binary that has a harness of its own.
const WHOLE: &str = "(all)";

pub(crate) struct Binary<'b> {
    program: Program,
    workspace: &'b Workspace,
    options: &'b Options,
    /// Where a listing's counters of coverage go.
    unused: Option<PathBuf>,
}

/// Tests with an equal one share a process.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Launch {
    pub(crate) coverage: Option<PathBuf>,
    pub(crate) profile: Option<PathBuf>,
}

/// What one process left.
struct Ended {
    status: ExitStatus,
    stdout: String,
    stderr: String,
    records: Vec<Record>,
}

impl<'b> Binary<'b> {
    pub(crate) fn new(
        program: Program,
        workspace: &'b Workspace,
        options: &'b Options,
        unused: Option<PathBuf>,
    ) -> Self {
        Self {
            program,
            workspace,
            options,
            unused,
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.program.name
    }

    pub(crate) fn entry(&self, test: &Listed) -> Entry {
        Entry {
            name: test.name.clone(),
            binary: self.name().into(),
            test: test.clone(),
            outcome: test
                .skipped
                .clone()
                .map(Outcome::skipped)
                .unwrap_or_default(),
            ..Entry::default()
        }
    }

    /// Files stand in for pipes, which a test's stray child could hold open.
    fn start(&self, arguments: &[&str], launch: &Launch) -> Result<Ended> {
        let new = || NamedTempFile::new_in(&self.workspace.output);
        let (stdout, stderr, channel) = (new()?, new()?, new()?);
        let mut command = Command::new(&self.program.path);
        if let Some(file) = &launch.profile {
            command = Command::new("valgrind");
            command.args([
                "-q",
                "--tool=callgrind",
                &format!("--callgrind-out-file={}", file.display()),
            ]);
            command.arg(&self.program.path);
        }
        command
            .args(arguments)
            .current_dir(&self.program.folder)
            .envs(&self.program.variables);
        command.env(
            CHANNEL,
            format!("{}:{}", std::process::id(), channel.path().display()),
        );
        command
            .env_remove("RUST_TEST_NOCAPTURE")
            .envs(arguments.contains(&"--list").then_some((LISTING, "1")));
        command.envs(
            launch
                .coverage
                .iter()
                .chain(&self.unused)
                .next()
                .map(|it| ("LLVM_PROFILE_FILE", it)),
        );
        command.envs(
            self.options
                .over
                .as_ref()
                .map(|it| ("REACTOR_TEST_OVER", it)),
        );
        command.envs(
            self.options
                .threads
                .map(|it| ("RUST_TEST_THREADS", it.to_string())),
        );
        command
            .stdin(Stdio::null())
            .stdout(stdout.reopen()?)
            .stderr(stderr.reopen()?);
        let status = command
            .status()
            .map_err(|why| format!("cannot run {}: {why}", self.name()))?;
        let read = |file: NamedTempFile| {
            fs::read(file.path()).map(|it| String::from_utf8_lossy(&it).into_owned())
        };
        Ok(Ended {
            status,
            stdout: read(stdout)?,
            stderr: read(stderr)?,
            records: read(channel)?
                .lines()
                .filter_map(|it| serde_json::from_str(it).ok())
                .collect(),
        })
    }

    pub(crate) fn list(&self) -> Result<Vec<Listed>> {
        let plain = |name: &str| Listed {
            name: name.into(),
            file: self.program.source.clone(),
            ..Listed::default()
        };
        let all = self.start(&["--list"], &Launch::default())?;
        if !all.status.success()
            || !all
                .stdout
                .lines()
                .any(|it| it.ends_with(" benchmarks") || it.ends_with(" benchmark"))
        {
            return Ok(vec![plain(WHOLE)]);
        }
        let mut tests =
            BTreeMap::from_iter(all.listed().map(|name| (name.to_owned(), plain(name))));
        for name in self
            .start(&["--list", "--ignored"], &Launch::default())?
            .listed()
        {
            tests
                .entry(name.into())
                .and_modify(|it| it.skipped = Some("ignored".into()));
        }
        for record in all.records {
            match record {
                Record::Protocol(PROTOCOL) => {}
                Record::Warning(text) => return Err(text.into()),
                Record::Listed(test) => {
                    _ = tests.entry(test.name.clone()).and_modify(|it| *it = test)
                }
                _ => {
                    return Err(
                        "the tests use another version of reactor-test; install that one's runner"
                            .into(),
                    );
                }
            }
        }
        let mut tests = Vec::from_iter(tests.into_values());
        tests.sort_by_cached_key(|it| (it.suite.clone(), it.heading.clone()));
        Ok(tests)
    }

    /// The entries are in the order of `tests`.
    pub(crate) fn run(
        &self,
        tests: &[Listed],
        report: &mut Report,
        launch_of: impl Fn(&Listed) -> Launch,
    ) -> Result<Vec<Entry>> {
        let (mut batches, mut entries) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for test in tests {
            match test.skipped {
                Some(_) => entries.push(self.entry(test)),
                None => batches.entry(launch_of(test)).or_default().push(test),
            }
        }
        for (launch, batch) in &batches {
            for part in batch.chunks(MAX_NAMES) {
                entries.extend(self.run_together(part, launch, report)?);
            }
        }
        let places = BTreeMap::from_iter(tests.iter().map(|it| &it.name).zip(0..));
        entries.sort_by_key(|it| places.get(&it.test.name).copied().unwrap_or(usize::MAX));
        Ok(entries)
    }

    /// If the process dies, each test that had not ended gets one of its own, to find the cause.
    fn run_together(
        &self,
        tests: &[&Listed],
        launch: &Launch,
        report: &mut Report,
    ) -> Result<Vec<Entry>> {
        let mut arguments = vec!["--exact", "--color=never", "--show-output"];
        arguments.extend(tests.iter().map(|it| &*it.name));
        let is_whole = tests[0].name == WHOLE;
        let ended = self.start(if is_whole { &[] } else { &arguments }, launch)?;
        if is_whole && ended.status.success() {
            return Ok(vec![self.entry(tests[0])]);
        }
        let (verdicts, outputs, mut recorded) = (
            ended.verdicts(),
            ended.outputs(),
            BTreeMap::<_, Vec<_>>::new(),
        );
        for record in &ended.records {
            match record {
                Record::Ended {
                    test,
                    name,
                    outcome,
                } => recorded.entry(&**test).or_default().push((name, outcome)),
                Record::Warning(text) => report.warnings.push(text.clone()),
                _ => {}
            }
        }
        let (mut entries, mut is_explained) = (Vec::new(), ended.is_orderly());
        for &test in tests {
            let (has_passed, output) = (
                verdicts.get(&*test.name),
                outputs.get(&*test.name).copied().unwrap_or_default(),
            );
            if has_passed.is_none() && tests.len() > 1 {
                let alone = self.run_together(&[test], launch, report)?;
                is_explained |= alone.iter().any(|it| it.has_crashed);
                entries.extend(alone);
                continue;
            }
            let sets = recorded.remove(&*test.name).unwrap_or_default();
            let mut own = Vec::from_iter(sets.into_iter().map(|(name, outcome)| Entry {
                name: name.clone(),
                outcome: outcome.clone(),
                is_measured: true,
                ..self.entry(test)
            }));
            let has_failed = |it: &Entry| it.outcome.status.is_failure();
            match has_passed {
                None => {
                    let mut crashed = ended.crash(self.entry(test));
                    if let Some(set) = ended.unfinished_set(&test.name) {
                        crashed.name = set.into();
                        crashed
                            .outcome
                            .notes
                            .push("its later data sets did not run".into());
                    }
                    own.push(crashed);
                    is_explained = true;
                }
                Some(false) if !own.iter().any(has_failed) => {
                    own.push(plain_failure(self.entry(test), output))
                }
                Some(_) if own.is_empty() => own.push(self.entry(test)),
                Some(_) => {}
            }
            // The sets of one test have one output between them.
            let bearer = own.iter().rposition(has_failed).unwrap_or(own.len() - 1);
            own[bearer].output += output;
            entries.append(&mut own);
        }
        if !is_explained {
            let whole = Entry::broken(self.name(), &self.program.source, String::new());
            entries.push(ended.crash(Entry {
                binary: self.name().into(),
                ..whole
            }));
        }
        Ok(entries)
    }
}

/// For a test that the kit does not run, whose panic is in its output.
fn plain_failure(mut entry: Entry, output: &str) -> Entry {
    let panic = output.rsplit_once(" panicked at ").and_then(|(_, rest)| {
        let (place, message) = rest.split_once(":\n")?;
        let (file, line) = place.rsplit_once(':')?.0.rsplit_once(':')?;
        let message = message
            .split("\nnote: run with")
            .next()?
            .split("\nstack backtrace")
            .next()?;
        Some(Failure::at(file, line.parse().ok()?, message.trim_end()))
    });
    entry.outcome.status = Status::Failed;
    entry.outcome.failures =
        vec![panic.unwrap_or_else(|| Failure::at(&entry.test.file, entry.test.line, output))];
    entry
}

impl Ended {
    fn listed(&self) -> impl Iterator<Item = &str> {
        self.stdout
            .lines()
            .filter_map(|it| it.strip_suffix(": test"))
    }

    /// What libtest printed before its last line, if it got that far.
    fn before_summary(&self) -> Option<&str> {
        self.stdout.rsplit_once("\ntest result: ").map(|it| it.0)
    }

    fn is_orderly(&self) -> bool {
        let has_failures = self.verdicts().values().any(|has_passed| !has_passed);
        self.before_summary().is_some()
            && self.status.code() == Some(if has_failures { 101 } else { 0 })
    }

    /// Whether each test that ended has passed. A test's children can write into the lines that say
    /// so as they come, so the lists at the end count where there are any.
    fn verdicts(&self) -> BTreeMap<&str, bool> {
        let Some(text) = self.before_summary() else {
            let lines = self
                .stdout
                .lines()
                .filter_map(|it| it.strip_prefix("test ")?.split_once(" ... "));
            let passed = lines.filter(|it| it.1 == "ok");
            return passed
                .map(|(name, _)| (name.trim_end_matches(" - should panic"), true))
                .collect();
        };
        let list = |title: &str| {
            let lines = text
                .rsplit_once(title)
                .into_iter()
                .flat_map(|it| it.1.lines());
            BTreeSet::from_iter(lines.map_while(|it| it.strip_prefix("    ")))
        };
        let mut verdicts =
            BTreeMap::from_iter(list("\nsuccesses:\n").into_iter().map(|it| (it, true)));
        if self.stdout[text.len()..].starts_with("\ntest result: FAILED") {
            verdicts.extend(list("\nfailures:\n").into_iter().map(|it| (it, false)));
        }
        verdicts
    }

    fn outputs(&self) -> BTreeMap<&str, &str> {
        let sections = self
            .stdout
            .split("\n---- ")
            .skip(1)
            .filter_map(|it| it.split_once(" stdout ----\n"));
        fn own(text: &str) -> &str {
            let ends = ["\n\nsuccesses:\n    ", "\n\nfailures:\n    "]
                .into_iter()
                .filter_map(|it| text.find(it));
            text[..ends.min().unwrap_or(text.len())].trim_matches('\n')
        }
        sections.map(|(name, text)| (name, own(text))).collect()
    }

    fn unfinished_set(&self, of: &str) -> Option<&str> {
        self.records.iter().fold(None, |open, record| match record {
            Record::Began { test, name } if test == of => Some(name),
            Record::Ended { test, .. } if test == of => None,
            _ => open,
        })
    }

    fn crash(&self, mut entry: Entry) -> Entry {
        let message = format!(
            "the test binary ended with {}\n{}",
            self.status,
            self.stderr.trim()
        );
        (entry.outcome.status, entry.has_crashed) = (Status::Failed, true);
        entry.outcome.failures = vec![Failure::at(
            &entry.test.file,
            entry.test.line,
            message.trim_end(),
        )];
        entry
    }
}
