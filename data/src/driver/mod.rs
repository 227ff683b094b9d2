//! One connection to one database.
//!
//! A connection keeps the state of its statement itself, so a future that is dropped at any await
//! loses nothing: the next user, or the pool, reads the rest of the answer first.

mod cache;
mod mysql;
pub(crate) mod postgres;
pub(crate) mod remote;
pub(crate) mod sqlite;

use std::sync::Arc;
use std::task::{Context, Waker};

use reactor_server::net::Stream;

use crate::error::{Error, ErrorKind, Result};
use crate::row::Row;
use crate::settings::{Demand, Dialect, Place, Server};
use crate::value::Value;

/// Rows are handed on once they take this much.
const BATCH_BYTES: usize = 128 << 10;

/// SQL in its database's own spelling, and the values for it.
#[derive(Clone)]
pub(crate) struct Statement {
    pub(crate) text: Arc<str>,
    pub(crate) values: Vec<Value>,
    /// Whether it may be several statements, whose rows are not wanted. It then has no values.
    pub(crate) is_script: bool,
}

impl Statement {
    pub(crate) fn script(text: &str) -> Self {
        Self {
            text: text.into(),
            values: Vec::new(),
            is_script: true,
        }
    }
}

/// Some of a statement's rows.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) rows: Vec<Row>,
    pub(crate) bytes: usize,
    /// Whether these are the last, and the fields below are set.
    pub(crate) is_last: bool,
    pub(crate) affected: u64,
    /// The key that MySQL has generated.
    pub(crate) generated: Option<u64>,
    pub(crate) is_in_transaction: bool,
}

impl Batch {
    fn push(&mut self, row: Row) {
        self.bytes += row.size();
        self.rows.push(row);
    }

    fn is_full(&self) -> bool {
        self.bytes >= BATCH_BYTES
    }

    /// Adds the next batch to this one.
    pub(crate) fn absorb(&mut self, mut next: Self, limit: usize) -> Result<()> {
        if !self.rows.is_empty() {
            self.rows.append(&mut next.rows);
            (next.rows, next.bytes) = (std::mem::take(&mut self.rows), self.bytes + next.bytes);
        }
        *self = next;
        if self.bytes > limit {
            Err(Error::too_large(limit))
        } else {
            Ok(())
        }
    }
}

/// A connection to a server, on this worker's ring.
pub(crate) enum Connection {
    Postgres(Box<postgres::Connection>),
    MySql(Box<mysql::Connection>),
}

macro_rules! either {
    ($self:ident, $it:ident => $call:expr) => {
        match $self {
            Self::Postgres($it) => $call,
            Self::MySql($it) => $call,
        }
    };
}

impl Connection {
    pub(crate) async fn open(server: &Arc<Server>, types: &Arc<postgres::Types>) -> Result<Self> {
        connecting(server, async {
            Ok(match server.dialect {
                Dialect::Postgres => Self::Postgres(Box::new(
                    postgres::Connection::open(server, types, false).await?,
                )),
                _ => Self::MySql(Box::new(mysql::Connection::open(server).await?)),
            })
        })
        .await
    }

    /// Sends a statement, once the last has been read to its end.
    pub(crate) async fn start(&mut self, statement: Statement) -> Result<()> {
        self.skip_rest().await;
        either!(self, it => it.start(statement))
    }

    pub(crate) async fn next(&mut self) -> Result<Batch> {
        either!(self, it => it.next().await)
    }

    async fn skip_rest(&mut self) {
        while self.is_busy() {
            _ = self.next().await;
        }
    }

    /// Reads what is left, and rolls back what is open.
    pub(crate) async fn settle(&mut self) {
        self.skip_rest().await;
        if either!(self, it => it.may_be_in_transaction()) {
            _ = self.run("ROLLBACK").await;
        }
    }

    pub(crate) async fn run(&mut self, script: &str) -> Result<()> {
        self.start(Statement::script(script)).await?;
        while !self.next().await?.is_last {}
        Ok(())
    }

    pub(crate) fn is_busy(&self) -> bool {
        either!(self, it => it.is_busy())
    }

    /// Whether another request may have it as it is.
    pub(crate) fn is_clean(&mut self) -> bool {
        either!(self, it => !it.is_busy() && !it.may_be_in_transaction() && it.is_open())
    }

    /// Has the server stop what this connection is doing. A cancellation may arrive late and hit
    /// the next statement, so there is none.
    pub(crate) async fn cancel_and_close(self) {
        if self.is_busy()
            && let Err(error) = either!(self, it => it.cancel().await)
        {
            tracing::warn!("a statement could not be cancelled, and may still be running: {error}");
        }
    }
}

/// Bounds the time that `attempt` takes, and says in its error where it was going.
async fn connecting<T>(server: &Server, attempt: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome =
        reactor_server::timeout(server.timeout, reactor_server::clock::hold(attempt)).await;
    let outcome = outcome.unwrap_or_else(|elapsed| Err(Error::unavailable(elapsed)));
    outcome.map_err(|error| error.context(server).with_kind(ErrorKind::Unavailable))
}

async fn dial(server: &Server) -> Result<Stream> {
    let stream = match &server.place {
        Place::Tcp(host, port) => Stream::connect(host, *port).await,
        Place::Unix(path) => Stream::connect_unix(path).await,
    };
    stream.map_err(Error::unavailable)
}

/// Starts TLS if the settings and the server both want it. `ask` tells the server.
async fn secure(
    mut stream: Stream,
    server: &Server,
    ask: impl AsyncFnOnce(&mut Stream) -> Result<bool>,
) -> Result<Stream> {
    let (Some((demand, tls)), Place::Tcp(host, _)) = (&server.tls, &server.place) else {
        return Ok(stream);
    };
    match (ask(&mut stream).await?, demand) {
        (true, _) => (stream.start_tls(host, tls).await)
            .map_err(|cause| Error::unavailable(format_args!("TLS failed: {cause}"))),
        (false, Demand::Preferred) => Ok(stream),
        (false, _) => Err(Error::unavailable(
            "the server has no TLS, which sslmode demands",
        )),
    }
}

/// A server says nothing to an idle connection but goodbye.
fn is_silent(stream: &mut Stream) -> bool {
    stream.buffered().is_empty()
        && stream
            .poll_fill(&mut Context::from_waker(Waker::noop()))
            .is_pending()
}
