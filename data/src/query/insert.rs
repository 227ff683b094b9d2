//! INSERT, and what to do about a row that is there already.

use super::returning::{self, Key};
use super::writer::Writer;
use super::{Expr, IntoColumn};
use crate::driver::Batch;
use crate::error::{Error, ErrorKind, Result};
use crate::pool::MAX_PARAMETERS;
use crate::{Database, Dialect, Value};

/// A statement takes no further row past this, which is well within MySQL's `max_allowed_packet`.
const MAX_STATEMENT_BYTES: usize = 2 << 20;

/// Begins to add rows to `table`.
///
/// ```no_run
/// # use reactor_data::{Result, prelude::*};
/// # async fn example(db: Database) -> Result<()> {
/// let id: i64 = insert("users").set("name", "Ada").returning(["id"]).one(&db).await?;
///
/// insert("prices")
///     .columns(["item", "cents"])
///     .rows([("tea", 250), ("cake", 400)])
///     .or_update(["item"], ["cents"])
///     .execute(&db)
///     .await?;
/// # Ok(()) }
/// ```
///
/// Any number of rows will do. If they take several statements, those are one transaction.
pub fn insert(table: impl Into<String>) -> Insert {
    Insert {
        table: table.into(),
        columns: Vec::new(),
        rows: None,
        conflict: Conflict::Fail,
        returning: Vec::new(),
    }
}

/// A query from [`insert`].
#[derive(Clone, Debug)]
#[must_use = "a query does nothing until it is run"]
pub struct Insert {
    table: String,
    columns: Vec<String>,
    /// None is one row of defaults.
    rows: Option<Vec<Vec<Value>>>,
    conflict: Conflict,
    returning: Vec<Expr>,
}

#[derive(Clone, Debug)]
enum Conflict {
    Fail,
    Ignore,
    Update {
        key: Vec<String>,
        columns: Vec<String>,
    },
}

/// The values of one row: a tuple, an array or a `Vec`.
pub trait IntoRow {
    /// The values, in order.
    fn into_row(self) -> Vec<Value>;
}

impl<T: Into<Value>> IntoRow for Vec<T> {
    fn into_row(self) -> Vec<Value> {
        self.into_iter().map(T::into).collect()
    }
}

impl<T: Into<Value>, const N: usize> IntoRow for [T; N] {
    fn into_row(self) -> Vec<Value> {
        self.map(T::into).into()
    }
}

macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first: Into<Value>, $($rest: Into<Value>),*> IntoRow for ($first, $($rest),*) {
            #[expect(non_snake_case, reason = "each value has its type's name")]
            fn into_row(self) -> Vec<Value> {
                let ($first, $($rest),*) = self;
                vec![$first.into(), $($rest.into()),*]
            }
        }
        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H I J K L M N O P);

fn names(columns: impl IntoIterator<Item: Into<String>>) -> Vec<String> {
    columns.into_iter().map(Into::into).collect()
}

impl Insert {
    /// Gives a column its value, in the one row or in all that have been added so far.
    pub fn set(mut self, column: impl Into<String>, value: impl Into<Value>) -> Self {
        let value = value.into();
        self.columns.push(column.into());
        match &mut self.rows.get_or_insert_with(|| vec![Vec::new()])[..] {
            [only] => only.push(value),
            several => several.iter_mut().for_each(|row| row.push(value.clone())),
        }
        self
    }

    /// Names the columns that [`rows`](Self::rows) have values for.
    pub fn columns(mut self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        self.columns.extend(names(columns));
        self.rows.get_or_insert_default();
        self
    }

    /// Adds rows. With none at all, nothing is run.
    pub fn rows(mut self, rows: impl IntoIterator<Item: IntoRow>) -> Self {
        self.rows
            .get_or_insert_default()
            .extend(rows.into_iter().map(IntoRow::into_row));
        self
    }

    /// Where a row with the same `key` is there, sets its `columns` instead. The key must be a unique
    /// constraint; MySQL goes by any of the table's.
    pub fn or_update(
        mut self,
        key: impl IntoIterator<Item: Into<String>>,
        columns: impl IntoIterator<Item: Into<String>>,
    ) -> Self {
        let (key, columns) = (names(key), names(columns));
        // Setting the key to itself changes nothing, and the row is still returned.
        let columns = if columns.is_empty() {
            key.clone()
        } else {
            columns
        };
        self.conflict = Conflict::Update { key, columns };
        self
    }

    /// Skips a row that would violate a unique constraint. It is neither counted nor returned.
    pub fn or_ignore(mut self) -> Self {
        self.conflict = Conflict::Ignore;
        self
    }

    /// Makes these columns of the new rows its result; `*` is all of them.
    pub fn returning(mut self, columns: impl IntoIterator<Item: IntoColumn>) -> Self {
        self.returning
            .extend(columns.into_iter().map(IntoColumn::into_column));
        self
    }

    /// The text and the values, as one statement.
    pub fn to_sql(&self, dialect: Dialect) -> Result<(String, Vec<Value>)> {
        self.writer(
            self.rows.clone().unwrap_or_else(|| vec![Vec::new()]),
            dialect,
        )
        .finish()
    }

    results!();

    /// Runs it, and gives the number of rows that it inserted or updated.
    pub async fn execute(self, db: &Database) -> Result<u64> {
        Ok(self.run(db, false).await?.affected)
    }

