//! Sessions in a table.

use std::cell::{Cell, OnceCell};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use reactor_server::session::Store;
use reactor_server::{Error, Result};

use crate::schema::Schema;
use crate::{Database, col, delete, insert, select, update};

const TABLE: &str = "reactor_sessions";
/// How often a worker that makes sessions removes the expired ones, and counts the rest.
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

/// Keeps sessions in the table `reactor_sessions`, which a migration of yours makes.
///
/// ```no_run
/// use reactor_data::{DatabaseStore, schema::Schema};
/// use reactor_server::{Result, Router, session::Sessions};
///
/// pub async fn up(schema: &Schema) -> Result<()> {
///     Ok(DatabaseStore::create_table(schema).await?)
/// }
///
/// let router = Router::new().wrap(Sessions::new(DatabaseStore::default()));
/// ```
///
/// The default uses the application's database.
#[derive(Debug)]
pub struct DatabaseStore {
    db: OnceCell<Database>,
    max_sessions: u64,
    swept: Cell<Option<Instant>>,
    /// As of the last sweep, with those that this worker has made since.
    count: Cell<u64>,
}

impl Default for DatabaseStore {
    fn default() -> Self {
        Self {
            db: OnceCell::new(),
            max_sessions: 1_000_000,
            swept: Cell::new(None),
            count: Cell::new(0),
        }
    }
}

impl DatabaseStore {
    /// A store in this database.
    pub fn new(db: Database) -> Self {
        Self {
            db: db.into(),
            ..Self::default()
        }
    }

    /// The most sessions, 1,000,000 by default, of which the last tenth is kept for logins. Workers
    /// learn of each other's every 30 seconds, and may pass it by what they make in that time.
    #[must_use]
    pub fn max_sessions(mut self, count: u64) -> Self {
        self.max_sessions = count;
        self
    }

    /// Makes the table, in a migration.
    pub async fn create_table(schema: &Schema) -> crate::Result<()> {
        schema
            .create_table(TABLE, |table| {
                table.string("id", 64).primary();
                table.bytes("record");
                table.big_integer("expires").index();
            })
            .await
    }

    fn db(&self) -> Result<&Database> {
        if let Some(db) = self.db.get() {
            return Ok(db);
        }
        let pool = super::application_pool()?;
        Ok(self.db.get_or_init(|| pool.database()))
    }
}

/// In seconds since 1970.
fn after(ttl: Duration) -> i64 {
    Timestamp::now()
        .as_second()
        .saturating_add_unsigned(ttl.as_secs().saturating_add(2))
}

impl Store for DatabaseStore {
    async fn load(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(select(TABLE)
            .column("record")
            .filter(col("id").eq(key))
            .optional(self.db()?)
            .await?)
    }

    async fn create(&self, key: &str, record: &[u8], ttl: Duration) -> Result<()> {
        let db = self.db()?;
        if self
            .swept
            .get()
            .is_none_or(|at| at.elapsed() >= SWEEP_INTERVAL)
        {
            self.swept.set(Some(Instant::now()));
            delete(TABLE)
                .filter(col("expires").lt(Timestamp::now().as_second()))
                .execute(db)
                .await?;
            self.count.set(select(TABLE).count(db).await?);
        }
        let is_login = || {
            serde_json::from_slice::<serde_json::Value>(record)
                .is_ok_and(|it| !it["identity"].is_null())
        };
        let (count, most) = (self.count.get(), self.max_sessions);
        if count >= most || count >= most - most / 10 && !is_login() {
            return Err(Error::internal(format!(
                "{TABLE} has no room for a session (max_sessions is {most})"
            )));
        }
        self.count.set(count + 1);
        insert(TABLE)
            .set("id", key)
            .set("record", record)
            .set("expires", after(ttl))
            .execute(db)
            .await?;
        Ok(())
    }

    async fn replace(&self, key: &str, old: &[u8], new: &[u8], ttl: Duration) -> Result<bool> {
        let row = update(TABLE).set("record", new).set("expires", after(ttl));
        Ok(row
            .filter(col("id").eq(key))
            .filter(col("record").eq(old))
            .execute(self.db()?)
            .await?
            > 0)
    }

    async fn delete(&self, key: &str) -> Result<()> {
        delete(TABLE)
            .filter(col("id").eq(key))
            .execute(self.db()?)
            .await?;
        Ok(())
    }
}
