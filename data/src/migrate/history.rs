//! The table that says which migrations have run. `docs/migrations.md` describes its format.

use jiff::Timestamp;

use crate::error::{Error, Result};
use crate::schema::Schema;
use crate::{Database, Dialect, Expr, col, delete, insert, select, update};

pub(super) const TABLE: &str = "reactor_migrations";
const FORMAT: i64 = 1;

pub(super) const APPLIED: &str = "applied";
pub(super) const APPLYING: &str = "applying";
pub(super) const REVERTING: &str = "reverting";

#[derive(Clone)]
pub(super) struct Record {
    pub(super) name: String,
    pub(super) batch: u32,
    pub(super) checksum: String,
    pub(super) state: String,
    /// Unless it is applied: the statements that are known to have run.
    pub(super) steps: u32,
    pub(super) applied_at: Timestamp,
}

/// The history, by a name that a migration's `SET search_path` does not change.
#[derive(Clone)]
pub(super) struct History(String);

fn named(name: &str) -> Expr {
    col("name").eq(name)
}

impl History {
    pub(super) async fn find(db: &Database) -> Result<Self> {
        const SCHEMA: &str = "SELECT COALESCE((SELECT nspname FROM pg_namespace n JOIN pg_class c ON c.relnamespace = n.oid WHERE c.oid = to_regclass(?)), current_schema())::text";
        let schema: Option<String> = match db.dialect() {
            Dialect::Postgres => crate::sql(SCHEMA).bind(TABLE).one(db).await?,
            _ => None,
        };
        Ok(Self(
            schema
                .filter(|it| !it.contains('.'))
                .map_or(TABLE.into(), |it| format!("{it}.{TABLE}")),
        ))
    }

    pub(super) async fn create(&self, db: &Database) -> Result<()> {
        let schema = Schema(db.clone());
        if schema.has_table(&self.0).await? {
            return Ok(());
        }
        schema
            .create_table(&self.0, |table| {
                table.string("name", 191).primary();
                table.integer("batch");
                table.string("checksum", 64);
                table.string("state", 16);
                table.integer("steps");
                table.timestamp("applied_at");
                table.integer("format");
            })
            .await
    }

    /// The oldest first.
    pub(super) async fn read(&self, db: &Database) -> Result<Vec<Record>> {
        if !Schema(db.clone()).has_table(&self.0).await? {
            return Ok(Vec::new());
        }
        let newest: Option<i64> = select(&*self.0).column(col("format").max()).one(db).await?;
        if let Some(format) = newest.filter(|it| *it > FORMAT) {
            return Err(Error::misuse(format_args!(
                "{TABLE} has format {format}, and this program knows only {FORMAT}; use a newer one"
            )));
        }
        let rows = select(&*self.0)
            .columns(["name", "batch", "checksum", "state", "steps", "applied_at"])
            .all(db)
            .await?;
        let record = |(name, batch, checksum, state, steps, applied_at)| Record {
            name,
            batch,
            checksum,
            state,
            steps,
            applied_at,
        };
        let mut records = Vec::from_iter(rows.into_iter().map(record));
        records.sort_by(|a, b| (a.batch, &a.name).cmp(&(b.batch, &b.name)));
        Ok(records)
    }

    /// It fails if the name is there, which stops a second run even if the lock has been lost.
    pub(super) async fn add(&self, record: &Record, db: &Database) -> Result<()> {
        let row = insert(&*self.0)
            .set("name", &record.name)
            .set("batch", record.batch)
            .set("checksum", &record.checksum);
        let row = row
            .set("state", &record.state)
            .set("steps", record.steps)
            .set("applied_at", record.applied_at);
        row.set("format", FORMAT).execute(db).await.map(drop)
    }

    pub(super) async fn change(&self, record: &Record, db: &Database) -> Result<()> {
        let row = update(&*self.0)
            .set("checksum", &record.checksum)
            .set("state", &record.state)
            .set("steps", record.steps);
        row.filter(named(&record.name)).execute(db).await.map(drop)
    }

    pub(super) async fn remove(&self, name: &str, db: &Database) -> Result<()> {
        delete(&*self.0)
            .filter(named(name))
            .execute(db)
            .await
            .map(drop)
    }
}
