//! Log settings.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::problems::Checks;

/// Where the server's own messages go, and in what form.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Log {
    /// The least severe level that is written.
    pub level: LogLevel,
    /// Other levels for crates or modules, such as {"sqlx": "warn", "shop::cart": "debug"}.
    pub modules: BTreeMap<String, LogLevel>,
    /// The log file; empty logs to the console only.
    pub file: PathBuf,
    /// The bytes at which a log file is full and the next is begun.
    #[cfg_attr(feature = "schema", schemars(range(min = 1)))]
    pub max_file_size: u64,
    /// The number of dated files kept; 1 writes the plain path and never rotates it.
    #[cfg_attr(feature = "schema", schemars(range(min = 1)))]
    pub max_files: usize,
    /// The form of each line.
    pub format: LogFormat,
    /// Whether messages also go to syslog.
    pub syslog: bool,
    /// The log with a line for each request.
    pub access: AccessLog,
}

impl Default for Log {
    fn default() -> Self {
        Self {
            level: LogLevel::Info,
            modules: BTreeMap::new(),
            file: PathBuf::new(),
            max_file_size: 10 << 20,
            max_files: 3,
            format: LogFormat::Text,
            syslog: false,
            access: AccessLog::default(),
        }
    }
}

impl Log {
    pub(super) fn check(&self, checks: &mut Checks) {
        checks.require(
            self.max_file_size > 0,
            "max_file_size",
            "must be at least 1",
        );
        checks.require(self.max_files > 0, "max_files", "must be at least 1");
        for (key, path) in [("file", &self.file), ("access.file", &self.access.file)] {
            let text = path.as_os_str().as_encoded_bytes();
            let names_file = path.file_name().is_some() && !text.ends_with(b"/");
            checks.require(
                text.is_empty() || names_file,
                key,
                "must name a file, not a folder",
            );
        }
        let access = &self.access;
        checks.require(
            !access.enabled || access.file.as_os_str().is_empty() || access.file != self.file,
            "access.file",
            "must differ from log.file",
        );
    }
}

/// The log with a line for each request.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct AccessLog {
    /// Whether requests are logged.
    pub enabled: bool,
    /// The file, rotated as log.file is; empty writes to standard output.
    pub file: PathBuf,
    /// The form of each line.
    pub format: AccessFormat,
    /// Whether query strings are logged. They often hold tokens.
    pub query: bool,
}

/// How severe a message is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum LogLevel {
    /// Every step.
    Trace,
    /// Details for finding a fault.
    Debug,
    /// Starts, stops and reloads.
    #[default]
    Info,
    /// Trouble that the server works around.
    Warn,
    /// Something failed.
    Error,
    /// The server cannot go on.
    Critical,
}

/// The form of the server's log lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum LogFormat {
    /// Time, name and level in brackets, then the message.
    #[default]
    Text,
    /// One JSON object on each line.
    Json,
}

/// The form of the access log's lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AccessFormat {
    /// The combined format of Apache and nginx.
    #[default]
    Combined,
    /// One JSON object on each line.
    Json,
}
