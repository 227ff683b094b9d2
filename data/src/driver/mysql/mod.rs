//! The client protocol of MySQL and MariaDB, with prepared statements.

mod login;
mod packet;
mod value;

use std::sync::Arc;

use mysql_common::constants::{Command, StatusFlags};
use mysql_common::io::ParseBuf;
use mysql_common::packets::{
    self, ComStmtClose, ComStmtExecuteRequestBuilder, ComStmtSendLongData, CommonOkPacket,
    OkPacket, OkPacketDeserializer, OldEofPacket, StmtPacket,
};

use self::packet::{CAPABILITIES, Wire, malformed};
use super::cache::Cache;
use super::{Batch, Statement};
use crate::error::{Error, Result};
use crate::row::Column;
use crate::settings::Server;

/// The first bytes of packets.
const OK: u8 = 0;
const EOF: u8 = 0xfe;
const ERROR: u8 = 0xff;
/// A row may begin with the same byte as an EOF packet, but is then at least this long.
const LEAST_ROW_LIKE_EOF: usize = 9;
/// The server could not prepare the statement again by itself, after a change of schema.
const NEEDS_PREPARING: &str = "1615";
const LONG_DATA_PIECE: usize = 1 << 20;

/// Moments are kept in UTC, and a value that does not fit is an error, as on the other databases.
const SESSION: &str = "SET NAMES utf8mb4, time_zone = '+00:00', autocommit = 1, \
    sql_mode = CONCAT(@@sql_mode, ',STRICT_ALL_TABLES')";

pub(crate) struct Connection {
    wire: Wire,
    server: Arc<Server>,
    id: u32,
    cache: Cache<u32>,
    phase: Phase,
    statement: Option<Statement>,
    is_reused: bool,
    /// A statement that the server is to forget, once it has run.
    stale: Option<u32>,
    batch: Batch,
    /// Whether the result that is being read is not the statement's first.
    is_further: bool,
    is_in_transaction: bool,
    failure: Option<Error>,
}

/// What the server's next packet will be.
enum Phase {
    Idle,
    Prepared,
    /// Descriptions that are not needed, since each result brings its own.
    Definitions {
        id: u32,
        left: usize,
    },
    Head,
    Columns {
        left: usize,
        all: Vec<packets::Column>,
    },
    Rows(Vec<packets::Column>, Arc<[Column]>),
}

impl Connection {
    pub(super) async fn open(server: &Arc<Server>) -> Result<Self> {
        let (wire, id) = login::log_in(server).await?;
        let mut connection = Self {
            wire,
            server: server.clone(),
            id,
            cache: Cache::new(server.statements),
            phase: Phase::Idle,
            statement: None,
            is_reused: false,
            stale: None,
            batch: Batch::default(),
            is_further: false,
            is_in_transaction: false,
            failure: None,
        };
        connection.start(Statement::script(SESSION))?;
        connection.next().await?;
        Ok(connection)
    }

