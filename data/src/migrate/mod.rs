//! Migrations and seeders.

mod fake;
mod history;
mod journal;
mod lock;
mod run;
mod seed;
mod source;

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use serde::Serialize;

pub use self::fake::Fake;
use self::history::{APPLIED, History, Record};
pub(crate) use self::run::{Goal, Run};
pub use self::seed::Seeders;
use self::source::{Contents, Function, Source};
use crate::error::{Error, Result};
use crate::schema::Schema;
use crate::{Database, Dialect};

/// An application's migrations, which [`migrations!`](crate::migrations) finds.
///
/// ```no_run
/// # async fn example(db: reactor_data::Database) -> reactor_data::Result<()> {
/// let migrations = reactor_data::Migrations::new().sql("1_users", "CREATE TABLE users (name TEXT)");
/// let applied = migrations.up(&db).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "migrations do nothing until they are run"]
pub struct Migrations {
    all: Vec<Migration>,
    wait: Duration,
    pub(crate) is_at_start: bool,
    /// Where the files were, from the package's own folder.
    pub(crate) folder: Option<&'static str>,
}

#[derive(Clone, Debug)]
struct Migration {
    source: Source,
    /// Up and down.
    functions: Option<[Function<Schema>; 2]>,
}

/// How a run is going.
pub(crate) enum Event<'e> {
    Planned(usize),
    Began(&'e str),
    Ended(&'e str),
    /// In a dry run: a file, and its statements.
    Shown(&'e str, &'e [String]),
}

/// Where one migration stands.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct MigrationStatus {
    /// The file's name, without its extension.
    pub name: String,
    /// How the file and the history compare.
    pub state: MigrationState,
    /// Whether it is the first that `up` would run.
    pub next: bool,
    /// The number of the run that applied it.
    pub batch: Option<u32>,
    /// When that was.
    pub applied_at: Option<Timestamp>,
}

/// How a migration's file and the history compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MigrationState {
    /// It has run.
    Applied,
    /// It has not run yet.
    LocalOnly,
    /// It has run, and this program does not have it.
    DatabaseOnly,
    /// It has run, and its file has changed since.
    Changed,
    /// It cannot be rolled back, and is running or has stopped half-way.
    Partial,
}

impl Migrations {
    /// None.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds one, from what its file of SQL would hold.
    pub fn sql(self, name: &str, text: &str) -> Self {
        self.with(Source::new(name, false, text.as_bytes().to_vec()), None)
    }

    #[doc(hidden)]
    pub fn from_folder(folder: &'static str) -> Self {
        Self {
            folder: Some(folder),
            ..Self::default()
        }
    }

    #[doc(hidden)]
    pub fn file(
        self,
        name: &str,
        bytes: &'static [u8],
        functions: Option<[Function<Schema>; 2]>,
    ) -> Self {
        self.with(Source::new(name, functions.is_some(), bytes), functions)
    }

    fn with(mut self, source: Source, functions: Option<[Function<Schema>; 2]>) -> Self {
        self.all.push(Migration { source, functions });
        self
    }

    /// Waits this long for another run to end. Without it, that is the error `Locked` at once.
    pub fn wait(mut self, limit: Duration) -> Self {
        self.wait = limit;
        self
    }

    /// Has the application apply what is pending before it serves, and not start if that fails. It
    /// waits five minutes for another run, unless [`wait`](Self::wait) says otherwise afterwards.
    pub fn at_start(mut self) -> Self {
        (self.is_at_start, self.wait) = (true, self.wait.max(Duration::from_secs(300)));
        self
    }

    /// Applies all that are pending, in name order and as one batch, and gives their names.
    pub async fn up(&self, db: &Database) -> Result<Vec<String>> {
        self.go(Goal::Up, db).await
    }

    /// Reverts the last `count`, the newest first, and gives their names.
    pub async fn down(&self, count: usize, db: &Database) -> Result<Vec<String>> {
        self.go(Goal::Down(count), db).await
    }

