//! One worker's connection to Redis. Commands are pipelined, and replies come in their order.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures_channel::oneshot;

use super::address::Address;
use super::resp::{self, Reply};
use crate::client;
use crate::io::{Buffer, Duplex, Stream, Tick, Timer, spawn, timeout};

/// Commands that may await their replies. With a server that hangs, more would only pile up.
const MAX_WAITING: usize = 1024;
/// A server that owes a reply and is silent for this long is given up, and dialled afresh.
const PATIENCE: Duration = Duration::from_secs(10);
/// Closing first keeps a firewall from silently forgetting the connection.
const IDLE_LIFETIME: Duration = Duration::from_secs(60);

type Outcome = Result<Reply, String>;

#[derive(Clone)]
pub(super) struct Connection(Rc<RefCell<Queue>>);

struct Queue {
    address: Arc<Address>,
    unsent: Buffer,
    waiting: VecDeque<oneshot::Sender<Outcome>>,
    /// When a reply last came, or the wait for one began.
    progress: Tick,
    driver: Option<Waker>,
    is_open: bool,
}

impl Connection {
    /// Commands can be queued at once. They are sent when the server has accepted the greeting.
    pub(super) fn open(address: Arc<Address>) -> Self {
        let connection = Self(Rc::new(RefCell::new(Queue {
            address,
            unsent: Buffer::default(),
            waiting: VecDeque::new(),
            progress: Tick::now(),
            driver: None,
            is_open: true,
        })));
        let mut driver = Driver {
            connection: connection.clone(),
            cause: String::new(),
        };
        spawn(async move { driver.run().await });
        connection
    }

    pub(super) fn is_open(&self) -> bool {
        self.0.borrow().is_open
    }

    pub(super) fn leads_to(&self, address: &Arc<Address>) -> bool {
        self.0.borrow().address == *address
    }

    pub(super) async fn ask(&self, command: &[&[u8]]) -> Outcome {
        let reply = self.0.borrow_mut().push(command)?;
        reply
            .await
            .unwrap_or_else(|_| Err("the worker is stopping".into()))
    }
}

impl Queue {
    fn push(&mut self, command: &[&[u8]]) -> Result<oneshot::Receiver<Outcome>, String> {
        if !self.is_open {
            return Err("there is no worker to connect from".into());
        }
        if self.waiting.len() >= MAX_WAITING {
            return Err(format!("{MAX_WAITING} commands are waiting for replies"));
        }
        if self.waiting.is_empty() {
            self.progress = Tick::now();
        }
        let (sender, receiver) = oneshot::channel();
        self.waiting.push_back(sender);
        resp::encode(command, &mut self.unsent);
        if let Some(driver) = self.driver.take() {
            driver.wake();
        }
        Ok(receiver)
    }
}

/// Owns the socket. However it ends, those who wait are told why.
struct Driver {
    connection: Connection,
    cause: String,
}

impl Driver {
    async fn run(&mut self) {
        let address = self.connection.0.borrow().address.clone();
        let (mut input, mut timer) = (Buffer::default(), Timer::default());
        self.cause = match timeout(PATIENCE, greet(&address, &mut input)).await {
            Ok(Ok(mut stream)) => {
                poll_fn(|cx| self.poll_exchange(cx, &mut stream, &mut input, &mut timer)).await
            }
            Ok(Err(cause)) => cause,
            Err(elapsed) => elapsed.to_string(),
        };
    }

    /// Ready with the reason once the connection is over.
    fn poll_exchange(
        &self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        input: &mut Buffer,
        timer: &mut Timer,
    ) -> Poll<String> {
        let queue = &mut *self.connection.0.borrow_mut();
        queue.driver = Some(cx.waker().clone());
        stream.send(&mut queue.unsent);
        while let Poll::Ready(reply) = poll_reply(cx, stream, input) {
            let reply = match reply {
                Ok(reply) => reply,
                Err(cause) => return Poll::Ready(cause),
            };
            let Some(asker) = queue.waiting.pop_front() else {
                return Poll::Ready("a reply came that nothing asked for".into());
            };
            queue.progress = Tick::now();
            // After a failover the name leads elsewhere, so this server is of no more use.
            let is_demoted = matches!(&reply, Reply::Refused(why) if ["READONLY", "MASTERDOWN"].iter().any(|code| why.contains(code)));
            let _ = asker.send(accepted(reply));
            if is_demoted {
                return Poll::Ready("the server has become a replica".into());
            }
        }
        let patience = if queue.waiting.is_empty() {
            IDLE_LIFETIME
        } else {
            PATIENCE
        };
        ready!(timer.poll_until(cx, queue.progress.after(patience)));
        Poll::Ready(format!("no reply came within {patience:?}"))
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        let queue = &mut *self.connection.0.borrow_mut();
        queue.is_open = false;
        queue.driver = None;
        queue.unsent.release();
        for asker in queue.waiting.drain(..).filter(|_| !self.cause.is_empty()) {
            let _ = asker.send(Err(self.cause.clone()));
        }
    }
}

/// No command may run before these succeed: in the wrong database, every session would seem gone.
async fn greet(address: &Address, input: &mut Buffer) -> Result<Stream, String> {
    let connected = client::connect(&address.endpoint).await;
    let (mut stream, mut early) = connected.map_err(|cause| cause.to_string())?;
    input.append(&mut early);
    for step in &address.greeting {
        let mut outcome = Ok(Reply::Done);
        for command in step {
            let mut out = Buffer::default();
            resp::encode(command, &mut out);
            stream.send(&mut out);
            outcome = accepted(poll_fn(|cx| poll_reply(cx, &mut stream, input)).await?);
            if outcome.is_ok() {
                break;
            }
        }
        outcome?;
    }
    Ok(stream)
}

fn poll_reply(cx: &mut Context<'_>, stream: &mut Stream, input: &mut Buffer) -> Poll<Outcome> {
    loop {
        if let Some(reply) = resp::decode(input).map_err(String::from)? {
            return Poll::Ready(Ok(reply));
        }
        if ready!(stream.poll_recv(cx, input)).map_err(|cause| cause.to_string())? == 0 {
            return Poll::Ready(Err("the server closed the connection".into()));
        }
    }
}

fn accepted(reply: Reply) -> Outcome {
    match reply {
        Reply::Refused(why) => Err(why),
        reply => Ok(reply),
    }
}
