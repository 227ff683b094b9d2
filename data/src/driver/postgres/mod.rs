//! PostgreSQL's extended query protocol.
//!
//! Values travel as text. The server then reads a value as whatever type it needs, an enum or a
//! domain included, and a statement is prepared and run in one round trip, as PgBouncer needs.

mod login;
mod message;
mod pipeline;
mod text;
mod types;

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use postgres_protocol::message::{backend, frontend};
use reactor_server::net::Stream;

pub(crate) use self::pipeline::{Pipeline, Record};
pub(crate) use self::types::Types;
use super::cache::Cache;
use super::{Batch, Statement};
use crate::error::{Error, ErrorKind, Result};
use crate::row::Column;
use crate::settings::Server;

const IDLE: u8 = b'I';
/// An output buffer that has grown past this is not kept.
const KEPT_BYTES: usize = 64 << 10;

pub(crate) struct Connection {
    stream: Stream,
    out: BytesMut,
    server: Arc<Server>,
    types: Arc<Types>,
    /// What a cancellation must quote.
    key: (i32, i32),
    /// As of the last ReadyForQuery.
    status: u8,
    failure: Option<Error>,
    cache: Cache<Rc<Prepared>>,
    prepared_so_far: u64,
    /// Statements that the server is to forget.
    stale: Vec<Rc<Prepared>>,
    /// The statements that have been sent and not answered in full, oldest first.
    flights: VecDeque<Flight>,
    /// The oldest one's answer so far.
    answer: Answer,
}

struct Prepared {
    name: String,
    parameters: Vec<u32>,
    columns: OnceCell<Option<Arc<[Column]>>>,
}

struct Flight {
    statement: Statement,
    prepared: Option<Rc<Prepared>>,
    /// Whether it was prepared earlier, perhaps for a schema that has changed since.
    is_reused: bool,
}

#[derive(Default)]
struct Answer {
    /// Whether the server has got as far as running the statement.
    is_bound: bool,
    columns: Option<Arc<[Column]>>,
    batch: Batch,
    error: Option<Error>,
}

enum Progress {
    Rows(Batch),
    Ended(Result<Batch>, Statement),
    /// It was not run, and may succeed if it is prepared anew.
    Outdated(Statement),
}

impl Connection {
    pub(super) async fn open(
        server: &Arc<Server>,
        types: &Arc<Types>,
        is_read_only: bool,
    ) -> Result<Self> {
        let (stream, key) = login::log_in(server, is_read_only).await?;
        Ok(Self {
            stream,
            out: BytesMut::new(),
            server: server.clone(),
            types: types.clone(),
            key,
            status: IDLE,
            failure: None,
            cache: Cache::new(server.statements),
            prepared_so_far: 0,
            stale: Vec::new(),
            flights: VecDeque::new(),
            answer: Answer::default(),
        })
    }

