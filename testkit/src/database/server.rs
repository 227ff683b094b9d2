//! Scratch databases on PostgreSQL or MySQL.
//!
//! Each has the token of its process in its name, and the process holds a lock of that token on the
//! server. So any run can tell, and drop, what a dead one has left.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{OnceLock, mpsc};

use reactor_data::{Database, Dialect, Pool, sql};

use super::Result;
use crate::exit::{Stage, at_exit};
use crate::run::block_on;

/// Never `DATABASE_URL`, which may well name a database that matters.
const VARIABLE: &str = "TEST_DATABASE_URL";
const PREFIX: &str = "reactor_test_";
/// Ten digits, so that no name that a person chose passes for ours.
const LEAST_TOKEN: i32 = 1_000_000_000;
/// The first key of PostgreSQL's advisory locks, of which the token is the second.
const LOCK_CLASS: i32 = 0x7274_6573;

static CHOSEN: OnceLock<std::result::Result<Option<Server>, String>> = OnceLock::new();

pub(super) struct Server {
    pub(super) dialect: Dialect,
    url: String,
    pool: Pool,
    token: i32,
    made: AtomicU32,
}

impl Server {
    /// None for SQLite.
    pub(super) fn chosen() -> Result<Option<&'static Self>> {
        let chosen = CHOSEN.get_or_init(|| match std::env::var(VARIABLE) {
            Ok(url) if !url.is_empty() && !url.starts_with("sqlite") => Self::open(url)
                .map(Some)
                .map_err(|why| format!("{VARIABLE}: {why:#}")),
            _ => Ok(None),
        });
        Ok(chosen.as_ref().map_err(String::clone)?.as_ref())
    }

    fn open(url: String) -> Result<Self> {
        let (pool, token) = (super::pool(url.clone())?, fastrand::i32(LEAST_TOKEN..));
        let ((report, reported), keeper) = (mpsc::channel(), pool.clone());
        std::thread::Builder::new()
            .name("test databases".into())
            .spawn(move || {
                block_on(async move || {
                    let db = keeper.database();
                    // A transaction keeps its connection, and with it the lock, until the process ends.
                    let held = db.transact(async |held| {
                        lock(token, held).await?;
                        _ = sweep(&db, None).await;
                        _ = report.send(Ok(db.dialect()));
                        std::future::pending::<reactor_server::Result<()>>().await
                    });
                    _ = held
                        .await
                        .map_err(|why| report.send(Err(format!("{why:#}"))));
                })
            })?;
        let dialect = reported.recv()??;
        at_exit(Stage::CleanUp, || {
            if let Some(Ok(Some(server))) = CHOSEN.get() {
                _ = block_on(async || sweep(&server.pool.database(), Some(server.token)).await);
            }
        });
        Ok(Self {
            dialect,
            url,
            pool,
            token,
            made: AtomicU32::new(0),
        })
    }

    /// Of two values in a URL, the later counts.
    pub(super) fn url_of(&self, name: &str) -> String {
        let url = self.url.trim().trim_matches(['"', '\'']);
        format!(
            "{url}{}dbname={name}",
            if url.contains('?') { '&' } else { '?' }
        )
    }

    pub(super) async fn create(&self, template: Option<&str>) -> Result<String> {
        let name = format!("{PREFIX}{}_{}", self.token, self.made.fetch_add(1, Relaxed));
        let source = match (template, self.dialect) {
            (Some(template), _) => format!("TEMPLATE {template}"),
            (None, Dialect::Postgres) => "TEMPLATE template0".into(),
            (None, _) => "CHARACTER SET utf8mb4".into(),
        };
        self.pool
            .database()
            .script(&format!("CREATE DATABASE {name} {source}"))
            .await?;
        Ok(name)
    }

    pub(super) async fn remove(&self, name: &str) -> Result<()> {
        Ok(remove(name, &self.pool.database()).await?)
    }
}

async fn lock(token: i32, db: &Database) -> reactor_data::Result<()> {
    match db.dialect() {
        Dialect::Postgres => {
            let unlimited = "SET LOCAL idle_in_transaction_session_timeout = 0";
            db.script(&format!(
                "{unlimited}; SELECT pg_advisory_xact_lock({LOCK_CLASS}, {token})"
            ))
            .await
        }
        _ => {
            db.script(&format!("DO GET_LOCK('{PREFIX}{token}', 0)"))
                .await
        }
    }
}

async fn remove(name: &str, db: &Database) -> reactor_data::Result<()> {
    let force = if db.dialect() == Dialect::Postgres {
        "WITH (FORCE)"
    } else {
        ""
    };
    db.script(&format!("DROP DATABASE IF EXISTS {name} {force}"))
        .await
}

/// Drops the databases of processes that have ended, and those of `ending`.
async fn sweep(db: &Database, ending: Option<i32>) -> reactor_data::Result<()> {
    let is_postgres = db.dialect() == Dialect::Postgres;
    let all = if is_postgres {
        "SELECT datname::text FROM pg_database"
    } else {
        "SHOW DATABASES"
    };
    for name in sql(all).all::<String>(db).await? {
        let Some(token) = token_in(&name) else {
            continue;
        };
        let holders = match is_postgres {
            true => format!(
                "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND classid = {LOCK_CLASS} AND objid = {token}"
            ),
            false => format!("SELECT count(IS_USED_LOCK('{PREFIX}{token}'))"),
        };
        if ending == Some(token) || sql(holders).one::<i64>(db).await? == 0 {
            // It may be another user's, or another run may be at it.
            _ = remove(&name, db).await;
        }
    }
    Ok(())
}

/// Only a name that `create` could have made has one.
fn token_in(name: &str) -> Option<i32> {
    let (token, number) = name.strip_prefix(PREFIX)?.split_once('_')?;
    let (token, number) = (
        token.parse::<i32>().ok().filter(|it| *it >= LEAST_TOKEN)?,
        number.parse::<u32>().ok()?,
    );
    (name == format!("{PREFIX}{token}_{number}")).then_some(token)
}
