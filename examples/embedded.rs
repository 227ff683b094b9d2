//! A server inside a program that has its own `main`: no command line, signals or PID file.
//!
//! `cargo run --example embedded`, and press Enter to stop it.

use reactor_server::config::Config;
use reactor_server::{Router, Server};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut config = Config::default();
    config.bind_port = 0;
    let server = Server::start(config, |_worker| {
        Router::new().get("/", |_| async { "Hello from inside.\n" })
    })?;
    println!("http://{}/", server.local_addr());
    std::io::stdin().read_line(&mut String::new())?;
    server.shutdown();
    Ok(())
}
