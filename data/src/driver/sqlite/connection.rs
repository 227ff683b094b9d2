//! One SQLite connection, on its thread.

use std::cell::RefCell;
use std::fs;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_executor::block_on;
use futures_util::StreamExt;
use rusqlite::config::DbConfig;
use rusqlite::{ErrorCode, OpenFlags, ffi};

use super::value;
use crate::driver::remote::{Flags, Order, Session};
use crate::driver::{Batch, Statement};
use crate::error::{Error, ErrorKind, Result};
use crate::row::Row;
use crate::settings::Settings;

/// How often a lock that another process holds is tried.
const POLL: Duration = Duration::from_millis(1);
/// The steps of SQLite's machine between two looks at whether the statement is still wanted.
const STEPS: i32 = 20_000;

thread_local! {
    static WATCHED: RefCell<Option<Arc<Flags>>> = const { RefCell::new(None) };
}

/// Has SQLite stop working, and waiting, when this session is over.
pub(super) fn watch(flags: Arc<Flags>) {
    WATCHED.set(Some(flags));
}

fn is_unwanted() -> bool {
    WATCHED.with_borrow(|flags| flags.as_ref().is_some_and(|it| it.is_over()))
}

fn wait_for_lock() -> bool {
    std::thread::sleep(POLL);
    !is_unwanted()
}

pub(super) struct Connection(rusqlite::Connection);

impl Connection {
    pub(super) fn open(
        path: Option<&Path>,
        is_read_only: bool,
        settings: &Settings,
    ) -> Result<Self> {
        let name = path.unwrap_or(Path::new(":memory:"));
        let opened = path
            .map_or(Ok(()), create)
            .map_err(Error::unavailable)
            .and_then(|()| Self::configure(name, is_read_only, settings).map_err(translate));
        opened.map_err(|error| {
            match error.context(format_args!("cannot open {}", name.display())) {
                full if full.kind() == ErrorKind::DiskFull => full,
                other => other.with_kind(ErrorKind::Unavailable),
            }
        })
    }

    fn configure(path: &Path, is_read_only: bool, settings: &Settings) -> rusqlite::Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let mut connection = rusqlite::Connection::open_with_flags(path, flags)?;
        connection.busy_handler(Some(|_| wait_for_lock()))?;
        connection.progress_handler(STEPS, Some(is_unwanted))?;
        connection.set_prepared_statement_cache_capacity(settings.statements);
        // Otherwise a misspelt name in double quotes is taken for a string.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
        // A change of journal does not call the busy handler.
        while let Err(error) = connection.execute_batch("PRAGMA journal_mode = WAL") {
            if error.sqlite_error_code() != Some(ErrorCode::DatabaseBusy) || !wait_for_lock() {
                return Err(error);
            }
        }
        connection.execute_batch(&format!(
            "PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA query_only = {is_read_only};
             PRAGMA journal_size_limit = 67108864"
        ))?;
        Ok(Self(connection))
    }

    /// Gives the connection back, unless it cannot be made clean.
    pub(super) fn serve(self, mut session: Session) -> Option<Self> {
        let mut order = block_on(session.orders.next());
        while let Some(Order::Start { statement, is_only }) = order {
            order = match self.run(&statement, &mut session) {
                Ok(Err(interruption)) => interruption,
                outcome => {
                    _ = session
                        .answers
                        .unbounded_send(outcome.map(Result::unwrap_or_default).map_err(translate));
                    if is_only {
                        None
                    } else {
                        block_on(session.orders.next())
                    }
                }
            };
        }
        WATCHED.set(None);
        self.reset().is_ok().then_some(self)
    }

    /// Undoes what a session, such as a migration that was cut short, may have left.
    fn reset(&self) -> rusqlite::Result<()> {
        if !self.0.is_autocommit() {
            self.0.execute_batch("ROLLBACK")?;
        }
        for (option, wanted) in [
            (DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, true),
            (DbConfig::SQLITE_DBCONFIG_LEGACY_ALTER_TABLE, false),
        ] {
            self.0.set_db_config(option, wanted)?;
        }
        Ok(())
    }

    /// Gives the last batch, or else the order that came in place of one for more rows.
    fn run(
        &self,
        statement: &Statement,
        session: &mut Session,
    ) -> rusqlite::Result<Result<Batch, Option<Order>>> {
        let (mut batch, changes) = (Batch::default(), self.0.total_changes());
        if statement.is_script {
            self.run_script(&statement.text)?;
        } else {
            let mut prepared = self.0.prepare_cached(&statement.text)?;
            for (number, value) in (1..).zip(&statement.values) {
                prepared.raw_bind_parameter::<usize, _>(number, value::Bound(value))?;
            }
            let (mut rows, mut columns) = (prepared.raw_query(), None);
            while let Some(row) = rows.next()? {
                // The first step prepares the statement anew if the schema has changed.
                let columns: &Arc<_> = columns.get_or_insert_with(|| value::columns(row.as_ref()));
                let values = value::of_row(row, columns)?;
                let columns = columns.clone();
                batch.push(Row { columns, values });
                if batch.is_full() {
                    _ = session
                        .answers
                        .unbounded_send(Ok(std::mem::take(&mut batch)));
                    match block_on(session.orders.next()) {
                        Some(Order::More) => {}
                        other => return Ok(Err(other)),
                    }
                }
            }
        }
        // The count of an earlier statement stays until another changes rows.
        batch.affected = if self.0.total_changes() == changes {
            0
        } else {
            self.0.changes()
        };
        (batch.is_last, batch.is_in_transaction) = (true, !self.0.is_autocommit());
        Ok(Ok(batch))
    }

    fn run_script(&self, text: &str) -> rusqlite::Result<()> {
        use rusqlite::fallible_iterator::FallibleIterator;
        let mut statements = rusqlite::Batch::new(&self.0, text);
        while let Some(mut statement) = statements.next()? {
            let mut rows = statement.raw_query();
            while rows.next()?.is_some() {}
        }
        Ok(())
    }
}

