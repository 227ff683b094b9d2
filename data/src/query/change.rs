//! UPDATE and DELETE.

use super::returning::{self, Key};
use super::writer::Writer;
use super::{Expr, IntoColumn, select};
use crate::driver::Batch;
use crate::error::{Error, Result};
use crate::{Database, Dialect, Value};

/// Begins to change rows of `table`.
///
/// ```no_run
/// # use reactor_data::{Result, prelude::*};
/// # async fn example(db: Database) -> Result<()> {
/// let views: i64 = update("posts")
///     .set("views", col("views") + 1)
///     .filter(col("id").eq(7))
///     .returning(["views"])
///     .one(&db)
///     .await?;
/// # Ok(()) }
/// ```
pub fn update(table: impl Into<String>) -> Update {
    Update {
        target: Target::new(table.into()),
        assignments: Vec::new(),
    }
}

/// Begins to delete rows of `table`.
pub fn delete(table: impl Into<String>) -> Delete {
    Delete {
        target: Target::new(table.into()),
    }
}

/// A query from [`update`].
#[derive(Clone, Debug)]
#[must_use = "a query does nothing until it is run"]
pub struct Update {
    target: Target,
    assignments: Vec<(String, Expr)>,
}

/// A query from [`delete`].
#[derive(Clone, Debug)]
#[must_use = "a query does nothing until it is run"]
pub struct Delete {
    target: Target,
}

/// The rows that are meant, and what is wanted back of them.
#[derive(Clone, Debug)]
struct Target {
    table: String,
    filters: Vec<Expr>,
    means_all: bool,
    returning: Vec<Expr>,
}

impl Target {
    fn new(table: String) -> Self {
        Self {
            table,
            filters: Vec::new(),
            means_all: false,
            returning: Vec::new(),
        }
    }

    fn write(&self, out: &mut Writer) {
        if self.filters.is_empty() && !self.means_all {
            out.refuse("the query has no filter; call all_rows if every row is meant");
        }
        returning::write(out.conditions(" WHERE ", &self.filters), &self.returning);
    }

    /// Reads `columns` of the rows, and locks them.
    async fn lock(&self, columns: Vec<Expr>, db: &Database) -> Result<Vec<crate::Row>> {
        let rows = select(&*self.table).columns(columns).for_update();
        self.filters
            .iter()
            .cloned()
            .fold(rows, crate::Select::filter)
            .all(db)
            .await
    }
}

macro_rules! shared {
    () => {
        /// Keeps to the rows for which this and every other filter holds.
        pub fn filter(mut self, condition: impl Into<Expr>) -> Self {
            self.target.filters.push(condition.into());
            self
        }

        /// Lets it run with no filter, which is otherwise refused as a slip.
        pub fn all_rows(mut self) -> Self {
            self.target.means_all = true;
            self
        }

        /// Makes these columns of the rows its result; `*` is all of them.
        pub fn returning(mut self, columns: impl IntoIterator<Item: IntoColumn>) -> Self {
            self.target
                .returning
                .extend(columns.into_iter().map(IntoColumn::into_column));
            self
        }

        /// The text and the values that would be sent.
        pub fn to_sql(&self, dialect: Dialect) -> Result<(String, Vec<Value>)> {
            self.writer(dialect).finish()
        }

        results!();

        /// Runs it, and gives the number of rows that the filters matched.
        pub async fn execute(self, db: &Database) -> Result<u64> {
            Ok(self.run(db, false).await?.affected)
        }

        async fn run(self, db: &Database, wants_rows: bool) -> Result<Batch> {
            returning::check(wants_rows, &self.target.returning)?;
            match wants_rows && db.dialect() == Dialect::MySql {
                true => Box::pin(db.atomically(async |db| self.run_and_select(db).await)).await,
                false => self.writer(db.dialect()).run(db, wants_rows).await,
            }
        }
    };
}

impl Update {
    /// Gives a column a value, or one that is computed.
    pub fn set(mut self, column: impl Into<String>, value: impl Into<Expr>) -> Self {
        self.assignments.push((column.into(), value.into()));
        self
    }

    shared!();

    fn writer(&self, dialect: Dialect) -> Writer {
        let mut out = Writer::new(dialect);
        if self.assignments.is_empty() {
            out.refuse("the update sets no column");
        }
        out.push("UPDATE ").path(&self.target.table).push(" SET ");
        out.list(&self.assignments, ", ", |out, (name, value)| {
            _ = out.name(name).push(" = ").expr(value)
        });
        self.target.write(&mut out);
        out
    }

    async fn run_and_select(&self, db: &Database) -> Result<Batch> {
        let key = Key::primary(&self.target.table, db).await?;
        if self.assignments.iter().any(|(name, _)| key.has(name)) {
            return Err(Error::misuse(
                "MySQL cannot return the rows of an update that changes their primary key",
            ));
        }
        let keys = self.target.lock(key.columns(), db).await?;
        let mut batch = self.writer(Dialect::MySql).run(db, false).await?;
        batch.rows = key
            .find(
                keys.into_iter().map(|row| row.values).collect(),
                &self.target.returning,
                db,
            )
            .await?;
        Ok(batch)
    }
}

impl Delete {
    shared!();

    fn writer(&self, dialect: Dialect) -> Writer {
        let mut out = Writer::new(dialect);
        self.target
            .write(out.push("DELETE FROM ").path(&self.target.table));
        out
    }

    async fn run_and_select(&self, db: &Database) -> Result<Batch> {
        let rows = self.target.lock(self.target.returning.clone(), db).await?;
        let batch = self.writer(Dialect::MySql).run(db, false).await?;
        Ok(Batch { rows, ..batch })
    }
}
