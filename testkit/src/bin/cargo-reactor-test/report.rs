//! The results of a run, and the list of failures that outlives it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use reactor_test::__private::Listed;
use reactor_test::plugin::{Failure, Outcome, Status, Summary};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::coverage::Covered;
use crate::text::Printer;

#[derive(Default)]
pub(crate) struct Report {
    pub(crate) entries: Vec<Entry>,
    pub(crate) summary: Summary,
    pub(crate) warnings: Vec<String>,
    pub(crate) duration: Duration,
    pub(crate) coverage: Option<Covered>,
    pub(crate) profiles: Option<PathBuf>,
}

/// A test, or one data set of one.
#[derive(Default)]
pub(crate) struct Entry {
    pub(crate) name: String,
    pub(crate) binary: String,
    pub(crate) test: Listed,
    pub(crate) outcome: Outcome,
    /// False where the kit did not run it, so that its time and its assertions are not known.
    pub(crate) is_measured: bool,
    pub(crate) has_crashed: bool,
    pub(crate) output: String,
}

impl Entry {
    /// A failure that is no test's.
    pub(crate) fn broken(name: &str, file: &str, message: String) -> Self {
        let mut entry = Self::default();
        (entry.name, entry.test.file) = (name.into(), file.into());
        (entry.outcome.status, entry.outcome.failures) =
            (Status::Failed, vec![Failure::at(file, 0, message)]);
        entry
    }

    /// Its failures, and then all else that is said of it.
    pub(crate) fn details(&self) -> Vec<String> {
        let failures = self.outcome.failures.iter().map(Failure::to_string);
        let doubt = self
            .test
            .doubt
            .iter()
            .map(|why| format!("its right result is in doubt: {why}"));
        failures
            .chain(self.outcome.notes.clone())
            .chain(doubt)
            .collect()
    }
}

impl Report {
    pub(crate) fn add(&mut self, entries: impl IntoIterator<Item = Entry>, printer: &mut Printer) {
        for entry in entries {
            printer.entry(&entry);
            self.summary.add(entry.outcome.status);
            self.entries.push(entry);
        }
    }
}

/// Each is a binary and a test. A test with no name stands for all of its binary.
type Failures = BTreeSet<(String, String)>;

#[derive(Serialize, Deserialize)]
struct Kept {
    version: u32,
    failed: Failures,
}

const FILE: &str = "failed.json";
const VERSION: u32 = 1;

pub(crate) fn last_failures(folder: &Path) -> Failures {
    let kept =
        serde_json::from_slice::<Kept>(&std::fs::read(folder.join(FILE)).unwrap_or_default());
    kept.ok()
        .filter(|it| it.version == VERSION)
        .map(|it| it.failed)
        .unwrap_or_default()
}

pub(crate) fn keep_failures(folder: &Path, failed: &Failures) -> Result {
    let kept = Kept {
        version: VERSION,
        failed: failed.clone(),
    };
    crate::write(&folder.join(FILE), &serde_json::to_string(&kept)?)
}
