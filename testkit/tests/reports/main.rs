//! Runs the samples, which fail in every way, and checks what is reported.

mod endings;
mod runner;

use std::path::Path;
use std::process::{Command, Output};
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::Value;

/// Without what cargo has told this test of its own package.
fn command(program: &str) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        let prefixes = [
            "CARGO_PKG_",
            "CARGO_MANIFEST_",
            "REACTOR_TEST_",
            "RUST_BACKTRACE",
            "CARGO_TERM_",
        ];
        if prefixes
            .iter()
            .any(|it| name.to_string_lossy().starts_with(it))
        {
            command.env_remove(name);
        }
    }
    command.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap());
    command.env("INSTA_UPDATE", "no");
    command
}

fn runner(arguments: &str) -> Command {
    let mut command = command(env!("CARGO_BIN_EXE_cargo-reactor-test"));
    command
        .arg("reactor-test")
        .args(arguments.split_whitespace());
    command
}

/// The whole workspace is named, so that cargo has the features that it has built already.
fn on_sample(name: &str, arguments: &str) -> Command {
    runner(&format!("--workspace --test sample_{name} {arguments}"))
}

/// Runs in this workspace share its list of failures.
fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The exit code, and all that was printed.
fn text_of(command: &mut Command) -> (i32, String) {
    let Output {
        status,
        stdout,
        stderr,
    } = command.output().unwrap();
    (
        status.code().unwrap_or(-1),
        String::from_utf8_lossy(&[stdout, stderr].concat()).into(),
    )
}

/// Whether it passed, and the one thing that it printed.
fn json_of(command: &mut Command) -> (bool, Value) {
    let (code, text) = text_of(command.arg("--json"));
    (
        code == 0,
        serde_json::from_str(&text).unwrap_or_else(|why| panic!("{why}: {text}")),
    )
}

/// Each test's name and status.
fn statuses(report: &Value) -> Vec<String> {
    let tests = report["tests"].as_array().unwrap().iter();
    tests
        .map(|it| {
            format!(
                "{} {}",
                it["name"].as_str().unwrap(),
                it["status"].as_str().unwrap()
            )
        })
        .collect()
}
