//! The workers, and the handle by which a process runs them.

mod accept;
mod bind;
mod endpoints;
mod handle;
mod jobs;
mod listeners;
mod local;
mod memory;
mod metrics;
mod quic;
mod seat;
mod server;
mod shared;
mod snapshot;
mod spread;
mod thread;

pub use handle::{Host, Launch};
pub use listeners::Listeners;
pub use local::LocalServer;
pub use metrics::add_metrics;
pub use quic::QuicHandover;
pub use server::Server;
pub use shared::{Phase, ProcessCounters, Report, WorkerReport};
pub use snapshot::Snapshot;

use std::sync::Arc;

use crate::http::Result;
use crate::router::Router;
use crate::setup_error::SetupError;

/// Builds the application's router, once on each worker.
pub type App = Arc<dyn Fn(&Worker) -> Result<Router> + Send + Sync>;

/// The worker that a router is being built for.
#[derive(Clone, Debug)]
pub struct Worker {
    index: usize,
    count: usize,
}

impl Worker {
    fn routes(&self, app: &App) -> Result<Router, SetupError> {
        app(self).map_err(|error| SetupError::new(format_args!("{error:#}")))
    }

    /// This worker's number, from 0.
    pub fn index(&self) -> usize {
        self.index
    }

    /// How many workers there are.
    pub fn count(&self) -> usize {
        self.count
    }
}
