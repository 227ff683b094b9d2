//! SQL as it is written.

use std::borrow::Cow;

use crate::driver::Batch;
use crate::error::Result;
use crate::pool::Plan;
use crate::{Database, Dialect, FromRow, Rows, Value};

/// One statement, with `?` or `$1` where values go. Either spelling works on every database.
///
/// ```no_run
/// # use reactor_data::{Database, Result, sql};
/// # async fn example(db: Database) -> Result<()> {
/// let names: Vec<String> = sql("SELECT name FROM users WHERE age >= ?").bind(18).all(&db).await?;
/// # Ok(()) }
/// ```
///
/// In a statement that has `$1`, a `?` is PostgreSQL's operator. It can also stand for an
/// expression in a built query. Never put users' text into `text`; bind it.
pub fn sql(text: impl Into<Cow<'static, str>>) -> Sql {
    Sql {
        text: text.into(),
        values: Vec::new(),
    }
}

/// A statement from [`sql`].
#[derive(Clone, Debug)]
#[must_use = "a query does nothing until it is run"]
pub struct Sql {
    pub(super) text: Cow<'static, str>,
    pub(super) values: Vec<Value>,
}

impl Sql {
    /// Adds the next value.
    #[inline]
    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }

    /// The text and the values that would be sent.
    pub fn to_sql(&self, dialect: Dialect) -> Result<(String, Vec<Value>)> {
        let statement =
            Plan::new(&self.text, self.values.len(), dialect)?.with(self.values.clone())?;
        Ok((statement.text.to_string(), statement.values))
    }

    results!();

    /// Runs it, and gives the number of rows that it inserted, matched or deleted.
    pub async fn execute(self, db: &Database) -> Result<u64> {
        Ok(self.run(db, false).await?.affected)
    }

    /// Gives the rows as they come, for a result of any size.
    pub fn stream<T: FromRow>(self, db: &Database) -> Rows<T> {
        Rows::new(db, Ok((self.text.into(), self.values)))
    }

    #[inline]
    async fn run(self, db: &Database, wants_rows: bool) -> Result<Batch> {
        db.run(&self.text, self.values, wants_rows).await
    }
}