    /// Sends a statement with a Sync of its own, so that its failure is no other's.
    pub(super) fn start(&mut self, statement: Statement) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)?;
        self.out.clear();
        let encoded = match statement.is_script {
            true => frontend::query(&statement.text, &mut self.out).map(|()| (None, false)),
            false => self.encode(&statement),
        };
        let (prepared, is_reused) = encoded.map_err(|cause| {
            Error::misuse(format_args!("the statement cannot be sent: {cause}"))
        })?;
        self.stream.send(&self.out);
        if self.out.capacity() > KEPT_BYTES {
            self.out = BytesMut::new();
        }
        self.flights.push_back(Flight {
            statement,
            prepared,
            is_reused,
        });
        Ok(())
    }

    fn encode(
        &mut self,
        Statement { text, values, .. }: &Statement,
    ) -> std::io::Result<(Option<Rc<Prepared>>, bool)> {
        // An outdated statement would end a transaction, so there each is prepared afresh.
        let is_kept = self.status == IDLE && self.cache.would_keep(text);
        let known = is_kept.then(|| self.cache.get(text)).flatten();
        let known = known
            .filter(|it| text::fit(values, &it.parameters))
            .cloned();
        let is_reused = known.is_some();
        let prepared = known.or_else(|| {
            self.prepared_so_far += 1;
            is_kept.then(|| {
                Rc::new(Prepared {
                    name: format!("r{}", self.prepared_so_far),
                    parameters: values.iter().map(text::type_of).collect(),
                    columns: OnceCell::new(),
                })
            })
        });
        let (name, out) = (prepared.as_ref().map_or("", |it| &it.name), &mut self.out);
        for stale in &self.stale {
            frontend::close(b'S', &stale.name, out)?;
        }
        if !is_reused {
            frontend::parse(name, text, values.iter().map(text::type_of), out)?;
        }
        let write = |value, out: &mut BytesMut| Ok(text::write(value, out));
        frontend::bind("", name, None, values, write, None, out).or(Err(std::io::Error::other(
            "its values are too many or too large",
        )))?;
        if prepared
            .as_ref()
            .is_none_or(|it| it.columns.get().is_none())
        {
            frontend::describe(b'P', "", out)?;
        }
        frontend::execute("", 0, out)?;
        frontend::sync(out);
        self.stale.clear();
        if let Some(prepared) = prepared.as_ref().filter(|_| !is_reused) {
            self.stale
                .extend(self.cache.insert(text.clone(), prepared.clone()));
        }
        Ok((prepared, is_reused))
    }

    pub(super) async fn next(&mut self) -> Result<Batch> {
        loop {
            match poll_fn(|cx| self.poll_progress(cx)).await? {
                Progress::Rows(batch) => return Ok(batch),
                Progress::Ended(result, _) => return result,
                Progress::Outdated(statement) => self.start(statement)?,
            }
        }
    }

    /// Reads on in the oldest statement's answer. An error here is the connection's end.
    fn poll_progress(&mut self, cx: &mut Context<'_>) -> Poll<Result<Progress>> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let progress = ready!(self.poll_messages(cx));
        Poll::Ready(progress.inspect_err(|error| self.failure = Some(error.clone())))
    }

    fn poll_messages(&mut self, cx: &mut Context<'_>) -> Poll<Result<Progress>> {
        loop {
            while let Some(whole) =
                message::first(self.stream.buffered(), self.server.max_result_bytes)?
            {
                let (tag, len, status) = (whole[0], whole.len(), whole[whole.len() - 1]);
                self.answer.read(whole, self.flights.front(), &self.types)?;
                self.stream.consume(len);
                if tag == backend::READY_FOR_QUERY_TAG {
                    self.status = status;
                    return Poll::Ready(self.conclude());
                } else if self.answer.batch.is_full() {
                    return Poll::Ready(Ok(Progress::Rows(std::mem::take(&mut self.answer.batch))));
                }
            }
            if ready!(self.stream.poll_fill(cx)).map_err(Error::broken)? == 0 {
                return Poll::Ready(Err(Error::broken("the server closed it")));
            }
        }
    }

    fn conclude(&mut self) -> Result<Progress> {
        let flight = self.flights.pop_front().ok_or_else(message::malformed)?;
        let Answer {
            is_bound,
            mut batch,
            error,
            ..
        } = std::mem::take(&mut self.answer);
        let Some(error) = error else {
            (batch.is_last, batch.is_in_transaction) = (true, self.status != IDLE);
            return Ok(Progress::Ended(Ok(batch), flight.statement));
        };
        if let Some(prepared) = flight.prepared.filter(|_| !is_bound) {
            let text = &flight.statement.text;
            if self
                .cache
                .get(text)
                .is_some_and(|kept| Rc::ptr_eq(kept, &prepared))
            {
                self.stale.extend(self.cache.remove(text));
            }
            if flight.is_reused && error.kind() == ErrorKind::Other {
                return Ok(Progress::Outdated(flight.statement));
            }
        }
        Ok(Progress::Ended(Err(error), flight.statement))
    }

    pub(super) fn is_busy(&self) -> bool {
        !self.flights.is_empty() && self.failure.is_none()
    }

    pub(super) fn may_be_in_transaction(&self) -> bool {
        self.status != IDLE
    }

    pub(super) fn is_open(&mut self) -> bool {
        self.failure.is_none() && super::is_silent(&mut self.stream)
    }

    /// This connection stays open meanwhile, or PgBouncer would not know whose statement is meant.
    pub(super) async fn cancel(&self) -> Result<()> {
        super::connecting(&self.server, async {
            let (mut stream, mut request) = (login::connect(&self.server).await?, BytesMut::new());
            frontend::cancel_request(self.key.0, self.key.1, &mut request);
            stream.send(&request);
            // The server's only answer is to close.
            _ = stream.fill().await;
            Ok(())
        })
        .await
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.out.clear();
        frontend::terminate(&mut self.out);
        self.stream.send(&self.out);
    }
}

impl Answer {
    fn read(&mut self, whole: &[u8], flight: Option<&Flight>, types: &Types) -> Result<()> {
        let prepared = flight.and_then(|it| it.prepared.as_deref());
        match whole[0] {
            backend::DATA_ROW_TAG if flight.is_some_and(|it| it.statement.is_script) => {}
            backend::DATA_ROW_TAG => {
                let columns = self
                    .columns
                    .as_ref()
                    .or_else(|| prepared?.columns.get()?.as_ref());
                let row = columns.and_then(|columns| message::row(whole, columns));
                self.batch.push(row.ok_or_else(message::malformed)?);
            }
            backend::BIND_COMPLETE_TAG => self.is_bound = true,
            backend::COMMAND_COMPLETE_TAG => self.batch.affected = message::count(whole),
            backend::ROW_DESCRIPTION_TAG | backend::NO_DATA_TAG => {
                self.columns = message::columns(whole, types)?;
                if let Some(prepared) =
                    prepared.filter(|_| self.columns.as_deref().is_none_or(Types::knows_all))
                {
                    prepared.columns.get_or_init(|| self.columns.clone());
                }
            }
            backend::ERROR_RESPONSE_TAG => match message::error(whole) {
                (error, true) => return Err(error),
                (error, false) => self.error = Some(error),
            },
            backend::COPY_IN_RESPONSE_TAG | backend::COPY_OUT_RESPONSE_TAG => {
                return Err(Error::misuse("COPY from or to the client is not supported"));
            }
            _ => {}
        }
        Ok(())
    }
}
