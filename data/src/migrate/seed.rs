//! Seeders: programs that fill tables, and may be run again.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use super::Event;
use super::journal::Journal;
use super::lock::with_lock;
use super::source::{Direction, Function, Source};
use crate::Database;
use crate::error::{Error, Result};

/// An application's seeders, which [`seeders!`](crate::seeders) finds.
///
/// ```no_run
/// # async fn example(db: reactor_data::Database) -> reactor_data::Result<()> {
/// let seeders = reactor_data::Seeders::new().sql("roles", "INSERT INTO roles VALUES ('admin')");
/// seeders.run("roles", &db).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "seeders do nothing until they are run"]
pub struct Seeders {
    /// In name order.
    all: Vec<(Source, Option<Function<Database>>)>,
    wait: Duration,
    /// Where the files were, from the package's own folder.
    pub(crate) folder: Option<&'static str>,
}

impl Seeders {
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
        functions: Option<[Function<Database>; 1]>,
    ) -> Self {
        self.with(
            Source::new(name, functions.is_some(), bytes),
            functions.map(|[run]| run),
        )
    }

    fn with(mut self, source: Source, function: Option<Function<Database>>) -> Self {
        let place = self.all.partition_point(|it| it.0.name <= source.name);
        self.all.insert(place, (source, function));
        self
    }

    /// Waits this long for another run, of seeders or migrations, to end.
    pub fn wait(mut self, limit: Duration) -> Self {
        self.wait = limit;
        self
    }

    /// Their names, in the order in which they run.
    pub fn names(&self) -> Vec<&str> {
        self.all.iter().map(|it| &*it.0.name).collect()
    }

    /// Runs one, in a transaction.
    pub async fn run(&self, name: &str, db: &Database) -> Result<()> {
        Box::pin(self.go(Some(name), false, &|_| {}, db)).await
    }

    /// Runs all, each in a transaction, and stops at the first that fails.
    pub async fn run_all(&self, db: &Database) -> Result<()> {
        Box::pin(self.go(None, false, &|_| {}, db)).await
    }

    /// A seeder may need the keys of rows that it has made, so a dry run is real, and is rolled back.
    pub(crate) async fn go(
        &self,
        name: Option<&str>,
        is_dry: bool,
        report: &dyn Fn(Event<'_>),
        db: &Database,
    ) -> Result<()> {
        let mut chosen = Vec::new();
        for (source, function) in self
            .all
            .iter()
            .filter(|it| name.is_none_or(|name| it.0.name == name))
        {
            chosen.push((source, function, source.read(db.dialect())?));
        }
        if let Some(name) = name.filter(|_| chosen.is_empty()) {
            return Err(Error::misuse(format_args!(
                "there is no seeder {name}; there are: {}",
                self.names().join(", ")
            )));
        } else if let Some([twin, _]) = self.names().array_windows().find(|[a, b]| a == b) {
            return Err(Error::misuse(format_args!("two seeders are called {twin}")));
        }
        let each = async |db: &Database| {
            report(Event::Planned(chosen.len()));
            for (source, function, contents) in &chosen {
                report(Event::Began(&source.name));
                let journal = Rc::new(Journal {
                    shown: is_dry.then(RefCell::default),
                    is_seeder: true,
                    ..Journal::default()
                });
                let outcome = db
                    .atomically(async |db| {
                        let db = db.watched_by(journal.clone());
                        source
                            .run(
                                source.steps(contents, Direction::Up)?,
                                function.map(|run| run(&db)),
                                &db,
                            )
                            .await
                    })
                    .await;
                journal
                    .shown
                    .iter()
                    .for_each(|shown| report(Event::Shown(&source.file(), &shown.borrow())));
                outcome?;
                report(Event::Ended(&source.name));
            }
            Ok(())
        };
        with_lock(db, self.wait, async |db| match is_dry {
            false => each(db).await,
            // An error with no content is the way to a rollback.
            true => match db
                .transaction()
                .attempt(async |db| Err::<(), _>(each(db).await.err()))
                .await
            {
                Err(Some(error)) => Err(error),
                _ => Ok(()),
            },
        })
        .await
    }
}
