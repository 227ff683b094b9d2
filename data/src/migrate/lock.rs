//! Keeps runs of migrations and seeders apart. Every lock here ends with its owner.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::OFlags;

use crate::error::{Error, ErrorKind, Result};
use crate::schema::spelling::digest;
use crate::{Database, Dialect, sql};

const POLL: Duration = Duration::from_millis(50);
/// "reactor" in ASCII. PostgreSQL's advisory locks are for one database, and MySQL's for the server.
const KEY: i64 = 0x72_6561_6374_6f72;
const MYSQL_KEY: &str = "CONCAT('reactor_', LEFT(SHA2(COALESCE(DATABASE(), ''), 256), 40))";

/// Runs `work` under the lock, on one connection that has no time limit.
pub(super) async fn with_lock<T>(
    db: &Database,
    wait: Duration,
    work: impl AsyncFnOnce(&Database) -> Result<T>,
) -> Result<T> {
    let began = Instant::now();
    let pause = async || match began.elapsed() < wait {
        true => {
            reactor_server::sleep(POLL).await;
            Ok(())
        }
        false => Err(Error::new(
            ErrorKind::Locked,
            "Migration lock is already active.",
        )),
    };
    let _file = loop {
        match FileLock::of(db) {
            Ok(lock) => break lock,
            Err(TryLockError::WouldBlock) => pause().await?,
            Err(TryLockError::Error(cause)) => {
                return Err(Error::unavailable(format_args!(
                    "cannot take the migration lock: {cause}"
                )));
            }
        }
    };
    let apart = db.apart()?;
    let Some(server) = apart.server() else {
        return apart.pinned(work).await;
    };
    // Waiting inside the server would hold a snapshot, which CREATE INDEX CONCURRENTLY waits for.
    let take = async |db: &Database, call: String| {
        while !sql(format!("SELECT {call}")).one::<bool>(db).await? {
            pause().await?;
        }
        Ok::<_, Error>(())
    };
    if server.dialect == Dialect::Postgres && server.statements == 0 {
        // Through PgBouncer only a transaction stays on one connection, so another holds the lock.
        return apart.atomically(async |holder| {
            holder.script("SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = 0").await?;
            take(holder, format!("pg_try_advisory_xact_lock({KEY})")).await?;
            // This ends the last query's portal, and its snapshot.
            holder.script("SELECT 1").await?;
            apart.pinned(work).await
        }).await;
    }
    apart
        .pinned(async |db| {
            let (lock, unlock) = match db.dialect() {
                Dialect::MySql => (
                    format!("GET_LOCK({MYSQL_KEY}, 0)"),
                    format!("RELEASE_LOCK({MYSQL_KEY})"),
                ),
                _ => {
                    // From version 14, so that a dead owner's long statement does not keep the lock.
                    _ = db
                        .script("SET client_connection_check_interval = 500")
                        .await;
                    (
                        format!("pg_try_advisory_lock({KEY})"),
                        format!("pg_advisory_unlock({KEY})"),
                    )
                }
            };
            take(db, lock).await?;
            let result = work(db).await;
            _ = db.script(&format!("SELECT {unlock}")).await;
            result
        })
        .await
}

struct FileLock {
    path: PathBuf,
    _file: File,
}

impl FileLock {
    /// SQLite's is beside its file, and is the only lock. A server's is in the folder for temporary
    /// files, where anyone may have taken the name, so the server's own lock can do without it.
    fn of(db: &Database) -> Result<Option<Self>, TryLockError> {
        if let Some(server) = db.server() {
            let path = std::env::temp_dir().join(format!(
                "reactor-{}.lock",
                &digest(&format!("{:?} {}", server.place, server.database))[..32]
            ));
            let is_foreign = fs::symlink_metadata(&path)
                .is_ok_and(|it| it.uid() != rustix::process::geteuid().as_raw());
            return match (!is_foreign).then(|| Self::take(path)).transpose() {
                Err(TryLockError::Error(_)) => Ok(None),
                other => other,
            };
        }
        let beside = |file: &Path| {
            _ = file.parent().map(fs::create_dir_all);
            Self::take(
                file.canonicalize()
                    .unwrap_or_else(|_| file.into())
                    .with_added_extension("lock"),
            )
        };
        db.file().map(beside).transpose()
    }

    fn take(path: PathBuf) -> Result<Self, TryLockError> {
        let named = |cause: io::Error| {
            TryLockError::Error(io::Error::other(format!("{}: {cause}", path.display())))
        };
        let flags = (OFlags::CREATE | OFlags::NOFOLLOW | OFlags::NONBLOCK)
            .bits()
            .cast_signed();
        loop {
            let file = File::options()
                .read(true)
                .custom_flags(flags)
                .mode(0o644)
                .open(&path)
                .map_err(named)?;
            file.try_lock()?;
            // The last owner may have removed it meanwhile.
            if fs::metadata(&path).ok().map(|it| it.ino())
                == Some(file.metadata().map_err(named)?.ino())
            {
                return Ok(Self { path, _file: file });
            }
        }
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}
