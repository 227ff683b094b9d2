//! `server_runner`: the server with no routes but those of its config.

use std::process::ExitCode;

use reactor_server::Router;

fn main() -> ExitCode {
    reactor_control::run(|_| Router::new())
}
