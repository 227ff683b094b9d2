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
//! `status`, `monitor` and the rest. Events of the `tracing` and `log` crates go to its log.
//! [`Application`] adds a name, settings and commands of your own.

pub mod terminal;

mod application;
mod cli;
mod commands;
mod failure;
mod logging;
mod monitor;
mod process;
mod product;
mod settings;
mod socket;
mod supervisor;

use std::process::ExitCode;

use reactor_server::{Router, Worker};

pub use crate::application::{Application, addresses, start_dir};
pub use crate::cli::{Arguments, Command};
pub use crate::settings::{Secret, settings};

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
