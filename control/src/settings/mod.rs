//! Resolves the config: defaults, then the file, then the environment, then flags.

mod decode;
mod document;
mod environment;
mod paths;
mod protection;
mod restart;
pub(crate) mod scalar;
pub(crate) mod schema;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::ffi::OsString;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use reactor_server::config::{Config, Files, LogLevel, Route};
use reactor_server::host::{SetupError, Snapshot};
use serde_json::{Value, json};

use crate::failure::{Context, Failure, Result, fail};
use decode::Text;
pub(crate) use environment::VARIABLES;
pub(crate) use paths::input_paths;

const DEFAULT_FILE: &str = "config/server.json";
/// Room for a hundred thousand routes; anything larger is the wrong file.
const MAX_FILE_BYTES: u64 = 16 << 20;
/// More faults than this in one report help nobody.
const MAX_MESSAGES: usize = 20;

/// The settings given on the command line.
#[derive(Clone, Debug, Default)]
pub(crate) struct Flags {
    pub(crate) file: Option<PathBuf>,
    pub(crate) port: Option<u16>,
    pub(crate) host: Option<IpAddr>,
    pub(crate) log_level: Option<LogLevel>,
    pub(crate) workers: Option<usize>,
    pub(crate) root: Option<PathBuf>,
}

/// Where the config comes from. It is kept so that a reload resolves it the same way.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    flags: Flags,
    environment: HashMap<OsString, OsString>,
    /// The default file may be absent, but not vanish: a reload would fall back to the defaults.
    pub(crate) file_required: bool,
    /// For a daemon, which has moved to `/`: the folder that it was started in.
    pub(crate) daemon_base: Option<PathBuf>,
}

impl Source {
    pub(crate) fn new(flags: Flags) -> Self {
        Self {
            file_required: flags.file.is_some(),
            flags,
            environment: std::env::vars_os().collect(),
            daemon_base: None,
        }
    }

    pub(crate) fn file(&self) -> PathBuf {
        let file = self
            .flags
            .file
            .as_deref()
            .unwrap_or(Path::new(DEFAULT_FILE));
        self.daemon_base
            .as_deref()
            .unwrap_or(Path::new(""))
            .join(file)
    }

    /// Where the settings of the last [`Source::load`] came from, as a sentence.
    pub(crate) fn provenance(&self) -> String {
        let file = self.file();
        let file = std::path::absolute(&file).unwrap_or(file);
        match self.file_required {
            true => format!("Read {}", file.display()),
            false => format!(
                "No config file was read, since there is no {}",
                file.display()
            ),
        }
    }

    /// Resolves and checks the config, without opening the files that it names.
    pub(crate) fn load(&mut self) -> Result<Settings> {
        let mut draft = Draft::default();
        if let Some(bytes) = self.read_file()? {
            draft.text = Text::decode(self.file(), &bytes)?;
            document::read(&mut draft)?;
            self.file_required = true;
        }
        environment::read(&self.environment, &mut draft);
        self.read_flags(&mut draft);
        let mut settings = draft.finish()?;
        if let Some(base) = &self.daemon_base {
            settings.prepare_for_daemon(base)?;
        }
        Ok(settings)
    }

    fn read_file(&self) -> Result<Option<Vec<u8>>> {
        let path = self.file();
        let bytes = match read_bounded(&path) {
            Err(_) if !self.file_required && !path.exists() => return Ok(None),
            read => read.cannot(format_args!("read the config file {}", path.display()))?,
        };
        if bytes.len() as u64 > MAX_FILE_BYTES {
            fail!(
                "{}: a config file may be at most {} MiB",
                path.display(),
                MAX_FILE_BYTES >> 20
            );
        }
        Ok(Some(bytes))
    }

    fn read_flags(&self, draft: &mut Draft) {
        let flags = &self.flags;
        let values = [
            ("--port", "bind_port", json!(flags.port)),
            ("--host", "bind_host", json!(flags.host)),
            ("--log-level", "log.level", json!(flags.log_level)),
            ("--workers", "worker_threads", json!(flags.workers)),
        ];
        for (flag, key, value) in values.into_iter().filter(|(.., value)| !value.is_null()) {
            draft.set(key, value, flag);
        }
        if let Some(root) = &flags.root {
            let mut route = Route::default();
            route.path = "/*path".to_owned();
            route.files.insert(Files::default()).root = root.clone();
            draft.add_route(&route, "--root");
        }
    }
}

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe that has no writer would otherwise hang a reload.
    let file = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)?;
    rustix::io::ioctl_fionbio(&file, false)?;
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// A resolved config that remembers where each value came from.
#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) config: Config,
    pub(crate) warnings: Vec<String>,
    draft: Draft,
}

