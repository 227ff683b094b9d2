//! One worker's place in the server, which outlives the thread that fills it.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use futures_channel::mpsc::UnboundedReceiver;

use super::shared::Shared;
use super::{Snapshot, thread};
use crate::drain::Drain;
use crate::io::panic_message;
use crate::setup_error::SetupError;

/// A worker that dies more often than this in [`RESTART_WINDOW`] takes the server down, so that
/// whatever supervises the process can act.
const MAX_RESTARTS: usize = 5;
const RESTART_WINDOW: Duration = Duration::from_secs(60);
/// Multiplied by the number of recent deaths.
const RESTART_DELAY: Duration = Duration::from_millis(50);

/// What the host asks of a worker.
#[derive(Clone)]
pub(super) enum Command {
    /// Build the routes for these settings, and keep them aside.
    Prepare(Snapshot),
    /// Serve with what was prepared.
    Commit,
    /// Forget what was prepared.
    Discard,
    /// Read the switches for the pause, latency and jobs from the shared state; also a plain ping.
    Refresh,
    /// End within this time.
    Drain(Drain, Duration),
    Abort,
}

pub(super) type Ack = mpsc::Sender<Result<(), SetupError>>;

pub(super) struct Seat {
    pub(super) index: usize,
    pub(super) shared: Arc<Shared>,
    pub(super) inbox: Mutex<UnboundedReceiver<(Command, Ack)>>,
    /// Dropped with the seat, which tells the host that this worker has ended for good.
    pub(super) _running: mpsc::Sender<()>,
}

impl Seat {
    /// Starts a thread for this seat. `started` hears how its first start went.
    pub(super) fn fill(
        self: Arc<Self>,
        started: Option<Ack>,
        deaths: VecDeque<Instant>,
    ) -> std::io::Result<()> {
        let builder = std::thread::Builder::new().name(format!("worker-{}", self.index));
        builder.spawn(move || self.run(started, deaths)).map(drop)
    }

    fn run(self: Arc<Self>, mut started: Option<Ack>, mut deaths: VecDeque<Instant>) {
        let error = match catch_unwind(AssertUnwindSafe(|| thread::run(&self, &mut started))) {
            Ok(Ok(())) => return,
            Ok(Err(error)) => error,
            Err(panic) => {
                let error = SetupError::new(format!("it panicked: {}", panic_message(&*panic)));
                // Its destructor is the application's code, and may panic too.
                std::mem::forget(panic);
                error
            }
        };
        if let Some(started) = started {
            let _ = started.send(Err(error));
            return;
        }
        let index = self.index;
        if self.shared.state().drain.is_some() {
            return tracing::error!("worker {index} died during the drain: {error}");
        }
        deaths.retain(|death| death.elapsed() < RESTART_WINDOW);
        deaths.push_back(Instant::now());
        let on_failure = self.shared.on_failure.clone();
        if deaths.len() > MAX_RESTARTS {
            let times = deaths.len();
            return on_failure(format!(
                "worker {index} died {times} times in a minute: {error}"
            ));
        }
        tracing::error!("worker {index} died and is being restarted: {error}");
        self.shared.workers[index].1.0.restarts.add(1);
        std::thread::sleep(RESTART_DELAY * deaths.len() as u32);
        // A new thread, so that no thread-local state of the dead worker survives.
        if let Err(error) = self.fill(None, deaths) {
            on_failure(format!("cannot restart worker {index}: {error}"));
        }
    }
}
