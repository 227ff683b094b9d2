//! What a test binary tells `cargo reactor-test`: lines of JSON, in a file that the runner names.
#![expect(missing_docs, reason = "it is public only for the runner")]

use std::fs::File;
use std::io::Write;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use crate::outcome::Outcome;

/// Holds the runner's process id, a colon, and the file. The id keeps a test's children out.
pub const CHANNEL: &str = "REACTOR_TEST_CHANNEL";
/// If it is set too, the binary lists its tests as it exits.
pub const LISTING: &str = "REACTOR_TEST_LISTING";
/// The runner refuses a binary that speaks another.
pub const PROTOCOL: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub enum Record {
    Protocol(u32),
    Listed(Listed),
    /// Only a data set is announced.
    Began {
        test: String,
        name: String,
    },
    Ended {
        test: String,
        /// With its data set.
        name: String,
        outcome: Outcome,
    },
    /// Something that belongs to no test.
    Warning(String),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Listed {
    pub name: String,
    pub file: String,
    pub line: u32,
    pub suite: Option<String>,
    pub heading: Option<String>,
    pub tags: Vec<String>,
    pub covers: Vec<String>,
    pub doubt: Option<String>,
    pub skipped: Option<String>,
}

static FILE: LazyLock<Option<File>> = LazyLock::new(|| {
    let channel = std::env::var(CHANNEL).ok()?;
    let (runner, path) = channel.split_once(':')?;
    (runner.parse() == Ok(std::os::unix::process::parent_id())).then_some(())?;
    File::options().append(true).open(path).ok()
});

pub(crate) fn has_runner() -> bool {
    FILE.is_some()
}

impl Record {
    /// One write, so that lines from several threads do not mix.
    pub(crate) fn send(&self) {
        if let (Some(mut file), Ok(line)) = (FILE.as_ref(), serde_json::to_string(self)) {
            _ = file.write_all((line + "\n").as_bytes());
        }
    }
}

/// Says what must be seen although no test fails of it, past libtest's capture.
pub(crate) fn warn(message: String) {
    match has_runner() {
        true => Record::Warning(message).send(),
        false => _ = std::io::stderr().write_all(format!("\n{message}\n").as_bytes()),
    }
}
