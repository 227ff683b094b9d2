//! Applies and reverts migrations, so that the history is true at every moment.

use std::cell::RefCell;
use std::rc::Rc;

use jiff::Timestamp;

use super::history::{APPLIED, APPLYING, History, REVERTING, Record, TABLE};
use super::journal::Journal;
use super::lock::with_lock;
use super::source::{Contents, Direction};
use super::{Event, Migration, Migrations};
use crate::error::{Error, ErrorKind, Result};
use crate::schema::Schema;
use crate::{Database, Dialect, Pool, Settings, sql};

#[derive(Clone, Copy)]
pub(crate) enum Goal {
    Up,
    Down(usize),
}

pub(crate) struct Run<'r> {
    pub(crate) goal: Goal,
    pub(crate) is_dry: bool,
    /// The statement with which a migration that stopped half-way goes on.
    pub(crate) from: Option<u32>,
    pub(crate) report: &'r dyn Fn(Event<'_>),
}

/// One migration, about to go one way.
struct Task<'m> {
    migration: &'m Migration,
    contents: Contents,
    direction: Direction,
    /// What its row says meanwhile.
    record: Record,
    has_row: bool,
}

impl Run<'_> {
    /// Gives the names of the migrations that ran.
    pub(crate) async fn run(&self, all: &Migrations, db: &Database) -> Result<Vec<String>> {
        if self.is_dry {
            let tasks = self.plan(all, History::find(db).await?.read(db).await?, db.dialect())?;
            return self.show(&tasks, db).await;
        }
        with_lock(db, all.wait, async |db| {
            let history = History::find(db).await?;
            let tasks = self.plan(all, history.read(db).await?, db.dialect())?;
            if db.dialect() == Dialect::Sqlite {
                // Dropping a table to build it anew would otherwise delete the rows that refer to it.
                db.script("PRAGMA foreign_keys = OFF").await?;
            }
            history.create(db).await?;
            (self.report)(Event::Planned(tasks.len()));
            for task in &tasks {
                (self.report)(Event::Began(&task.record.name));
                if let Err(error) = task.perform(&history, db).await {
                    return Err(task.explain(error, &history, db).await);
                }
                (self.report)(Event::Ended(&task.record.name));
            }
            Ok(tasks.into_iter().map(|it| it.record.name).collect())
        })
        .await
    }

    /// Every file is checked before the first is run.
    fn plan<'m>(
        &self,
        all: &'m Migrations,
        records: Vec<Record>,
        dialect: Dialect,
    ) -> Result<Vec<Task<'m>>> {
        let (direction, state) = match self.goal {
            Goal::Up => (Direction::Up, APPLYING),
            Goal::Down(_) => (Direction::Down, REVERTING),
        };
        let stopped = records.iter().find(|it| it.state != APPLIED);
        match (stopped, self.from) {
            (Some(record), from) if from.is_none() || record.state != state => {
                let doubt = format!(
                    "If its process was killed, statement {} may have run too.",
                    record.steps + 1
                );
                return Err(Error::misuse(format_args!("{} {doubt}", advice(record))));
            }
            (None, Some(_)) => {
                return Err(Error::misuse(
                    "--from is for a migration that has stopped half-way, and none has",
                ));
            }
            _ => {}
        }
        let batch = records.iter().map(|it| it.batch).max().unwrap_or(0) + 1;
        let mut files = all.read(dialect)?;
        let others: Vec<&str> = match self.goal {
            Goal::Up => files
                .keys()
                .copied()
                .filter(|name| records.iter().all(|it| it.name != *name))
                .collect(),
            Goal::Down(count) => {
                let applied = records.iter().rev().filter(|it| it.state == APPLIED);
                applied
                    .take(count.saturating_sub(stopped.iter().len()))
                    .map(|it| &*it.name)
                    .collect()
            }
        };
        for record in records.iter().filter(|it| it.state == APPLIED) {
            if files
                .get(&*record.name)
                .is_some_and(|it| it.1.checksum != record.checksum)
            {
                tracing::warn!(
                    "the migration {} has changed since it was applied",
                    record.name
                );
            }
        }
        let task = |name: &str| {
            let (migration, contents) = files.remove(name).ok_or_else(|| {
                Error::misuse(format_args!(
                    "this program has no migration {name}; use the one that applied it"
                ))
            })?;
            migration.source.steps(&contents, direction)?;
            let old = records.iter().find(|it| it.name == name);
            let record = Record {
                name: name.into(),
                batch,
                checksum: old
                    .filter(|_| direction == Direction::Down)
                    .map_or(&contents.checksum, |it| &it.checksum)
                    .clone(),
                state: state.into(),
                steps: self
                    .from
                    .filter(|_| stopped.is_some_and(|it| it.name == name))
                    .map_or(0, |it| it.saturating_sub(1)),
                applied_at: Timestamp::now(),
            };
            Ok(Task {
                migration,
                contents,
                direction,
                record,
                has_row: old.is_some(),
            })
        };
        stopped
            .map(|it| &*it.name)
            .into_iter()
            .chain(others)
            .map(task)
            .collect()
    }

    /// A server is only read. SQLite's statements depend on those before them, so they are run, on a
    /// copy of its schema in memory.
    async fn show(&self, tasks: &[Task<'_>], db: &Database) -> Result<Vec<String>> {
        let copy = match db.dialect() {
            Dialect::Sqlite => Some(copy_of_schema(db).await?),
            _ => None,
        };
        for task in tasks {
            let first = if copy.is_some() { 0 } else { u32::MAX };
            let journal = Rc::new(Journal {
                first,
                shown: Some(RefCell::default()),
                ..Journal::default()
            });
            let work = async |db: &Database| task.statements(&journal, db).await;
            let outcome = match &copy {
                Some(copy) => {
                    copy.pinned(async |db| {
                        db.script("PRAGMA foreign_keys = OFF")
                            .await
                            .and(work(db).await)
                    })
                    .await
                }
                None => db.transaction().read_only().attempt(work).await,
            };
            let shown = journal
                .shown
                .iter()
                .flat_map(RefCell::take)
                .skip(task.record.steps as usize);
            (self.report)(Event::Shown(
                &task.migration.source.file(),
                &Vec::from_iter(shown),
            ));
            if let Err(error) = outcome {
                return Err(error.context("the dry run cannot go on, which may be for want of data or of an earlier change"));
            }
        }
        Ok(tasks.iter().map(|it| it.record.name.clone()).collect())
    }
}