    async fn run(mut self, db: &Database, wants_rows: bool) -> Result<Batch> {
        returning::check(wants_rows, &self.returning)?;
        let rows = self.rows.take().unwrap_or_else(|| vec![Vec::new()]);
        // MySQL tells neither which rows it skipped nor more than one of the keys that it made.
        let is_by_row = db.dialect() == Dialect::MySql
            && (wants_rows || matches!(self.conflict, Conflict::Ignore));
        let mut chunks = chunks(
            rows,
            if is_by_row {
                1
            } else {
                MAX_PARAMETERS.checked_div(self.columns.len()).unwrap_or(1)
            },
        );
        if chunks.len() <= 1 && !is_by_row {
            return match chunks.pop() {
                Some(rows) => self.run_chunk(rows, db, wants_rows).await,
                None => Ok(Batch::default()),
            };
        }
        let all = db.atomically(async |db| {
            let key = match &self.conflict {
                _ if !is_by_row || !wants_rows => None,
                Conflict::Update { key, .. } => Some(Key::of(&self.table, key)),
                _ => Some(Key::primary(&self.table, db).await?),
            };
            let mut all = Batch::default();
            for rows in chunks {
                let batch = match is_by_row {
                    true => self.run_row(rows, key.as_ref(), db).await?,
                    false => self.run_chunk(rows, db, wants_rows).await?,
                };
                all.affected += batch.affected;
                all.rows.extend(batch.rows);
            }
            Ok(all)
        });
        Box::pin(all).await
    }

    async fn run_chunk(
        &self,
        rows: Vec<Vec<Value>>,
        db: &Database,
        wants_rows: bool,
    ) -> Result<Batch> {
        let count = rows.len() as u64;
        let mut batch = self.writer(rows, db.dialect()).run(db, wants_rows).await?;
        // MySQL counts a row that it updates twice.
        batch.affected = batch.affected.min(count);
        Ok(batch)
    }

    /// On MySQL: inserts one row, and with a `key`, reads it back.
    async fn run_row(
        &self,
        rows: Vec<Vec<Value>>,
        key: Option<&Key>,
        db: &Database,
    ) -> Result<Batch> {
        let given = |name: &str| {
            let place = self
                .columns
                .iter()
                .position(|it| it.eq_ignore_ascii_case(name))?;
            rows[0].get(place).filter(|it| **it != Value::Null).cloned()
        };
        let parts = key.iter().flat_map(|key| &key.parts);
        let known: Vec<_> = parts
            .map(|(name, is_generated)| (given(name), *is_generated))
            .collect();
        let mut batch = match self.run_chunk(rows, db, false).await {
            Err(error)
                if error.kind() == ErrorKind::Unique
                    && matches!(self.conflict, Conflict::Ignore) =>
            {
                db.forgive();
                return Ok(Batch::default());
            }
            result => result?,
        };
        if let Some(key) = key {
            let generated = batch.generated.map(Value::from);
            let values = known
                .into_iter()
                .map(|(given, is_generated)| generated.clone().filter(|_| is_generated).or(given));
            let unknown = || {
                Error::misuse(
                    "MySQL can return a new row only if its key is given or is AUTO_INCREMENT",
                )
            };
            batch.rows = key
                .find(
                    vec![values.collect::<Option<_>>().ok_or_else(unknown)?],
                    &self.returning,
                    db,
                )
                .await?;
        }
        Ok(batch)
    }

    fn writer(&self, rows: Vec<Vec<Value>>, dialect: Dialect) -> Writer {
        let (mut out, width, is_mysql) = (
            Writer::new(dialect),
            self.columns.len(),
            dialect == Dialect::MySql,
        );
        let names = |out: &mut Writer, all: &[String]| {
            _ = out
                .push(" (")
                .list(all, ", ", |out, it| _ = out.name(it))
                .push(")")
        };
        if let Some(row) = rows.iter().find(|row| row.len() != width) {
            out.refuse(format_args!(
                "a row has {} values for {width} columns",
                row.len()
            ));
        }
        out.push("INSERT INTO ").path(&self.table);
        if width == 0 && !is_mysql {
            out.push(" DEFAULT VALUES");
        } else {
            names(&mut out, &self.columns);
            out.push(" VALUES ").list(rows, ", ", |out, row| {
                _ = out
                    .push("(")
                    .list(row, ", ", |out, it| _ = out.value(it))
                    .push(")")
            });
        }
        match &self.conflict {
            Conflict::Ignore if !is_mysql => _ = out.push(" ON CONFLICT DO NOTHING"),
            Conflict::Update { columns, .. } if is_mysql => {
                let assign = |out: &mut Writer, it: &String| {
                    _ = out.name(it).push(" = VALUES(").name(it).push(")")
                };
                out.push(" ON DUPLICATE KEY UPDATE ")
                    .list(columns, ", ", assign);
            }
            Conflict::Update { key, columns } => {
                names(out.push(" ON CONFLICT"), key);
                out.push(" DO UPDATE SET ").list(columns, ", ", |out, it| {
                    _ = out.name(it).push(" = excluded.").name(it)
                });
            }
            _ => {}
        }
        returning::write(&mut out, &self.returning);
        out
    }
}

fn chunks(rows: Vec<Vec<Value>>, max_rows: usize) -> Vec<Vec<Vec<Value>>> {
    let (mut chunks, mut bytes) = (Vec::<Vec<_>>::new(), 0);
    for row in rows {
        let size: usize = row.iter().map(Value::size).sum();
        bytes += size;
        match chunks.last_mut() {
            Some(chunk) if chunk.len() < max_rows && bytes <= MAX_STATEMENT_BYTES => {
                chunk.push(row)
            }
            _ => {
                chunks.push(vec![row]);
                bytes = size;
            }
        }
    }
    chunks
}
