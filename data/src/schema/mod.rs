//! Makes and changes tables, in the same words on every database.

mod blueprint;
mod column;
pub(crate) mod spelling;
mod sqlite;

use std::ops::Deref;

use self::blueprint::Change;
pub use self::blueprint::{Blueprint, Index};
pub use self::column::{Action, Column, ForeignKey};
use crate::error::{Error, Result};
use crate::{Database, Dialect, script, sql};

/// What a migration is given. It is also the [`Database`] for the migration's own queries.
///
/// ```no_run
/// use reactor_data::schema::{Action, Schema};
///
/// pub async fn up(schema: &Schema) -> reactor_server::Result<()> {
///     schema.create_table("posts", |table| {
///         table.id();
///         table.string("slug", 200).unique();
///         table.big_integer("user_id").references("users", "id").on_delete(Action::Cascade);
///         table.timestamp("created_at").default_now();
///     }).await?;
///     Ok(())
/// }
/// ```
#[derive(Debug)]
pub struct Schema(pub(crate) Database);

impl Deref for Schema {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.0
    }
}

impl Schema {
    /// Runs statements as they are written, one at a time.
    pub async fn sql(&self, statements: &str) -> Result<()> {
        for (_, statement) in script::statements(statements, self.dialect()) {
            self.script(statement).await?;
        }
        Ok(())
    }

    /// Makes a table. On MySQL its text is compared exactly, as on the others.
    pub async fn create_table(
        &self,
        name: &str,
        describe: impl FnOnce(&mut Blueprint),
    ) -> Result<()> {
        let dialect = self.dialect();
        let (mut columns, mut constraints, mut later) = (Vec::new(), Vec::new(), Vec::new());
        for change in Blueprint::changes(name, dialect, describe) {
            match change {
                Change::Column(column) if !column.is_change => {
                    columns.push(column.definition(dialect))
                }
                Change::Constraint(text) => constraints.push(text),
                // There, one statement is all that succeeds or fails as a whole.
                Change::Index(index) if dialect == Dialect::MySql => {
                    constraints.push(index.definition("", dialect))
                }
                Change::Index(_) => later.push(change),
                _ => {
                    return Err(Error::misuse(format_args!(
                        "the new table {name} has nothing to change, rename or drop; use alter_table"
                    )));
                }
            }
        }
        let options = if dialect == Dialect::MySql {
            " CHARACTER SET utf8mb4 COLLATE utf8mb4_bin"
        } else {
            ""
        };
        let body = [columns, constraints].concat().join(",\n  ");
        self.script(&format!(
            "CREATE TABLE {} (\n  {body}\n){options}",
            self.path(name)
        ))
        .await?;
        self.apply(name, later).await
    }

    /// Changes a table, in the order described. Where SQLite cannot, the table is built anew, with
    /// its rows, indexes, triggers and the references to it.
    pub async fn alter_table(
        &self,
        name: &str,
        describe: impl FnOnce(&mut Blueprint),
    ) -> Result<()> {
        self.apply(name, Blueprint::changes(name, self.dialect(), describe))
            .await
    }

    /// Renames a table. Its indexes and constraints keep their names.
    pub async fn rename_table(&self, old: &str, new: &str) -> Result<()> {
        self.script(&format!(
            "ALTER TABLE {} RENAME TO {}",
            self.path(old),
            self.path(new)
        ))
        .await
    }

    /// Drops a table and its rows.
    pub async fn drop_table(&self, name: &str) -> Result<()> {
        self.script(&format!("DROP TABLE {}", self.path(name)))
            .await
    }

    /// Whether there is such a table, or view.
    pub async fn has_table(&self, name: &str) -> Result<bool> {
        Ok(!self.columns(name).await?.is_empty())
    }

    /// The names of a table's columns, in order. A table that is not there has none.
    pub async fn columns(&self, table: &str) -> Result<Vec<String>> {
        let query = match self.dialect() {
            Dialect::Sqlite => sql("SELECT name FROM pragma_table_xinfo(?)").bind(table),
            Dialect::Postgres => sql("SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass(?) AND attnum > 0 AND NOT attisdropped ORDER BY attnum").bind(self.path(table)),
            Dialect::MySql => catalog("SELECT column_name FROM information_schema.columns", table, "ORDER BY ordinal_position"),
        };
        query.all(self).await
    }

    fn path(&self, table: &str) -> String {
        spelling::path(table, self.dialect())
    }

    async fn apply(&self, table: &str, changes: Vec<Change>) -> Result<()> {
        for change in changes {
            if self.dialect() == Dialect::Sqlite && sqlite::prepare(self, table, &change).await? {
                continue;
            }
            self.script(&self.statement(table, &change).await?).await?;
        }
        Ok(())
    }

