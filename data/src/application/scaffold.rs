//! Writes the file of a new migration or seeder.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use heck::ToSnakeCase;
use jiff::civil::DateTime;
use jiff::{SignedDuration, Timestamp, tz::TimeZone};
use reactor_server::{Error, Result};

const STAMP: &str = "%Y%m%d%H%M%S";

const MIGRATION: [&str; 2] = [
    "use reactor_data::schema::Schema;
use reactor_server::Result;

pub async fn up(schema: &Schema) -> Result<()> {
    schema.sql(\"\").await?;
    Ok(())
}

pub async fn down(schema: &Schema) -> Result<()> {
    schema.sql(\"\").await?;
    Ok(())
}
",
    "-- migrate:up\n\n\n-- migrate:down\n\n",
];

const NEW_TABLE: &str = "use reactor_data::schema::Schema;
use reactor_server::Result;

pub async fn up(schema: &Schema) -> Result<()> {
    schema
        .create_table(\"NAME\", |table| {
            table.id();
            table.timestamp(\"created_at\").default_now();
        })
        .await?;
    Ok(())
}

pub async fn down(schema: &Schema) -> Result<()> {
    Ok(schema.drop_table(\"NAME\").await?)
}
";

const SEEDER: [&str; 2] = [
    "use reactor_data::prelude::*;
use reactor_server::Result;

/// Insert with `or_update` or `or_ignore`, so that it can be run again.
pub async fn run(db: &Database) -> Result<()> {
    db.script(\"\").await?;
    Ok(())
}
",
    "-- Write inserts that can be run again.\n",
];

/// One kind of file, and what the running program has of it.
pub(super) struct Folder {
    /// `migrations` or `seeders`.
    pub(super) kind: &'static str,
    /// None if the application has not registered any.
    pub(super) registered: Option<&'static str>,
}

impl Folder {
    fn relative(&self) -> String {
        self.registered
            .map_or_else(|| format!("database/{}", self.kind), Into::into)
    }

    fn path(&self) -> PathBuf {
        reactor_control::start_dir().join(self.relative())
    }

    /// The names of the files that are there now.
    fn names(&self) -> Vec<String> {
        let paths = fs::read_dir(self.path())
            .into_iter()
            .flatten()
            .flatten()
            .map(|it| it.path());
        let is_source = |path: &PathBuf| {
            path.extension()
                .is_some_and(|it| it.eq_ignore_ascii_case("rs") || it.eq_ignore_ascii_case("sql"))
        };
        let names = paths
            .filter(is_source)
            .filter_map(|it| Some(it.file_stem()?.to_str()?.to_owned()));
        names.filter(|it| !it.starts_with('.')).collect()
    }

    /// Warns of files that the program was built without.
    pub(super) fn compare(&self, built: &[&str]) {
        let advice = match self.registered {
            Some(_) => "build it again, with a build.rs that watches the folder".into(),
            None => self.how_to_register(),
        };
        for name in self
            .names()
            .iter()
            .filter(|it| !built.contains(&it.as_str()))
        {
            tracing::warn!(
                "{}/{name} is not in this program; {advice}",
                self.relative()
            );
        }
    }

    fn how_to_register(&self) -> String {
        format!(
            "add `.{0}(reactor_data::{0}!())` after `.database()`",
            self.kind
        )
    }

    /// Gives the lines to tell the user.
    pub(super) fn create(&self, title: &str, is_sql: bool) -> Result<Vec<String>> {
        let (base, existing) = (reactor_control::start_dir(), self.names());
        let mut name = title.to_snake_case();
        if name.is_empty() || name.len() > 150 {
            return Err(Error::internal(
                "a name needs a letter or a digit, and may have 150 bytes",
            ));
        } else if !base.join("Cargo.toml").is_file() {
            return Err(Error::internal(
                "there is no Cargo.toml here; run this in the application's own folder",
            ));
        }
        let mut text = SEEDER[usize::from(is_sql)].to_owned();
        if self.kind == "migrations" {
            let table = name
                .strip_prefix("create_")
                .map(|it| it.strip_suffix("_table").unwrap_or(it))
                .filter(|_| !is_sql);
            text = table.map_or(MIGRATION[usize::from(is_sql)].into(), |it| {
                NEW_TABLE.replace("NAME", it)
            });
            name = format!(
                "{}_{name}",
                next_stamp(&existing, TimeZone::UTC.to_datetime(Timestamp::now()))
            );
        } else if existing.contains(&name) {
            return Err(Error::internal(format!("there is a seeder {name} already")));
        }
        let file = format!(
            "{}/{name}.{}",
            self.relative(),
            if is_sql { "sql" } else { "rs" }
        );
        write_new(&base.join(&file), &text)?;
        let mut lines = vec![format!("Created {file}")];
        lines.extend(self.watch(&base.join("build.rs"))?);
        lines.extend(
            self.registered
                .is_none()
                .then(|| format!("To use it, {}.", self.how_to_register())),
        );
        Ok(lines)
    }

    /// Only a build script can have cargo notice a new file.
    fn watch(&self, script: &Path) -> Result<Option<String>> {
        const OPENING: &str =
            "// Builds again when a migration or a seeder is added.\nfn main() {\n";
        let line = format!(
            "    println!(\"cargo::rerun-if-changed={}\");\n",
            self.relative().escape_default()
        );
        let old = match fs::read_to_string(script) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => format!("{OPENING}}}\n"),
            other => other.unwrap_or_default(),
        };
        Ok(match old.strip_prefix(OPENING) {
            _ if old.contains(&self.relative()) => None,
            Some(rest) => {
                fs::write(script, format!("{OPENING}{line}{rest}"))
                    .map_err(|cause| cannot_write(script, &cause))?;
                Some("Wrote build.rs, so that cargo notices new files".into())
            }
            None => Some(format!(
                "So that cargo notices new files, add to build.rs: {}",
                line.trim()
            )),
        })
    }
}

/// Later than all others, even if they were made in this second or by a clock that is ahead.
fn next_stamp(existing: &[String], now: DateTime) -> String {
    let stamps = existing
        .iter()
        .filter_map(|name| DateTime::strptime(STAMP, name.get(..14)?).ok());
    let later = stamps.map(|it| it.saturating_add(SignedDuration::from_secs(1)));
    later.fold(now, DateTime::max).strftime(STAMP).to_string()
}

fn write_new(path: &Path, text: &str) -> Result<()> {
    let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
    folder
        .and_then(|()| fs::File::create_new(path)?.write_all(text.as_bytes()))
        .map_err(|cause| cannot_write(path, &cause))
}

fn cannot_write(path: &Path, cause: &io::Error) -> Error {
    Error::internal(format!("cannot write {}: {cause}", path.display()))
}
