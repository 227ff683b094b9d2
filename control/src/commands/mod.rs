//! The commands that end by themselves.

mod remote;

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;

use reactor_server::host::{self, App};
use serde_json::Value;

use crate::cli::args::{Route, Validate};
use crate::failure::{Context, Result, fail};
use crate::process::privileges::Account;
use crate::product::{self, SERVER, SERVER_VERSION};
use crate::settings::{Source, schema};
pub(crate) use remote::{
    describe, not_running, order, reopen, show, signal, status, status_json, stop,
};

pub(crate) fn validate(options: &Validate, mut source: Source, routes: &App) -> Result<ExitCode> {
    if options.daemonize {
        source.daemon_base = Some(std::env::current_dir().cannot("find the current folder")?);
        options
            .pid_file
            .as_deref()
            .map(check_daemon_pid_file)
            .transpose()?;
    }
    let mut settings = source.load()?;
    _ = writeln!(io::stderr(), "{}", source.provenance());
    let snapshot = settings.snapshot();
    warn(&settings.warnings);
    settings.publish();
    let doubts = snapshot?
        .check_app(routes)
        .map_err(|error| settings.explain(&error))?;
    warn(&doubts);
    settings.warnings.extend(doubts);
    Account::of(&settings.config)?;
    if options.strict && !settings.warnings.is_empty() {
        fail!("with --strict, each warning is an error");
    }
    print("Configuration is valid.")
}

pub(crate) fn route(options: &Route, mut source: Source, routes: &App) -> Result<ExitCode> {
    let mut settings = source.load()?;
    _ = writeln!(io::stderr(), "{}", source.provenance());
    let snapshot = settings.snapshot();
    warn(&settings.warnings);
    settings.publish();
    let found = snapshot?.explain(routes, options.method.clone(), &options.url);
    let found = found.map_err(|error| settings.explain(&error))?;
    let mut text = found.verdict.clone();
    if let Some(index) = found.index() {
        let mut route = settings.shown()?["routes"][index].take();
        without_defaults(&mut route, &schema::of_key("routes")["items"]);
        text += &format!(
            "\n\n{}{route}",
            settings.place_of(&format!("routes[{index}]"))
        );
    }
    match &found.steps[..] {
        [] => text += "\n\nNo route's pattern fits the path.",
        steps => {
            text += &format!(
                "\n\nThe routes whose patterns fit the path, the most specific first:\n  {}",
                steps.join("\n  ")
            )
        }
    }
    print(text)
}

fn without_defaults(value: &mut Value, schema: &Value) {
    let Some(members) = value.as_object_mut() else {
        return;
    };
    members.retain(|name, member| {
        let schema = &schema["properties"][name];
        without_defaults(member, schema);
        schema.get("default") != Some(member)
    });
}

pub(crate) fn check_daemon_pid_file(path: &Path) -> Result {
    if !path.is_absolute() {
        fail!(
            "the PID file is {}, but must be an absolute path with --daemonize",
            path.display()
        );
    }
    Ok(())
}

pub(crate) fn config(mut source: Source) -> Result<ExitCode> {
    let settings = source.load()?;
    warn(&settings.warnings);
    print(format_args!("{:#}", settings.shown()?))
}

pub(crate) fn version(verbose: bool) -> Result<ExitCode> {
    let mut text = format!("{} version {}", product::name(), product::version());
    if verbose {
        if (product::name(), product::version()) != (SERVER, SERVER_VERSION) {
            text += &format!("\n  Server:    {SERVER} {SERVER_VERSION}");
        }
        let dashboard = if cfg!(feature = "monitor") {
            ", dashboard"
        } else {
            ""
        };
        let http3 = if cfg!(feature = "http3") {
            ", HTTP/3"
        } else {
            ""
        };
        text += &format!(
            "\n  Compiler:  {}\n  TLS:       {}\n  Platform:  {}\n  Features:  HTTP/1.1, HTTP/2{http3}, {}{dashboard}",
            env!("BUILD_COMPILER"),
            host::tls_library(),
            env!("BUILD_TARGET"),
            "WebSocket, TLS, io_uring, epoll, systemd",
        );
    }
    print(text)
}

/// Prints a command's result as a line. A reader that has left, as `head` does, is no failure.
pub(crate) fn print(text: impl Display) -> Result<ExitCode> {
    match io::stdout().write_all(format!("{text}\n").as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
        written => written.cannot("write to standard output")?,
    }
    Ok(ExitCode::SUCCESS)
}

pub(crate) fn warn(warnings: &[String]) {
    for warning in warnings {
        _ = writeln!(io::stderr(), "warning: {warning}");
    }
}
