//! The process around a `reactor_server` application: command line, config file, logs, daemon,
//! reload, upgrade and systemd.
//!
//! ```no_run
//! use reactor_server::Router;
//!
//! fn main() -> std::process::ExitCode {
//!     reactor_control::run(|_worker| Router::new())
//! }
//! ```
//!
//! The binary then has every command of `server_runner`: `start`, `stop`, `reload`, `upgrade`,
//! `status`, `monitor` and the rest. Events of the `tracing` crate go to its log.

mod cli;
mod commands;
mod failure;
mod logging;
mod monitor;
mod process;
mod settings;
mod socket;
mod supervisor;

use std::fmt;
use std::process::ExitCode;
use std::sync::Arc;

use reactor_server::host::App;
use reactor_server::{Router, Worker};

/// Runs the command that the process's arguments name, with `routes` as the application.
///
/// ```no_run
/// fn main() -> std::process::ExitCode {
///     reactor_control::run(|_worker| reactor_server::Router::new())
/// }
/// ```
///
/// `routes` runs on each worker. Call this from `main` before starting any thread: it edits the
/// environment, and `start -d` refuses to fork a process that has threads. Start threads of your
/// own in [`Application::on_started`].
///
/// The server's threads block SIGTERM, SIGINT, SIGHUP and SIGUSR1, and a program that they start
/// inherits that. If it should obey them, unblock them in
/// [`pre_exec`](std::os::unix::process::CommandExt::pre_exec).
pub fn run(routes: impl Fn(&Worker) -> Router + Send + Sync + 'static) -> ExitCode {
    Application::new(routes).run()
}

/// An application with hooks for its start and its end.
///
/// ```no_run
/// use reactor_control::Application;
/// use reactor_server::Router;
///
/// fn main() -> std::process::ExitCode {
///     Application::new(|_worker| Router::new())
///         .on_started(|| tracing::info!("open for business"))
///         .on_stopped(|| tracing::info!("closed"))
///         .run()
/// }
/// ```
///
/// Hooks run on the main thread, in the order added. In an upgrade the new process starts before
/// the old one stops, and each runs its own hooks.
#[must_use = "an application does nothing until it is run"]
pub struct Application {
    routes: App,
    started: Vec<Hook>,
    stopped: Vec<Hook>,
}

type Hook = Box<dyn FnOnce()>;

impl Application {
    /// An application whose routes each worker gets from `routes`.
    pub fn new(routes: impl Fn(&Worker) -> Router + Send + Sync + 'static) -> Self {
        Self {
            routes: Arc::new(routes),
            started: Vec::new(),
            stopped: Vec::new(),
        }
    }

    /// Adds a hook that runs once every worker serves, before the start is reported as done.
    /// If it panics, the start fails.
    pub fn on_started(mut self, hook: impl FnOnce() + 'static) -> Self {
        self.started.push(Box::new(hook));
        self
    }

    /// Adds a hook that runs after the drain, while the log is still open.
    pub fn on_stopped(mut self, hook: impl FnOnce() + 'static) -> Self {
        self.stopped.push(Box::new(hook));
        self
    }

    /// Runs the command that the process's arguments name, as [`run`] does.
    pub fn run(self) -> ExitCode {
        cli::main(self)
    }
}

impl fmt::Debug for Application {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Application").finish_non_exhaustive()
    }
}
