//! Resolves the config: defaults, then the file, then the environment, then flags.

mod app;
mod decode;
mod document;
mod dotenv;
mod environment;
mod paths;
mod protection;
mod restart;
pub(crate) mod scalar;
pub(crate) mod schema;
mod secret;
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
use std::sync::Arc;

use reactor_server::config::{Config, Files, LogLevel, Route};
use reactor_server::host::{SetupError, Snapshot};
use serde_json::{Value, json};

use crate::failure::{Context, Failure, Result, fail};
pub use app::settings;
pub(crate) use app::{Declared, SECTION, publish};
use decode::Text;
pub(crate) use environment::VARIABLES;
pub(crate) use paths::input_paths;
pub use secret::Secret;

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
    /// From the application's options: a key, its value, and the option.
    pub(crate) app: Vec<(String, Value, String)>,
}

/// Where the config comes from. It is kept so that a reload resolves it the same way.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    flags: Flags,
    declared: Option<Arc<Declared>>,
    environment: HashMap<OsString, OsString>,
    /// What the first load found, for the sections that a reload does not change.
    first: Option<Value>,
    /// Whether a fault in a declared section is left for whoever asks for that section.
    pub(crate) is_lenient: bool,
    /// The default file may be absent, but not vanish: a reload would fall back to the defaults.
    pub(crate) file_required: bool,
    /// For a daemon, which has moved to `/`: the folder that it was started in.
    pub(crate) daemon_base: Option<PathBuf>,
}

