//! The command line: parses the arguments, runs the command and gives the exit code.

pub(crate) mod args;
mod completions;
mod getopt;
mod manual;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use argh::{ArgsInfo, CommandInfoWithArgs, FlagInfo, FlagInfoKind, FromArgs};
use reactor_server::config::LogLevel;
use rustix::process::Signal;

use crate::commands::{self, print};
use crate::failure::Result;
use crate::socket::Request;
use crate::{Application, logging, monitor, settings, supervisor};
use args::{Arguments, Command};

const USAGE_ERROR: u8 = 2;
const STOCK_NAME: &str = "server_runner";

pub(crate) fn main(application: Application) -> ExitCode {
    let program = program_name();
    let outcome = match parse(&program) {
        Ok(Parsed::Command(command)) => run(command, &program, application),
        Ok(Parsed::Help(text)) => print(text.trim_end()),
        Err(mistake) => {
            complain(&format!(
                "{}\nRun `{program} help` for the commands and their options.",
                mistake.trim_end()
            ));
            return ExitCode::from(USAGE_ERROR);
        }
    };
    outcome.unwrap_or_else(|failure| {
        complain(&failure.0);
        ExitCode::FAILURE
    })
}

fn run(command: Command, program: &str, application: Application) -> Result<ExitCode> {
    match command {
        Command::Start(start) => supervisor::start(&start, application),
        Command::Stop(stop) => commands::stop(&stop.pid_file, stop.wait),
        Command::Reload(reload) if reload.wait => {
            commands::order(&reload.pid_file, Request::Reload)
        }
        Command::Reload(reload) => commands::signal(&reload.pid_file, Signal::HUP, "SIGHUP"),
        Command::Reopen(reopen) => commands::reopen(&reopen.pid_file),
        Command::Upgrade(upgrade) => commands::order(&upgrade.pid_file, Request::Upgrade),
        Command::Pause(pause) => commands::order(&pause.pid_file, Request::Pause),
        Command::Resume(resume) => commands::order(&resume.pid_file, Request::Resume),
        Command::Status(status) if status.json => commands::status_json(&status.pid_file),
        Command::Status(status) => commands::status(&status.pid_file),
        Command::Monitor(options) => monitor::command(&options.pid_file),
        Command::Validate(validate) => commands::validate(&validate, &application.routes),
        Command::Config(config) => commands::config(config.flags()),
        Command::Schema(_) => print(format_args!("{:#}", settings::schema::root())),
        Command::Man(_) => print(manual::page(program).trim_end()),
        Command::Completions(options) => {
            print(completions::script(options.shell, program).trim_end())
        }
        Command::Version(version) => commands::version(version.version_verbose),
    }
}

enum Parsed {
    Command(Command),
    Help(String),
}

fn parse(program: &str) -> std::result::Result<Parsed, String> {
    let mut arguments = Vec::new();
    for argument in std::env::args_os().skip(1) {
        arguments.push(
            argument
                .into_string()
                .map_err(|raw| format!("{raw:?} is not valid UTF-8"))?,
        );
    }
    let (name, rest) = match arguments
        .split_first()
        .map(|(name, rest)| (name.as_str(), rest))
    {
        None | Some(("help" | "-h" | "--help", [])) => {
            return Ok(Parsed::Help(manual::summary(program)));
        }
        Some(("help" | "-h" | "--help", [name, ..])) => (name.as_str(), &["--help".to_owned()][..]),
        Some(("-v" | "--version", rest)) => ("version", rest),
        Some(("-V" | "--version-verbose", _)) => ("version", &arguments[..]),
        Some(given) => given,
    };
    let commands = commands();
    let info = commands.iter().find(|command| command.name == name);
    let plain = getopt::normalise(info.ok_or_else(|| unknown_command(name))?, rest)?;
    let words: Vec<&str> = [name]
        .into_iter()
        .chain(plain.iter().map(String::as_str))
        .collect();
    match Arguments::from_args(&[program], &words).map(|arguments| arguments.command) {
        Ok(Command::Validate(validate)) if validate.pid_file.is_some() && !validate.daemonize => {
            Err("validate takes --pid-file only with --daemonize".to_owned())
        }
        Ok(Command::Start(start)) if start.interactive && start.daemonize => {
            Err("--interactive and --daemonize exclude each other".to_owned())
        }
        Ok(command) => Ok(Parsed::Command(command)),
        Err(exit) if exit.status.is_ok() => Ok(Parsed::Help(exit.output)),
        Err(exit) => Err(exit.output),
    }
}

fn unknown_command(name: &str) -> String {
    if name.starts_with('-') {
        return format!("a command, such as start, must come before {name}");
    }
    let mut names = commands().into_iter().map(|command| command.name);
    match names.find(|known| strsim::damerau_levenshtein(known, name) == 1) {
        Some(near) => format!("unknown command {name:?}; did you mean {near}?"),
        None => format!("unknown command {name:?}"),
    }
}

fn commands() -> Vec<CommandInfoWithArgs> {
    Arguments::get_subcommands()
        .into_iter()
        .map(|info| info.command)
        .collect()
}

/// A command's options, less the `--help` that every one has.
fn options(command: &CommandInfoWithArgs) -> impl Iterator<Item = &'static FlagInfo<'static>> {
    command.flags.iter().filter(|flag| flag.long != "--help")
}

/// The placeholder for an option's value, such as `FILE`.
fn placeholder(flag: &FlagInfo<'static>) -> Option<&'static str> {
    match flag.kind {
        FlagInfoKind::Option { arg_name } => Some(arg_name),
        FlagInfoKind::Switch => None,
    }
}

/// An application has the same command line under its own name.
fn program_name() -> String {
    let path = std::env::args_os().next().unwrap_or_default();
    let name = Path::new(&path).file_name().and_then(|name| name.to_str());
    // The name goes into shell scripts and roff unquoted.
    let plain = |name: &&str| {
        name.chars()
            .all(|it| it.is_alphanumeric() || "-_.".contains(it))
    };
    name.filter(plain).unwrap_or(STOCK_NAME).to_owned()
}

fn complain(message: &str) {
    let mut text = format!("error: {message}\n");
    if logging::is_journal(io::stderr()) {
        let priority = logging::severity(LogLevel::Error);
        text = text
            .lines()
            .map(|line| format!("<{priority}>{line}\n"))
            .collect();
    }
    _ = io::stderr().write_all(text.as_bytes());
}
