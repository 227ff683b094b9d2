//! An application with the migrations and seeders of `tests/database`.

use reactor_control::Application;
use reactor_data::prelude::*;
use reactor_server::Router;

fn main() -> std::process::ExitCode {
    Application::new(|_| Router::new())
        .database()
        .migrations(reactor_data::migrations!().at_start())
        .seeders(reactor_data::seeders!())
        .run()
}
