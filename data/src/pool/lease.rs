//! A connection while one request has it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use reactor_server::clock::hold;
use reactor_server::{spawn, timeout};

use super::Local;
use super::seats::Permit;
use crate::driver::remote::Remote;
use crate::driver::{Batch, Connection, Statement};
use crate::error::{Error, ErrorKind, Result};
use crate::row::Row;

/// How long a statement that nobody waits for may go on, before it is cancelled at the cost of its
/// connection.
const GRACE: Duration = Duration::from_secs(1);

pub(super) struct Owned {
    pub(super) connection: Connection,
    pub(super) permit: Permit,
    pub(super) opened: Instant,
    pub(super) used: Instant,
}

/// Dropping it, at any moment, leaves the connection clean or closed.
pub(crate) struct Lease {
    held: Held,
    /// Whether the last statement's answer has not been read to its end.
    is_unread: bool,
}

enum Held {
    Own(Owned, Rc<Local>),
    Remote(Remote),
    Lost,
}

/// Where a statement's rows go.
#[derive(Clone, Copy)]
pub(crate) enum Sink<'a> {
    /// Into the result, up to this many bytes.
    Collect(usize),
    Discard,
    /// Into this queue. More are read when it is empty, and its reader polls then.
    Stream(&'a RefCell<VecDeque<Row>>),
}

impl Lease {
    pub(super) fn own(owned: Owned, local: &Rc<Local>) -> Self {
        Self {
            held: Held::Own(owned, local.clone()),
            is_unread: false,
        }
    }

    pub(super) fn borrowed(remote: Remote) -> Self {
        Self {
            held: Held::Remote(remote),
            is_unread: false,
        }
    }

    pub(super) fn started(remote: Remote) -> Self {
        Self {
            held: Held::Remote(remote),
            is_unread: true,
        }
    }

    /// Closes the connection, and keeps its seat.
    pub(super) fn into_permit(mut self) -> Option<Permit> {
        match std::mem::replace(&mut self.held, Held::Lost) {
            Held::Own(owned, _) => Some(owned.permit),
            _ => None,
        }
    }

    pub(crate) async fn start(&mut self, statement: Statement, is_only: bool) -> Result<()> {
        match &mut self.held {
            Held::Own(owned, _) => hold(owned.connection.start(statement)).await?,
            Held::Remote(remote) => hold(remote.start(statement, is_only)).await,
            Held::Lost => return Err(lost()),
        }
        self.is_unread = true;
        Ok(())
    }

    pub(super) async fn next(&mut self) -> Result<Batch> {
        let batch = match &mut self.held {
            Held::Own(owned, _) => hold(owned.connection.next()).await,
            Held::Remote(remote) => hold(remote.next()).await,
            Held::Lost => Err(lost()),
        };
        self.is_unread = batch.as_ref().is_ok_and(|batch| !batch.is_last);
        batch
    }

    /// Reads the answer to the statement that was started last, unless that has been done. A stream
    /// has `limit` for each batch, and anything else for the whole.
    pub(crate) async fn read(&mut self, sink: Sink<'_>, limit: Duration) -> Result<Batch> {
        let mut all = Batch::default();
        while self.is_unread {
            let reading = async {
                loop {
                    let batch = self.next().await?;
                    match sink {
                        Sink::Collect(limit) => all.absorb(batch, limit)?,
                        _ => all = batch,
                    }
                    if all.is_last || matches!(sink, Sink::Stream(_)) {
                        return Ok::<_, Error>(());
                    }
                }
            };
            match timeout(limit, reading).await {
                Ok(result) => result?,
                Err(_) => {
                    Box::pin(self.abandon()).await;
                    let message = format_args!(
                        "the statement was cancelled after {limit:?} (statement_timeout_sec)"
                    );
                    return Err(Error::new(ErrorKind::Timeout, message));
                }
            }
            if let Sink::Stream(queue) = sink {
                queue.borrow_mut().extend(all.rows.drain(..));
                poll_fn(|_| {
                    if all.is_last || queue.borrow().is_empty() {
                        Poll::Ready(())
                    } else {
                        Poll::Pending
                    }
                })
                .await;
            }
        }
        Ok(all)
    }

    async fn abandon(&mut self) {
        self.is_unread = false;
        if let Held::Own(owned, _) = std::mem::replace(&mut self.held, Held::Lost) {
            _ = timeout(GRACE, spawn(owned.cancel())).await;
        }
    }
}

fn lost() -> Error {
    Error::unavailable("the connection was closed when a statement timed out")
}

impl Owned {
    async fn cancel(self) {
        let _seat = self.permit;
        hold(self.connection.cancel_and_close()).await;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Held::Own(mut owned, local) = std::mem::replace(&mut self.held, Held::Lost) else {
            return;
        };
        if owned.connection.is_clean() {
            return local.release(owned);
        }
        spawn(async move {
            _ = timeout(GRACE, hold(owned.connection.settle())).await;
            match owned.connection.is_clean() {
                true => local.release(owned),
                false => owned.cancel().await,
            }
        });
    }
}
