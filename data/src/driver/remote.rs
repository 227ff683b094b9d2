//! A connection that another thread has: one of SQLite's, or a worker that lends its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures_util::StreamExt;

use super::{Batch, Statement};
use crate::error::{Error, ErrorKind, Result};

/// Each order gets one answer, and the next is given only after that.
pub(crate) enum Order {
    /// Drops what is left of the last statement. With `is_only`, the session ends after this one.
    Start {
        statement: Statement,
        is_only: bool,
    },
    More,
}

/// The user's end. Dropping it ends the session, and rolls back what is open.
pub(crate) struct Remote {
    orders: UnboundedSender<Order>,
    answers: UnboundedReceiver<Result<Batch>>,
    flags: Arc<Flags>,
    is_answer_due: bool,
    /// How long the session may wait for a thread to take it.
    patience: Option<Duration>,
}

/// The end of the thread that has the connection.
pub(crate) struct Session {
    pub(crate) orders: UnboundedReceiver<Order>,
    pub(crate) answers: UnboundedSender<Result<Batch>>,
    pub(crate) flags: Arc<Flags>,
}

#[derive(Default)]
pub(crate) struct Flags {
    /// Set by whichever comes first: the thread that takes the session, or the user who gives up.
    is_claimed: AtomicBool,
    is_over: AtomicBool,
}

impl Flags {
    pub(crate) fn claim(&self) -> bool {
        !self.is_claimed.swap(true, Ordering::AcqRel)
    }

    pub(crate) fn is_over(&self) -> bool {
        self.is_over.load(Ordering::Relaxed)
    }
}

pub(crate) fn pair(patience: Option<Duration>) -> (Remote, Session) {
    let ((orders, orders_in), (answers_out, answers)) = (unbounded(), unbounded());
    let flags = Arc::<Flags>::default();
    let session = Session {
        orders: orders_in,
        answers: answers_out,
        flags: flags.clone(),
    };
    let remote = Remote {
        orders,
        answers,
        flags,
        is_answer_due: false,
        patience,
    };
    (remote, session)
}

impl Remote {
    pub(crate) async fn start(&mut self, statement: Statement, is_only: bool) {
        if self.is_answer_due {
            _ = self.next().await;
        }
        self.order(Order::Start { statement, is_only });
    }

    pub(crate) fn order(&mut self, order: Order) {
        self.is_answer_due = true;
        _ = self.orders.unbounded_send(order);
    }

    pub(crate) async fn next(&mut self) -> Result<Batch> {
        if !self.is_answer_due {
            self.order(Order::More);
        }
        let mut answer = None;
        if let Some(patience) = self.patience {
            answer = reactor_server::timeout(patience, self.answers.next())
                .await
                .ok();
            if answer.is_none() && self.flags.claim() {
                self.answers.close();
                let hint = "within a transaction, use its own handle";
                let message =
                    format_args!("SQLite had no free connection within {patience:?}; {hint}");
                return Err(Error::new(ErrorKind::Saturated, message));
            }
            self.patience = None;
        }
        let answer = match answer {
            Some(answer) => answer,
            None => self.answers.next().await,
        };
        self.is_answer_due = false;
        answer.unwrap_or_else(|| Err(Error::broken("its thread has let go of it")))
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.flags.claim();
        self.flags.is_over.store(true, Ordering::Relaxed);
    }
}
