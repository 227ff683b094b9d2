//! SELECT.

use super::table::Source;
use super::writer::Writer;
use super::{Expr, IntoColumn, Table, count_all, sql};
use crate::driver::Batch;
use crate::error::Result;
use crate::{Database, Dialect, FromRow, Rows, Value};

/// Begins a query for all columns of all rows of `from`.
///
/// ```no_run
/// # use reactor_data::{Result, prelude::*};
/// # async fn example(db: Database) -> Result<()> {
/// let busiest: Vec<(String, i64)> = select("users")
///     .join("posts", col("posts.author_id").eq(col("users.id")))
///     .columns([col("users.name"), count_all().alias("posts")])
///     .filter(col("posts.is_draft").eq(false))
///     .group_by("users.name")
///     .order_by(count_all().desc())
///     .limit(10)
///     .all(&db)
///     .await?;
/// # Ok(()) }
/// ```
pub fn select(from: impl Into<Table>) -> Select {
    Select {
        from: from.into(),
        is_distinct: false,
        columns: Vec::new(),
        joins: Vec::new(),
        filters: Vec::new(),
        groups: Vec::new(),
        having: Vec::new(),
        order: Vec::new(),
        limit: None,
        offset: None,
        locks: false,
    }
}

/// A query from [`select`].
#[derive(Clone, Debug)]
#[must_use = "a query does nothing until it is run"]
pub struct Select {
    from: Table,
    is_distinct: bool,
    columns: Vec<Expr>,
    joins: Vec<(&'static str, Table, Expr)>,
    filters: Vec<Expr>,
    groups: Vec<Expr>,
    having: Vec<Expr>,
    order: Vec<Expr>,
    limit: Option<u64>,
    offset: Option<u64>,
    locks: bool,
}

impl Select {
    /// Adds columns to the result. Without any, it has all.
    pub fn columns(mut self, columns: impl IntoIterator<Item: IntoColumn>) -> Self {
        self.columns
            .extend(columns.into_iter().map(IntoColumn::into_column));
        self
    }

    /// Adds one column to the result.
    pub fn column(self, column: impl IntoColumn) -> Self {
        self.columns([column])
    }

    /// Leaves out rows that repeat.
    pub fn distinct(mut self) -> Self {
        self.is_distinct = true;
        self
    }

    /// Pairs each row with those of `table` for which `on` holds.
    pub fn join(mut self, table: impl Into<Table>, on: impl Into<Expr>) -> Self {
        self.joins.push((" JOIN ", table.into(), on.into()));
        self
    }

    /// As [`join`](Self::join), and a row that has no partner is paired with nulls.
    pub fn left_join(mut self, table: impl Into<Table>, on: impl Into<Expr>) -> Self {
        self.joins.push((" LEFT JOIN ", table.into(), on.into()));
        self
    }

    /// Keeps the rows for which this and every other filter holds.
    pub fn filter(mut self, condition: impl Into<Expr>) -> Self {
        self.filters.push(condition.into());
        self
    }

    /// Adds a column to group by.
    pub fn group_by(mut self, column: impl IntoColumn) -> Self {
        self.groups.push(column.into_column());
        self
    }

    /// Keeps the groups for which this holds.
    pub fn having(mut self, condition: impl Into<Expr>) -> Self {
        self.having.push(condition.into());
        self
    }

    /// Adds a column to sort by, after the others. [`Expr::desc`] turns it round.
    pub fn order_by(mut self, column: impl IntoColumn) -> Self {
        self.order.push(column.into_column());
        self
    }

    /// Gives this many rows at most.
    pub fn limit(mut self, count: u64) -> Self {
        self.limit = Some(count);
        self
    }

    /// Skips this many rows first.
    pub fn offset(mut self, count: u64) -> Self {
        self.offset = Some(count);
        self
    }

    /// Locks the rows until the transaction ends. On SQLite a transaction has the only write lock
    /// already.
    pub fn for_update(mut self) -> Self {
        self.locks = true;
        self
    }

    /// Makes it a table of this name, to select from or to join.
    pub fn alias(self, name: impl Into<String>) -> Table {
        Table {
            source: Source::Query(Box::new(self)),
            alias: Some(name.into()),
        }
    }

    /// The text and the values that would be sent.
    pub fn to_sql(&self, dialect: Dialect) -> Result<(String, Vec<Value>)> {
        let mut out = Writer::new(dialect);
        self.write(&mut out);
        out.finish()
    }

    results!();

    /// Gives the rows as they come, for a result of any size.
    pub fn stream<T: FromRow>(self, db: &Database) -> Rows<T> {
        Rows::new(db, self.to_sql(db.dialect()))
    }

    /// The number of rows that it has.
    pub async fn count(mut self, db: &Database) -> Result<u64> {
        // MySQL refuses a subquery in which two columns have one name, as a join's may.
        if self.columns.is_empty() && !self.is_distinct {
            self.order.clear();
            self = self.column(sql("1"));
        }
        select(self.alias("counted"))
            .column(count_all())
            .one(db)
            .await
    }

    async fn run(self, db: &Database, wants_rows: bool) -> Result<Batch> {
        let (text, values) = self.to_sql(db.dialect())?;
        drop(self);
        db.run(&text, values, wants_rows).await
    }

    pub(super) fn write<'w>(&self, out: &'w mut Writer) -> &'w mut Writer {
        out.push(if self.is_distinct {
            "SELECT DISTINCT "
        } else {
            "SELECT "
        });
        out.push(if self.columns.is_empty() { "*" } else { "" })
            .clause("", &self.columns);
        self.from.write(out.push(" FROM "));
        for (keyword, table, on) in &self.joins {
            table.write(out.push(keyword)).push(" ON ").expr(on);
        }
        out.conditions(" WHERE ", &self.filters)
            .clause(" GROUP BY ", &self.groups);
        out.conditions(" HAVING ", &self.having)
            .clause(" ORDER BY ", &self.order);
        // Two of the three take no offset without a limit.
        let limit = self.limit.or(self.offset.map(|_| u64::MAX));
        for (keyword, count) in [(" LIMIT ", limit), (" OFFSET ", self.offset)] {
            if let Some(count) = count {
                out.push(keyword)
                    .value(Value::Int(count.try_into().unwrap_or(i64::MAX)));
            }
        }
        let locks = self.locks && out.dialect != Dialect::Sqlite;
        out.push(if locks { " FOR UPDATE" } else { "" })
    }
}