impl Settings {
    /// Reads the certificates and compiles the routes.
    pub(crate) fn snapshot(&mut self) -> Result<Snapshot> {
        let snapshot =
            Snapshot::build(self.config.clone()).map_err(|error| self.explain(&error))?;
        self.warnings.extend_from_slice(snapshot.warnings());
        Ok(snapshot)
    }

    /// Puts the place of the setting at fault before the server's own words.
    pub(crate) fn explain(&self, error: &SetupError) -> Failure {
        let place = error.key().map(|key| self.draft.place_of(key));
        Failure(format!("{}{error}", place.unwrap_or_default()))
    }
}

/// Where a value was written.
#[derive(Clone, Copy, Debug)]
enum Origin {
    /// At this byte of the file's text.
    File(usize),
    /// In this variable or flag.
    Named(&'static str),
}

/// The layers merged so far, and what was wrong with them.
#[derive(Debug, Default)]
struct Draft {
    text: Text,
    value: Value,
    /// By key path, such as `routes[2].respond.status`.
    origins: HashMap<String, Origin>,
    errors: Vec<String>,
    warnings: Vec<String>,
}

impl Draft {
    fn set(&mut self, key: &str, value: Value, origin: &'static str) {
        *key.split('.')
            .fold(&mut self.value, |section, name| &mut section[name]) = value;
        self.origins.insert(key.to_owned(), Origin::Named(origin));
    }

    fn add_route(&mut self, route: &Route, origin: &'static str) {
        let mut routes = self.value["routes"].as_array().cloned().unwrap_or_default();
        self.origins
            .insert(format!("routes[{}]", routes.len()), Origin::Named(origin));
        routes.push(json!(route));
        self.value["routes"] = routes.into();
    }

    fn finish(mut self) -> Result<Settings> {
        if self.value.is_null() {
            self.value = json!({});
        }
        self.stop_at_errors()?;
        let config: Config = serde_path_to_error::deserialize(&self.value)
            .map_err(|error| Failure(self.describe(&error.path().to_string(), error.inner())))?;
        for problem in config.problems().iter().take(MAX_MESSAGES) {
            self.errors
                .push(self.describe(&problem.key, &problem.message));
        }
        self.stop_at_errors()?;
        Ok(Settings {
            config,
            warnings: std::mem::take(&mut self.warnings),
            draft: self,
        })
    }

    /// Warnings come along, since a misspelt key is often the cause of an error.
    fn stop_at_errors(&self) -> Result {
        if !self.errors.is_empty() {
            fail!(
                "{}",
                [&self.errors[..], &self.warnings[..]].concat().join("\n")
            );
        }
        Ok(())
    }

    /// "place: key is value, but must be ...".
    fn describe(&self, key: &str, rule: impl Display) -> String {
        let pointer = format!("/{}", key.replace(['.', '['], "/").replace(']', ""));
        let place = self.place_of(key);
        match self
            .value
            .pointer(&pointer)
            .filter(|value| !value.is_object())
        {
            Some(value) => format!(
                "{place}{key} is {}, but {rule}",
                excerpt(&value.to_string())
            ),
            None => format!("{place}{key} {rule}"),
        }
    }

    /// "file:line:column: " or "VARIABLE: " for the key, or else for the nearest section around it.
    fn place_of(&self, mut key: &str) -> String {
        loop {
            match (self.origins.get(key), key.rfind(['.', '['])) {
                (Some(Origin::File(offset)), _) => {
                    return format!("{}: ", self.text.place(*offset));
                }
                (Some(Origin::Named(name)), _) => return format!("{name}: "),
                (None, Some(parent)) => key = &key[..parent],
                (None, None) => return String::new(),
            }
        }
    }
}

/// The start of `text`, on one line and safe to show on a terminal.
fn excerpt(text: &str) -> String {
    const MAX_CHARS: usize = 120;
    let mut shown = String::new();
    for character in text.chars().take(MAX_CHARS) {
        if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    if text.chars().nth(MAX_CHARS).is_some() {
        shown.push_str("...");
    }
    shown
}
