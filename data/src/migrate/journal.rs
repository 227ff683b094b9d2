//! Sees each statement of a migration or a seeder: to number it, show it, or keep its place.

use std::cell::{Cell, RefCell};

use futures_util::future::LocalBoxFuture;

use super::history::{History, Record};
use crate::database::Watcher;
use crate::driver::{Batch, Statement};
use crate::error::{Error, Result};
use crate::lexer::{self, Piece, Token};
use crate::pool::Sink;
use crate::schema::spelling::{literal, name};
use crate::{Database, Dialect, script, sql};

#[derive(Default)]
pub(super) struct Journal {
    /// Statements with lower numbers are not run.
    pub(super) first: u32,
    /// In a dry run, the statements so far.
    pub(super) shown: Option<RefCell<Vec<String>>>,
    /// Where a rollback would not undo all: the row that counts the statements.
    pub(super) place: Option<(History, Record)>,
    pub(super) has_transaction: bool,
    pub(super) is_seeder: bool,
    pub(super) count: Cell<u32>,
}

impl Watcher for Journal {
    fn run<'a>(
        &'a self,
        db: &'a Database,
        statement: Statement,
        sink: Sink<'a>,
    ) -> LocalBoxFuture<'a, Result<Batch>> {
        Box::pin(async move {
            let (text, dialect) = (statement.text.clone(), db.dialect());
            let verb = script::opening(&text, dialect, 1).concat();
            if !statement.is_script && (verb == "show" || lexer::only_reads(&text, dialect)) {
                return db.alone(statement, None, sink).await;
            }
            let number = self.count.get() + 1;
            self.count.set(number);
            if let Some(shown) = &self.shown {
                shown.borrow_mut().push(with_values(&statement, dialect)?);
            }
            if number < self.first {
                return Ok(Batch::default());
            }
            let outcome = async {
                const UNDONE: [&str; 7] = [
                    "select", "with", "insert", "replace", "update", "delete", "set",
                ];
                if self.is_seeder && dialect == Dialect::MySql && !UNDONE.contains(&&*verb) {
                    return Err(Error::misuse(
                        "MySQL cannot roll this back, so it belongs in a migration",
                    ));
                }
                db.alone(statement, None, sink).await
            };
            let batch = outcome.await.map_err(|error| {
                error.context(format_args!("statement {number} ({})", excerpt(&text)))
            })?;
            if let Some((history, record)) = &self.place {
                history
                    .change(
                        &Record {
                            steps: number,
                            ..record.clone()
                        },
                        db,
                    )
                    .await?;
                // MySQL has committed, as it does for each change of the schema.
                if self.has_transaction && !batch.is_in_transaction {
                    db.script("START TRANSACTION").await?;
                }
            }
            if self.is_seeder && dialect == Dialect::Postgres {
                for table in filled_tables(&text) {
                    advance_sequences(&table, db).await?;
                }
            }
            Ok(batch)
        })
    }
}

fn excerpt(text: &str) -> String {
    const MAX_BYTES: usize = 200;
    let line = Vec::from_iter(text.split_whitespace().take(MAX_BYTES)).join(" ");
    match line.len() > MAX_BYTES {
        true => format!("{}...", &line[..line.floor_char_boundary(MAX_BYTES)]),
        false => line,
    }
}

fn with_values(statement: &Statement, dialect: Dialect) -> Result<String> {
    if statement.is_script {
        return Ok(statement.text.to_string());
    }
    let pieces = lexer::pieces(&statement.text, dialect, statement.values.len())?.into_iter();
    let shown = pieces.map(|piece| match piece {
        Piece::Text(text) => text.into(),
        Piece::Parameter(index) => literal(&statement.values[index], dialect),
    });
    Ok(shown.collect())
}

/// The names after INTO, as they are written.
fn filled_tables(text: &str) -> Vec<String> {
    let mut pieces = lexer::tokens(text, Dialect::Postgres)
        .filter(|it| it.0 != Token::Blank)
        .map(|it| it.1)
        .peekable();
    let mut tables = Vec::new();
    while pieces.any(|it| it.eq_ignore_ascii_case("into")) {
        let mut table = pieces.next().unwrap_or_default().to_owned();
        while pieces.next_if_eq(&".").is_some() {
            table = format!("{table}.{}", pieces.next().unwrap_or_default());
        }
        tables.push(table);
    }
    tables
}

/// PostgreSQL's sequences take no notice of a key that was given. None is ever moved back.
async fn advance_sequences(table: &str, db: &Database) -> Result<()> {
    let owned = sql(
        "SELECT attname::text, s FROM pg_attribute, pg_get_serial_sequence(attrelid::regclass::text, attname) s \
        WHERE attrelid = to_regclass(?) AND attnum > 0 AND NOT attisdropped AND s IS NOT NULL",
    );
    for (column, sequence) in owned.bind(table).all::<(String, String)>(db).await? {
        let column = name(&column, Dialect::Postgres);
        let text = format!(
            "SELECT setval($1::text::regclass, top) FROM (SELECT max({column})::bigint AS top FROM {table}) rows, {sequence} \
             WHERE top > last_value OR top = last_value AND NOT is_called"
        );
        sql(text).bind(sequence).execute(db).await?;
    }
    Ok(())
}
