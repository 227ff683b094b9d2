//! What an application builds on: errors, other crates, streams, settings, commands, jobs and logs.

mod bridges;
mod commands;
mod errors;
mod jobs;
mod logs;
mod requests;
mod settings;
mod streams;

use std::path::Path;
use std::process::Command;

use reactor_server::config::Config;
use reactor_server::{Router, Server};
use reactor_tests::{Client, Reply, Setup, program};
use serde_json::{Value, json};

/// A server in this process.
struct Embedded(Server);

impl Embedded {
    fn new(settings: Value, routes: impl Fn() -> Router + Send + Sync + 'static) -> Self {
        let mut config: Config = serde_json::from_value(settings).unwrap();
        (config.bind_port, config.worker_threads) = (0, 1);
        Self(Server::start(config, move |_| routes()).unwrap())
    }

    fn connect(&self) -> Client {
        Client::connect(self.0.local_addr())
    }

    fn ask(&self, line: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
        let (method, target) = line.split_once(' ').unwrap();
        self.connect().request(method, target, headers, body)
    }
}

/// `fixture_program`, with the one setting that it needs.
fn shop() -> Setup {
    Setup::new("fixture_program").config(json!({"app": {"signing": "s3cret"}}))
}

/// The exit code, the standard output and the standard error.
fn run(name: &str, dir: &Path, line: &str, variables: &[(&str, &str)]) -> (i32, String, String) {
    let mut command = Command::new(program(name));
    command
        .current_dir(dir)
        .env_remove("DATABASE_URL")
        .envs(variables.iter().copied());
    let output = command.args(line.split_whitespace()).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    (output.status.code().unwrap(), stdout, stderr)
}