async fn copy_of_schema(db: &Database) -> Result<Database> {
    let copy = Pool::new(&Settings::from_url("sqlite::memory:"))?.database();
    let objects = sql(
        "SELECT sql FROM sqlite_schema WHERE sql IS NOT NULL AND name NOT LIKE 'sqlite!_%' ESCAPE '!' \
        AND tbl_name NOT IN (SELECT name FROM pragma_table_list WHERE type = 'shadow') ORDER BY type <> 'table', rowid",
    );
    for statement in objects.all::<String>(db).await? {
        copy.script(&statement).await?;
    }
    Ok(copy)
}

/// How to go on from a migration that has stopped half-way.
fn advice(record: &Record) -> String {
    let (Record { name, steps, .. }, next) = (record, record.steps + 1);
    let command = if record.state == REVERTING {
        "down"
    } else {
        "up"
    };
    format!(
        "{name} has stopped half-way {command}, after statement {steps}, and what ran cannot be rolled back. \
         Go on with `migrate {command} --from {next}`, or undo that by hand and use `--from 1`."
    )
}

impl Task<'_> {
    fn is_atomic(&self, dialect: Dialect) -> bool {
        self.contents.has_transaction && dialect != Dialect::MySql
    }

    async fn statements(&self, journal: &Rc<Journal>, db: &Database) -> Result<()> {
        let (Migration { source, functions }, schema) =
            (self.migration, Schema(db.watched_by(journal.clone())));
        let function = functions.map(|it| it[self.direction as usize](&schema));
        source
            .run(
                source.steps(&self.contents, self.direction)?,
                function,
                &schema,
            )
            .await
    }

    async fn perform(&self, history: &History, db: &Database) -> Result<()> {
        let (record, has_transaction) = (&self.record, self.contents.has_transaction);
        let place = (!self.is_atomic(db.dialect())).then(|| (history.clone(), record.clone()));
        let journal = Rc::new(Journal {
            first: record.steps + 1,
            place,
            has_transaction,
            ..Journal::default()
        });
        let work = async |db: &Database| {
            match self.has_row {
                true => history.change(record, db).await?,
                false => history.add(record, db).await?,
            }
            // A schema that cannot be checked may be just what the migration repairs.
            let before = orphans(db).await.unwrap_or_default();
            db.forgive();
            self.statements(&journal, db).await?;
            let in_file = |error: Error| error.context(self.migration.source.file());
            let after = orphans(db).await.map_err(in_file)?;
            if after.iter().map(|it| it.2).sum::<u64>() > before.iter().map(|it| it.2).sum()
                && let Some((table, parent, _)) = after.iter().find(|it| !before.contains(it))
            {
                let message = format_args!(
                    "it leaves rows of {table} that refer to no row of {parent}; in a migration SQLite does not cascade"
                );
                return Err(in_file(Error::new(ErrorKind::ForeignKey, message)));
            }
            match self.direction {
                Direction::Up => {
                    history
                        .change(
                            &Record {
                                state: APPLIED.into(),
                                steps: 0,
                                ..record.clone()
                            },
                            db,
                        )
                        .await
                }
                Direction::Down => history.remove(&record.name, db).await,
            }
        };
        if has_transaction {
            return db.atomically(work).await;
        }
        let result = work(db).await;
        // The file may have begun one of its own.
        if db.is_in_transaction().await? {
            db.script("ROLLBACK").await?;
            result?;
            return Err(Error::misuse(format_args!(
                "{} left a transaction open, which is rolled back",
                self.migration.source.file()
            )));
        }
        result
    }

    /// Adds what the failure has left behind.
    async fn explain(&self, error: Error, history: &History, db: &Database) -> Error {
        let left = async {
            let row = history
                .read(db)
                .await?
                .into_iter()
                .find(|it| it.name == self.record.name && it.state != APPLIED);
            match (row, self.direction) {
                (Some(row), _) if row.steps > 0 => return Ok(advice(&row)),
                (Some(row), Direction::Up) => history.remove(&row.name, db).await?,
                (Some(row), Direction::Down) => {
                    history
                        .change(
                            &Record {
                                state: APPLIED.into(),
                                ..row
                            },
                            db,
                        )
                        .await?
                }
                (None, _) => {}
            }
            Ok::<_, Error>(match self.contents.has_transaction {
                true => "This migration has changed nothing.".into(),
                false => "No statement of this migration has succeeded.".into(),
            })
        };
        let unknown =
            |_| format!("{TABLE} cannot be read now; `migrate status` will show how far this got.");
        Error::new(
            error.kind(),
            format_args!("{error}\n{}", left.await.unwrap_or_else(unknown)),
        )
    }
}

/// On SQLite: for each table and its parent, the rows that violate a foreign key.
async fn orphans(db: &Database) -> Result<Vec<(String, String, u64)>> {
    match db.dialect() {
        Dialect::Sqlite => {
            sql("SELECT \"table\", parent, count(*) FROM pragma_foreign_key_check GROUP BY 1, 2")
                .all(db)
                .await
        }
        _ => Ok(Vec::new()),
    }
}
