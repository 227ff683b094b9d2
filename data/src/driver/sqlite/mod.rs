//! SQLite blocks, so each of its connections has a thread: one that writes, and several that read.

mod connection;
mod value;

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use self::connection::Connection;
use super::Statement;
use super::remote::{self, Order, Remote, Session};
use crate::error::{Error, ErrorKind, Result};
use crate::settings::Settings;

/// SQLite's lock has no queue: another process polls for it. So a writer that has worked this long
/// without a break takes one.
const LONGEST_RUN: Duration = Duration::from_millis(50);
const BREAK: Duration = Duration::from_millis(2);

/// The threads of one database. They end when this is dropped.
pub(crate) struct Threads {
    writer: Arc<Queue>,
    /// None where the writer does it all.
    readers: Option<Arc<Queue>>,
}

struct Queue {
    /// None for a database in memory.
    path: Option<PathBuf>,
    is_read_only: bool,
    max_threads: usize,
    settings: Settings,
    state: Mutex<State>,
    work: Condvar,
}

#[derive(Default)]
struct State {
    sessions: VecDeque<Session>,
    threads: usize,
    idle: usize,
    /// Whether a thread is on its way to the queue. It calls the next if there is more, so a burst
    /// of quick queries wakes few.
    is_summoned: bool,
    is_closed: bool,
}

impl Threads {
    pub(crate) fn new(path: Option<PathBuf>, settings: &Settings) -> Self {
        let queue = |is_read_only, max_threads| {
            Arc::new(Queue {
                path: path.clone(),
                is_read_only,
                max_threads,
                settings: settings.clone(),
                state: Mutex::default(),
                work: Condvar::new(),
            })
        };
        let readers = settings.pool_max - 1;
        Self {
            writer: queue(false, 1),
            readers: (path.is_some() && readers > 0).then(|| queue(true, readers)),
        }
    }

    /// Queues a session with its first statement, so that the thread need not wait for that.
    pub(crate) fn begin(
        &self,
        statement: Statement,
        only_reads: bool,
        is_only: bool,
    ) -> Result<Remote> {
        let queue = self
            .readers
            .as_ref()
            .filter(|_| only_reads)
            .unwrap_or(&self.writer);
        let (mut remote, session) = remote::pair(Some(queue.settings.timeout()));
        remote.order(Order::Start { statement, is_only });
        let (mut state, limit) = (queue.lock(), queue.settings.max_waiting);
        let is_full = |state: &State| {
            state.sessions.len() >= limit + state.idle + queue.max_threads - state.threads
        };
        if is_full(&state) {
            state.sessions.retain(|session| !session.flags.is_over());
        }
        if is_full(&state) {
            return Err(Error::new(
                ErrorKind::Saturated,
                format_args!("max_waiting ({limit}) queries wait for SQLite already"),
            ));
        }
        state.sessions.push_back(session);
        queue.summon(state)?;
        Ok(remote)
    }

    /// The connections that are open, those of them that are idle, and the sessions that wait.
    pub(crate) fn census(&self) -> [usize; 3] {
        self.queues()
            .map(|it| it.lock())
            .fold([0; 3], |[open, idle, waiting], it| {
                [
                    open + it.threads,
                    idle + it.idle,
                    waiting + it.sessions.len(),
                ]
            })
    }

    pub(crate) fn path(&self) -> Option<&Path> {
        self.writer.path.as_deref()
    }

    fn queues(&self) -> impl Iterator<Item = &Arc<Queue>> {
        self.readers.iter().chain([&self.writer])
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        for queue in self.queues() {
            queue.lock().is_closed = true;
            queue.work.notify_all();
        }
    }
}

impl Queue {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn summon(self: &Arc<Self>, mut state: MutexGuard<'_, State>) -> Result<()> {
        if state.is_summoned || state.sessions.is_empty() {
            return Ok(());
        } else if state.idle > 0 {
            state.is_summoned = true;
            drop(state);
            self.work.notify_one();
        } else if state.threads < self.max_threads {
            let (queue, builder) = (
                self.clone(),
                std::thread::Builder::new().name("sqlite".into()),
            );
            match reactor_server::unpinned(|| builder.spawn(move || queue.serve())) {
                Ok(_) => (state.threads, state.is_summoned) = (state.threads + 1, true),
                Err(_) if state.threads > 0 => {}
                Err(cause) => {
                    return Err(Error::unavailable(format_args!(
                        "cannot start SQLite's thread: {cause}"
                    )));
                }
            }
        }
        Ok(())
    }

    fn serve(self: Arc<Self>) {
        let (mut connection, mut rested) = (None, Instant::now());
        self.lock().is_summoned = false;
        while let Some(session) = self.next_session(&mut rested) {
            if !session.flags.claim() {
                continue;
            }
            connection::watch(session.flags.clone());
            let open = || Connection::open(self.path.as_deref(), self.is_read_only, &self.settings);
            match connection.take().map_or_else(open, Ok) {
                Ok(opened) => connection = opened.serve(session),
                Err(error) => _ = session.answers.unbounded_send(Err(error)),
            }
            if !self.is_read_only && rested.elapsed() > LONGEST_RUN {
                std::thread::sleep(BREAK);
                rested = Instant::now();
            }
        }
    }

    fn next_session(self: &Arc<Self>, rested: &mut Instant) -> Option<Session> {
        let mut state = self.lock();
        loop {
            if let Some(session) = state.sessions.pop_front() {
                _ = self.summon(state);
                return Some(session);
            } else if state.is_closed {
                return None;
            }
            let since = Instant::now();
            state.idle += 1;
            state = self
                .work
                .wait(state)
                .unwrap_or_else(PoisonError::into_inner);
            (state.idle, state.is_summoned) = (state.idle - 1, false);
            if since.elapsed() >= BREAK {
                *rested = Instant::now();
            }
        }
    }
}