/// Makes the file, so that other users cannot read it. One that exists is not opened, since closing
/// any descriptor of a file drops the process's locks on it.
fn create(path: &Path) -> std::io::Result<()> {
    static ONE_AT_A_TIME: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    match fs::File::options()
        .write(true)
        .create_new(true)
        .mode(0o640)
        .open(path)
    {
        Err(error) if !path.exists() => Err(error),
        _ => Ok(()),
    }
}

fn translate(error: rusqlite::Error) -> Error {
    let (failure, message) = match error {
        rusqlite::Error::SqliteFailure(failure, message) => {
            (failure, message.unwrap_or_else(|| failure.to_string()))
        }
        rusqlite::Error::SqlInputError { error, msg, .. } => (error, msg),
        rusqlite::Error::MultipleStatement => {
            return Error::misuse("several statements need Database::script");
        }
        other => return Error::new(ErrorKind::Other, other),
    };
    let kind = match (failure.code, failure.extended_code.get()) {
        (_, ffi::SQLITE_CONSTRAINT_UNIQUE | ffi::SQLITE_CONSTRAINT_PRIMARYKEY) => ErrorKind::Unique,
        (_, ffi::SQLITE_CONSTRAINT_NOTNULL) => ErrorKind::NotNull,
        (_, ffi::SQLITE_CONSTRAINT_CHECK) => ErrorKind::Check,
        // ON DELETE RESTRICT has a trigger's code.
        (ErrorCode::ConstraintViolation, _) if message.starts_with("FOREIGN KEY") => {
            ErrorKind::ForeignKey
        }
        (ErrorCode::DiskFull, _) | (_, ffi::SQLITE_IOERR_SHMSIZE) => ErrorKind::DiskFull,
        (ErrorCode::DatabaseBusy, _) => ErrorKind::Saturated,
        _ => ErrorKind::Other,
    };
    let constraint = message
        .split_once("constraint failed: ")
        .map(|(_, name)| name);
    Error::reported(kind, &message, failure.extended_code, constraint)
}
