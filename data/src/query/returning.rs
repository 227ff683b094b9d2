//! RETURNING. MySQL has none, so there the rows are selected by their key, in the same transaction.

use super::writer::Writer;
use super::{Expr, col, select, sql};
use crate::error::{Error, Result};
use crate::{Database, Dialect, Row, Value};

/// The rows that are asked for in one statement.
const CHUNK: usize = 100;

pub(super) fn write(out: &mut Writer, columns: &[Expr]) {
    if out.dialect != Dialect::MySql {
        out.clause(" RETURNING ", columns);
    }
}

pub(super) fn check(wants_rows: bool, columns: &[Expr]) -> Result<()> {
    match wants_rows && columns.is_empty() {
        true => Err(Error::misuse(
            "the query gives no rows; call returning, or run it with execute",
        )),
        false => Ok(()),
    }
}

/// Columns that tell a table's rows apart.
pub(super) struct Key {
    table: String,
    /// Each with whether the server generates it.
    pub(super) parts: Vec<(String, bool)>,
}

impl Key {
    pub(super) fn of(table: &str, columns: &[String]) -> Self {
        Self {
            table: table.into(),
            parts: columns.iter().map(|name| (name.clone(), false)).collect(),
        }
    }

    pub(super) async fn primary(table: &str, db: &Database) -> Result<Self> {
        let mut show = Writer::new(Dialect::MySql);
        show.push("SHOW COLUMNS FROM ")
            .path(table)
            .push(" WHERE `Key` = 'PRI'");
        let mut key = Self::of(table, &[]);
        for row in sql(show.finish()?.0).all::<Row>(db).await? {
            key.parts.push((
                row.get("Field")?,
                row.get::<Vec<u8>>("Extra")?.starts_with(b"auto_increment"),
            ));
        }
        match key.parts.is_empty() {
            true => Err(Error::misuse(format_args!(
                "MySQL cannot return rows of {table}, which has no primary key"
            ))),
            false => Ok(key),
        }
    }

    pub(super) fn has(&self, column: &str) -> bool {
        self.parts
            .iter()
            .any(|(name, _)| name.eq_ignore_ascii_case(column))
    }

    pub(super) fn columns(&self) -> Vec<Expr> {
        self.parts
            .iter()
            .map(|(name, _)| col(name.clone()))
            .collect()
    }

    /// `columns` of the rows that have these keys.
    pub(super) async fn find(
        &self,
        keys: Vec<Vec<Value>>,
        columns: &[Expr],
        db: &Database,
    ) -> Result<Vec<Row>> {
        let is_row = |key: &Vec<Value>| {
            let parts = self
                .columns()
                .into_iter()
                .zip(key)
                .map(|(column, value)| column.eq(value));
            parts.reduce(Expr::and)
        };
        let mut rows = Vec::new();
        for condition in keys
            .chunks(CHUNK)
            .filter_map(|chunk| chunk.iter().filter_map(is_row).reduce(Expr::or))
        {
            // A locking read sees what is there now, and not the transaction's snapshot.
            let query = select(&*self.table)
                .columns(columns.to_vec())
                .filter(condition)
                .for_update();
            rows.extend(query.all::<Row>(db).await?);
        }
        Ok(rows)
    }
}