    pub(super) fn start(&mut self, statement: Statement) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)?;
        if let Some(id) = self.stale.take() {
            self.wire.command(&ComStmtClose::new(id));
        }
        let known = self
            .cache
            .get(&statement.text)
            .copied()
            .filter(|_| !statement.is_script);
        let (command, phase) = match statement.is_script {
            true => (Command::COM_QUERY, Phase::Head),
            false => (Command::COM_STMT_PREPARE, Phase::Prepared),
        };
        let text = statement.text.clone();
        (self.statement, self.is_reused, self.is_further) =
            (Some(statement), known.is_some(), false);
        (self.batch, self.phase) = (Batch::default(), phase);
        match known {
            Some(id) => self.execute(id),
            None => self
                .wire
                .begin(&[&[command as u8], text.as_bytes()].concat()),
        }
        Ok(())
    }

    fn execute(&mut self, id: u32) {
        let values: Vec<_> = self
            .statement
            .iter()
            .flat_map(|it| &it.values)
            .map(value::to_mysql)
            .collect();
        let (request, is_long) = ComStmtExecuteRequestBuilder::new(id).build(&values);
        for (index, value) in (0..).zip(&values).filter(|_| is_long) {
            if let mysql_common::Value::Bytes(bytes) = value {
                let pieces = bytes
                    .chunks(LONG_DATA_PIECE)
                    .chain(bytes.is_empty().then_some(&[][..]));
                pieces.for_each(|piece| {
                    self.wire
                        .command(&ComStmtSendLongData::new(id, index, piece))
                });
            }
        }
        self.wire.command(&request);
        self.phase = Phase::Head;
    }

    pub(super) async fn next(&mut self) -> Result<Batch> {
        loop {
            self.failure.clone().map_or(Ok(()), Err)?;
            let packet = self.wire.receive(self.server.max_result_bytes).await;
            let step = packet.and_then(|packet| match packet.first() {
                Some(&ERROR) => Ok(Some(packet::error(&packet))),
                _ => self.read(&packet).map(|()| None),
            });
            match step.inspect_err(|error| self.failure = Some(error.clone()))? {
                Some(refusal) => self.refused(refusal)?,
                None if self.batch.is_last || self.batch.is_full() => {
                    return Ok(std::mem::take(&mut self.batch));
                }
                None => {}
            }
        }
    }

    /// Fails, unless the statement was not run and has been sent again.
    fn refused(&mut self, error: Error) -> Result<()> {
        self.phase = Phase::Idle;
        let statement = self.statement.take();
        // An error does not say how things stand, and a script may have begun a transaction.
        self.is_in_transaction |= statement.as_ref().is_some_and(|it| it.is_script);
        match statement {
            Some(statement) if self.is_reused && error.code() == Some(NEEDS_PREPARING) => {
                self.stale = self.cache.remove(&statement.text);
                self.start(statement)
            }
            _ => Err(error),
        }
    }

    fn read(&mut self, packet: &[u8]) -> Result<()> {
        let (mut input, first) = (ParseBuf(packet), packet.first().copied());
        let is_script = self.statement.as_ref().is_none_or(|it| it.is_script);
        match &mut self.phase {
            Phase::Idle => return Err(malformed(())),
            Phase::Prepared => {
                let prepared: StmtPacket = input.parse(()).map_err(malformed)?;
                // Each list that is not empty ends with an EOF packet.
                let lists = [prepared.num_params(), prepared.num_columns()].map(usize::from);
                self.skip(
                    prepared.statement_id(),
                    lists.iter().map(|&it| it + usize::from(it > 0)).sum(),
                );
            }
            &mut Phase::Definitions { id, left } => self.skip(id, left - 1),
            Phase::Head if first == Some(OK) => {
                let done: OkPacketDeserializer<'_, CommonOkPacket> =
                    input.parse(CAPABILITIES).map_err(malformed)?;
                let done = done.into_inner();
                (self.batch.affected, self.batch.generated) =
                    (done.affected_rows(), done.last_insert_id());
                self.end_result(&done);
            }
            // This also refuses a server that asks for a local file.
            Phase::Head => match input
                .checked_eat_lenenc_int()
                .filter(|_| first != Some(0xfb))
            {
                Some(count @ ..=0xffff) => {
                    self.phase = Phase::Columns {
                        left: count as usize,
                        all: Vec::new(),
                    }
                }
                _ => return Err(malformed(())),
            },
            Phase::Columns { left: 0, all } => {
                let columns = all.iter().map(value::column).collect();
                self.phase = Phase::Rows(std::mem::take(all), columns);
            }
            Phase::Columns { left, all } => {
                all.push(input.parse(()).map_err(malformed)?);
                *left -= 1;
            }
            Phase::Rows(..) if first == Some(EOF) && packet.len() < LEAST_ROW_LIKE_EOF => {
                let done: OkPacketDeserializer<'_, OldEofPacket> =
                    input.parse(CAPABILITIES).map_err(malformed)?;
                self.end_result(&done.into_inner());
            }
            Phase::Rows(..) if is_script || self.is_further => {}
            Phase::Rows(theirs, ours) => self
                .batch
                .push(value::row(packet, theirs, ours).ok_or_else(|| malformed(()))?),
        }
        Ok(())
    }

    fn skip(&mut self, id: u32, left: usize) {
        if left > 0 {
            self.phase = Phase::Definitions { id, left };
            return;
        }
        self.stale = match self
            .statement
            .as_ref()
            .filter(|it| self.cache.would_keep(&it.text))
        {
            Some(statement) => self.cache.insert(statement.text.clone(), id),
            None => Some(id),
        };
        self.execute(id);
    }

    fn end_result(&mut self, done: &OkPacket<'_>) {
        let status = done.status_flags();
        self.is_in_transaction = status.contains(StatusFlags::SERVER_STATUS_IN_TRANS);
        if status.contains(StatusFlags::SERVER_MORE_RESULTS_EXISTS) {
            (self.phase, self.is_further) = (Phase::Head, true);
        } else {
            (self.phase, self.statement) = (Phase::Idle, None);
            (self.batch.is_last, self.batch.is_in_transaction) = (true, self.is_in_transaction);
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        !matches!(self.phase, Phase::Idle) && self.failure.is_none()
    }

    pub(super) fn may_be_in_transaction(&self) -> bool {
        self.is_in_transaction
    }

    pub(super) fn is_open(&mut self) -> bool {
        self.failure.is_none() && super::is_silent(&mut self.wire.stream)
    }

    pub(super) async fn cancel(&self) -> Result<()> {
        const NO_SUCH_THREAD: &str = "1094";
        super::connecting(&self.server, async {
            let mut other = Self::open(&self.server).await?;
            other.start(Statement::script(&format!("KILL {}", self.id)))?;
            match other.next().await {
                Err(error) if error.code() != Some(NO_SUCH_THREAD) => Err(error),
                _ => Ok(()),
            }
        })
        .await
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.wire.begin(&[Command::COM_QUIT as u8]);
    }
}
