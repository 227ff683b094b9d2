//! The smallest application. It has the whole `server_runner` command line:
//!
//! `cargo run --example hello -- start`, then `curl localhost:8080/hello/world`.

use std::process::ExitCode;

use reactor_server::{Request, Result, Router};

fn main() -> ExitCode {
    // The closure runs once on each core.
    reactor_control::run(|_worker| {
        Router::new()
            .get("/", |_| async { "Hello, world!\n" })
            .get("/hello/:name", greet)
    })
}

async fn greet(request: Request) -> Result<String> {
    let name: String = request.param("name")?;
    Ok(format!("Hello, {name}!\n"))
}