impl Source {
    pub(crate) fn new(flags: Flags, declared: Option<Arc<Declared>>) -> Self {
        Self {
            file_required: flags.file.is_some(),
            flags,
            declared,
            first: None,
            is_lenient: false,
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

    /// Only an application with settings of its own reads one.
    pub(crate) fn env_file(&self) -> Option<PathBuf> {
        let folder = self.daemon_base.as_deref().unwrap_or(Path::new(""));
        self.declared.as_ref().map(|_| folder.join(".env"))
    }

    pub(crate) fn schema(&self) -> &Value {
        self.declared.as_ref().map_or(schema::root(), |it| &it.root)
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
        let mut draft = Draft {
            declared: self.declared.clone(),
            ..Draft::default()
        };
        if let Some(bytes) = self.read_file()? {
            draft.text = Text::decode(self.file(), &bytes)?;
            document::read(&mut draft, self.schema())?;
            self.file_required = true;
        }
        environment::read(
            self.read_env_file()?,
            &self.environment,
            self.schema(),
            &mut draft,
        );
        self.read_flags(&mut draft);
        let first = self.first.clone().unwrap_or_else(|| draft.value.clone());
        for name in self.declared.iter().flat_map(|it| it.fixed()) {
            if first[name] != draft.value[name] {
                draft.value[name] = Some(first[name].clone())
                    .filter(Value::is_object)
                    .unwrap_or(json!({}));
                draft.warnings.push(format!(
                    "skipped {name}: a change to it needs a restart or an upgrade"
                ));
            }
        }
        let mut settings = draft.finish(self.is_lenient)?;
        self.first = Some(first);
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

    /// A folder of that name is someone's Python environment.
    fn read_env_file(&self) -> Result<Vec<(String, String, String)>> {
        let Some(path) = self.env_file().filter(|it| it.exists() && !it.is_dir()) else {
            return Ok(Vec::new());
        };
        let bytes = read_bounded(&path).cannot(format_args!("read {}", path.display()))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            fail!(
                "{} may be at most {} MiB",
                path.display(),
                MAX_FILE_BYTES >> 20
            );
        }
        dotenv::parse(&Text::decode(path, &bytes)?)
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
        for (key, value, flag) in &flags.app {
            draft.set(key, value.clone(), flag);
        }
        if let Some(root) = &flags.root {
            let mut route = Route::default();
            route.path = "/*path".to_owned();
            route.files.insert(Files::default()).root = root.clone();
            draft.add_route(&route, "--root");
        }
    }
}

/// Resolves a config that is only this value, and gives the calling thread its declared sections.
pub(crate) fn embed(value: &Value, declared: Option<Declared>) -> Result<Config> {
    declared.as_ref().map(Declared::check).transpose()?;
    let declared = declared.map(Arc::new);
    let mut draft = Draft {
        text: Text::decode("config".into(), format!("{value:#}").as_bytes())?,
        declared: declared.clone(),
        ..Draft::default()
    };
    document::read(
        &mut draft,
        declared.as_ref().map_or(schema::root(), |it| &it.root),
    )?;
    let settings = draft.finish(false)?;
    if !settings.warnings.is_empty() {
        fail!("{}", settings.warnings.join("\n"));
    }
    app::publish_here(settings.app);
    Ok(settings.config)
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
    pub(crate) app: app::Loaded,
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

    /// Gives the application its part.
    pub(crate) fn publish(&self) {
        publish(Ok(self.app.clone()));
    }

    /// All of it, without the application's secrets.
    pub(crate) fn shown(&self) -> Result<Value> {
        let mut all = serde_json::to_value(&self.config).cannot("print the config")?;
        if let Some(declared) = &self.draft.declared {
            declared.show(&self.draft, &mut all);
        }
        Ok(all)
    }

    /// Puts the place of the setting at fault before the server's own words.
    pub(crate) fn explain(&self, error: &SetupError) -> Failure {
        let place = error.key().map(|key| self.draft.place_of(key));
        Failure(format!("{}{error}", place.unwrap_or_default()))
    }
}

/// Where a value was written.
#[derive(Clone, Debug)]
enum Origin {
    /// At this byte of the file's text.
    File(usize),
    /// In this variable or flag.
    Named(String),
}

/// The layers merged so far, and what was wrong with them.
#[derive(Debug, Default)]
struct Draft {
    text: Text,
    declared: Option<Arc<Declared>>,
    value: Value,
    /// By key path, such as `routes[2].respond.status`.
    origins: HashMap<String, Origin>,
    errors: Vec<String>,
    warnings: Vec<String>,
}

impl Draft {
    fn set(&mut self, key: &str, value: Value, origin: &str) {
        let step = |section, name| {
            let section: &mut Value = section;
            if !section.is_object() {
                *section = json!({});
            }
            &mut section[name]
        };
        *key.split('.').fold(&mut self.value, step) = value;
        // What the file had within it is gone.
        let is_inside = |other: &str| {
            other
                .strip_prefix(key)
                .is_some_and(|it| it.starts_with(['.', '[']))
        };
        self.origins.retain(|other, _| !is_inside(other));
        self.origins
            .insert(key.to_owned(), Origin::Named(origin.into()));
    }

    fn add_route(&mut self, route: &Route, origin: &str) {
        let mut routes = self.value["routes"].as_array().cloned().unwrap_or_default();
        self.origins.insert(
            format!("routes[{}]", routes.len()),
            Origin::Named(origin.into()),
        );
        routes.push(json!(route));
        self.value["routes"] = routes.into();
    }

    fn finish(mut self, is_lenient: bool) -> Result<Settings> {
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
        let app: app::Loaded = self
            .declared
            .iter()
            .flat_map(|it| it.finish(&self))
            .collect();
        let failures = app.iter().filter_map(|(_, typed)| typed.as_ref().err());
        self.errors
            .extend(failures.filter(|_| !is_lenient).map(|it| it.0.clone()));
        self.stop_at_errors()?;
        Ok(Settings {
            config,
            app,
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
        let place = self.place_of(key);
        match self.value_of(key).filter(|value| !value.is_object()) {
            Some(value) => format!(
                "{place}{key} is {}, but {rule}",
                excerpt(&value.to_string())
            ),
            None => format!("{place}{key} {rule}"),
        }
    }

    fn value_of(&self, key: &str) -> Option<&Value> {
        (self.value).pointer(&format!(
            "/{}",
            key.replace(['.', '['], "/").replace(']', "")
        ))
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

/// "key is value, but must be ...", without a value that may be the application's secret.
fn misfit(key: &str, written: &str, schema: &Value) -> String {
    let is_safe = !app::is_declared(key) || secret::may_be_quoted(key, schema, written);
    let shown = if is_safe {
        excerpt(written)
    } else {
        secret::HIDDEN.into()
    };
    format!("{key} is {shown}, but must be {}", scalar::allowed(schema))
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
