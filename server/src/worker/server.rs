//! A server inside another program.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use super::{Host, Launch, Listeners, Snapshot, Worker};
use crate::config::Config;
use crate::drain::Drain;
use crate::router::Router;
use crate::setup_error::SetupError;

/// How long past the drain's deadline to wait for a worker that a handler is blocking.
const BLOCKED_WORKER_GRACE: Duration = Duration::from_secs(1);

/// A running server, for a program that has its own `main`.
///
/// ```
/// use reactor_server::{Router, Server, config::Config};
///
/// let mut config = Config::default();
/// config.bind_port = 0;
/// let server = Server::start(config, |_worker| Router::new().get("/", |_| async { "hello" }))?;
/// assert_ne!(server.local_addr().port(), 0);
/// server.shutdown();
/// # Ok::<(), reactor_server::SetupError>(())
/// ```
///
/// It touches no signals and writes no files. It logs through [`tracing`], access-log lines at the
/// target `access`, so the other `log` settings and `user` and `group` are the program's to apply.
/// `reactor_control::run` does all that, and gives a program the `server_runner` command line.
///
/// A worker that dies is restarted. If one keeps dying, that is logged and the server drains.
/// Dropping the server closes every connection at once.
pub struct Server {
    host: Arc<Host>,
    local_addr: SocketAddr,
    drain_limit: Duration,
}

impl Server {
    /// Starts the workers, and returns once all of them serve. `app` runs once on each.
    pub fn start(
        config: Config,
        app: impl Fn(&Worker) -> Router + Send + Sync + 'static,
    ) -> Result<Self, SetupError> {
        Self::try_start(config, move |worker| Ok(app(worker)))
    }

    /// As [`start`](Self::start), for routes whose set-up may fail.
    pub fn try_start(
        config: Config,
        app: impl Fn(&Worker) -> crate::Result<Router> + Send + Sync + 'static,
    ) -> Result<Self, SetupError> {
        let configured = SocketAddr::new(config.bind_host, config.bind_port);
        let drain_limit = Duration::from_secs(config.shutdown_drain_timeout_sec);
        let snapshot = Snapshot::build(config)?;
        for warning in snapshot.warnings() {
            tracing::warn!("{warning}");
        }
        let listeners = Listeners::bind(&snapshot, Vec::new(), Default::default())?;
        let running = Arc::new(OnceLock::<Weak<Host>>::new());
        let failing = running.clone();
        let launch = Launch {
            on_failure: Arc::new(move |cause| {
                tracing::error!("{cause}; stopping");
                // The kernel would go on giving that worker its share of the connections.
                if let Some(host) = failing.get().and_then(Weak::upgrade) {
                    host.drain(Drain::Stop, drain_limit);
                }
            }),
            ..Launch::embedded(snapshot, listeners, Arc::new(app))
        };
        let host = Arc::new(launch.start()?);
        running.get_or_init(|| Arc::downgrade(&host));
        host.start_jobs();
        let local_addr = host.shared().local_addr.unwrap_or(configured);
        Ok(Self {
            host,
            local_addr,
            drain_limit,
        })
    }

    /// The address of the first listener, with the port that it really has.
    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    /// Stops accepting, lets running requests finish within `shutdown_drain_timeout_sec`, and
    /// returns when the workers have ended.
    pub fn shutdown(self) {
        self.host.drain(Drain::Stop, self.drain_limit);
        self.host.wait(self.drain_limit + BLOCKED_WORKER_GRACE);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.host.drain(Drain::Stop, Duration::ZERO);
        self.host.abort();
        self.host.wait(BLOCKED_WORKER_GRACE);
        crate::courier::flush();
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut server = f.debug_struct("Server");
        server
            .field("local_addr", &self.local_addr)
            .finish_non_exhaustive()
    }
}
