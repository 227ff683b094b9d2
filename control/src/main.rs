//! `server_runner`: the server with no routes but those of its config.

mod new;

use std::process::ExitCode;

use reactor_server::Router;

fn main() -> ExitCode {
    reactor_control::Application::new(|_| Router::new())
        .command(new::command())
        .run()
}