    async fn statement(&self, table: &str, change: &Change) -> Result<String> {
        let (dialect, path) = (self.dialect(), self.path(table));
        let quoted = |name: &str| spelling::name(name, dialect);
        // An index is in its table's schema.
        let index = |name: &str| match table.rsplit_once('.') {
            Some((schema, _)) => format!("{}.{}", quoted(schema), quoted(name)),
            None => quoted(name),
        };
        let clause = match (change, dialect) {
            (Change::Column(column), _) if !column.is_change => {
                format!("ADD COLUMN {}", column.definition(dialect))
            }
            (Change::Column(column), Dialect::MySql) => {
                format!("MODIFY COLUMN {}", column.definition(dialect))
            }
            (Change::Column(column), _) => {
                let (name, kind) = (quoted(&column.name), column.type_name(dialect));
                // A cast would cut a string that is too long. Without one, that is an error.
                let using = match kind.starts_with("VARCHAR") {
                    true => String::new(),
                    false => format!(" USING {name}::{kind}"),
                };
                let null = if column.is_nullable { "DROP" } else { "SET" };
                let mut steps = vec![
                    "DROP DEFAULT".into(),
                    format!("TYPE {kind}{using}"),
                    format!("{null} NOT NULL"),
                ];
                steps.extend(
                    column
                        .default_text(dialect)
                        .map(|it| format!("SET DEFAULT {it}")),
                );
                Vec::from_iter(steps.iter().map(|it| format!("ALTER COLUMN {name} {it}")))
                    .join(", ")
            }
            (Change::Constraint(text), _) => format!("ADD {text}"),
            (Change::Index(index), _) => {
                return Ok(format!(
                    "CREATE {}",
                    index.definition(&format!(" ON {path}"), dialect)
                ));
            }
            (Change::RenameColumn(old, new), _) => {
                format!("RENAME COLUMN {} TO {}", quoted(old), quoted(new))
            }
            (Change::RenameIndex(old, new), Dialect::MySql) => {
                format!("RENAME INDEX {} TO {}", quoted(old), quoted(new))
            }
            (Change::RenameIndex(old, new), _) => {
                return Ok(format!(
                    "ALTER INDEX {} RENAME TO {}",
                    index(old),
                    quoted(new)
                ));
            }
            (Change::DropIndex(name), Dialect::MySql) => format!("DROP INDEX {}", quoted(name)),
            (Change::DropIndex(name), _) => return Ok(format!("DROP INDEX {}", index(name))),
            // MySQL refuses a column in a foreign key, and would leave the rest of an index.
            (Change::DropColumn(name), Dialect::MySql) => {
                let keys = catalog(
                    "SELECT constraint_name FROM information_schema.key_column_usage",
                    table,
                    "AND column_name = ? AND referenced_table_name IS NOT NULL",
                );
                let indexes = catalog(
                    INDEXES,
                    table,
                    "AND column_name = ? AND index_name <> 'PRIMARY'",
                );
                let check = spelling::derived(table, std::slice::from_ref(name), "check");
                let mut clause = self.drops("FOREIGN KEY", keys.bind(name)).await?;
                clause += &self
                    .drops(
                        "CONSTRAINT",
                        catalog(CONSTRAINTS, table, "AND constraint_name = ?").bind(check),
                    )
                    .await?;
                clause
                    + &self.drops("INDEX", indexes.bind(name)).await?
                    + "DROP COLUMN "
                    + &quoted(name)
            }
            (Change::DropColumn(name), _) => format!("DROP COLUMN {}", quoted(name)),
            // It makes an index for a foreign key that has none, and would leave that.
            (Change::DropConstraint(name), Dialect::MySql) => {
                let key = catalog(
                    CONSTRAINTS,
                    table,
                    "AND constraint_name = ? AND constraint_type = 'FOREIGN KEY'",
                );
                match self.drops("FOREIGN KEY", key.bind(name)).await? {
                    none if none.is_empty() => format!("DROP CONSTRAINT {}", quoted(name)),
                    key => (key
                        + &self
                            .drops(
                                "INDEX",
                                catalog(INDEXES, table, "AND index_name = ?").bind(name),
                            )
                            .await?)
                        .trim_end_matches(", ")
                        .into(),
                }
            }
            (Change::DropConstraint(name), _) => format!("DROP CONSTRAINT {}", quoted(name)),
        };
        Ok(format!("ALTER TABLE {path} {clause}"))
    }

    /// A clause, with its comma, for each name that `query` finds.
    async fn drops(&self, what: &str, query: crate::Sql) -> Result<String> {
        let clause =
            |name: &String| format!("DROP {what} {}, ", spelling::name(name, self.dialect()));
        Ok(query
            .all::<String>(self)
            .await?
            .iter()
            .map(clause)
            .collect())
    }
}

const INDEXES: &str = "SELECT DISTINCT index_name FROM information_schema.statistics";
const CONSTRAINTS: &str = "SELECT constraint_name FROM information_schema.table_constraints";

/// Asks MySQL about one table.
fn catalog(select: &str, table: &str, rest: &str) -> crate::Sql {
    let (schema, table) = table
        .rsplit_once('.')
        .map_or((None, table), |(schema, table)| (Some(schema), table));
    sql(format!(
        "{select} WHERE table_schema = COALESCE(?, DATABASE()) AND table_name = ? {rest}"
    ))
    .bind(schema)
    .bind(table)
}