    async fn go(&self, goal: Goal, db: &Database) -> Result<Vec<String>> {
        let verb = if matches!(goal, Goal::Up) {
            "applying"
        } else {
            "reverting"
        };
        let report = &|event: Event<'_>| {
            if let Event::Began(name) = event {
                tracing::info!("{verb} the migration {name}");
            }
        };
        Box::pin(
            Run {
                goal,
                is_dry: false,
                from: None,
                report,
            }
            .run(self, db),
        )
        .await
    }

    /// All that the program or the history has, in name order. It changes nothing, and takes no lock.
    pub async fn status(&self, db: &Database) -> Result<Vec<MigrationStatus>> {
        let (files, records) = (
            self.read(db.dialect())?,
            History::find(db).await?.read(db).await?,
        );
        let mut all = BTreeMap::new();
        let mut add = |name: &str, state, record: Option<&Record>| {
            let (batch, applied_at) = record.map(|it| (it.batch, it.applied_at)).unzip();
            all.insert(
                name.to_owned(),
                MigrationStatus {
                    name: name.into(),
                    state,
                    next: false,
                    batch,
                    applied_at,
                },
            );
        };
        files
            .keys()
            .for_each(|name| add(name, MigrationState::LocalOnly, None));
        for record in &records {
            let state = match files.get(&*record.name) {
                _ if record.state != APPLIED => MigrationState::Partial,
                Some((_, contents)) if contents.checksum == record.checksum => {
                    MigrationState::Applied
                }
                Some(_) => MigrationState::Changed,
                None => MigrationState::DatabaseOnly,
            };
            add(&record.name, state, Some(record));
        }
        let waiting = all.values_mut().filter(|it| {
            matches!(
                it.state,
                MigrationState::Partial | MigrationState::LocalOnly
            )
        });
        waiting
            .min_by_key(|it| it.state != MigrationState::Partial)
            .into_iter()
            .for_each(|it| it.next = true);
        Ok(all.into_values().collect())
    }

    /// Makes the history say that exactly these have been applied, without running any. It gives
    /// those that differed, as they were.
    pub async fn sync(&self, db: &Database) -> Result<Vec<MigrationStatus>> {
        let work = async |db: &Database| {
            let (files, history) = (self.read(db.dialect())?, History::find(db).await?);
            let mut differing = self.status(db).await?;
            let batch = differing
                .iter()
                .filter_map(|it| it.batch)
                .max()
                .unwrap_or(0)
                + 1;
            differing.retain(|it| it.state != MigrationState::Applied);
            history.create(db).await?;
            db.atomically(async |db| {
                for MigrationStatus { name, state, .. } in &differing {
                    let Some((_, contents)) = files.get(&**name) else {
                        history.remove(name, db).await?;
                        continue;
                    };
                    let record = Record {
                        name: name.clone(),
                        batch,
                        checksum: contents.checksum.clone(),
                        state: APPLIED.into(),
                        steps: 0,
                        applied_at: Timestamp::now(),
                    };
                    match state {
                        MigrationState::LocalOnly => history.add(&record, db).await?,
                        _ => history.change(&record, db).await?,
                    }
                }
                Ok(())
            })
            .await?;
            Ok(differing)
        };
        Box::pin(lock::with_lock(db, self.wait, work)).await
    }

    pub(crate) fn names(&self) -> Vec<&str> {
        self.all.iter().map(|it| &*it.source.name).collect()
    }

    fn read(&self, dialect: Dialect) -> Result<BTreeMap<&str, (&Migration, Contents)>> {
        let mut files = BTreeMap::new();
        for migration in &self.all {
            let name = &*migration.source.name;
            if files
                .insert(name, (migration, migration.source.read(dialect)?))
                .is_some()
            {
                return Err(Error::misuse(format_args!(
                    "two migrations are called {name}"
                )));
            }
        }
        Ok(files)
    }
}
