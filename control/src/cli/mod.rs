//! The command line: parses the arguments, runs the command and gives the exit code.

pub(crate) mod args;
mod command;
mod completions;
mod getopt;
mod manual;
mod spec;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use argh::FromArgs;
use reactor_server::config::LogLevel;
use rustix::process::Signal;
use serde_json::Value;

use crate::commands::{self, print};
use crate::failure::{Failure, Result};
use crate::settings::{self, Declared, Flags, Source, scalar};
use crate::socket::Request;
use crate::{Application, logging, monitor, supervisor};
use args::Command as BuiltIn;
use command::Usage;
pub use command::{Arguments, Command};
use getopt::Given;
use spec::{Flag, Spec};

const USAGE_ERROR: u8 = 2;
const STOCK_NAME: &str = "server_runner";
/// The commands that take the application's options.
const CONFIGURED: [&str; 4] = ["start", "validate", "config", "route"];

pub(crate) fn main(mut application: Application) -> ExitCode {
    let outcome = CommandLine::of(&mut application).and_then(|line| match line.parse() {
        Ok(Parsed::BuiltIn(command, values)) => line.run(command, values, application),
        Ok(Parsed::Own(name, arguments)) => line.run_own(&name, arguments, application),
        Ok(Parsed::Help(text)) => print(text.trim_end()),
        Err(mistake) => Ok(line.misused(&mistake)),
    });
    outcome.unwrap_or_else(|failure| {
        complain(&failure.0);
        ExitCode::FAILURE
    })
}

/// The built-in commands and the application's, together.
struct CommandLine {
    program: String,
    commands: Vec<Spec>,
    /// The names of those that are the application's.
    own: Vec<String>,
    /// The application's options, each with the key that it sets.
    options: Vec<(Flag, String)>,
    declared: Option<Arc<Declared>>,
}

/// Each key that the application's options have set, with its value and the option.
type Values = Vec<(String, Value, String)>;

enum Parsed {
    BuiltIn(BuiltIn, Values),
    Own(String, Arguments),
    Help(String),
}

impl CommandLine {
    /// Fails if the application has described itself wrongly.
    fn of(application: &mut Application) -> Result<Self> {
        application.product.clone().install()?;
        let mut line = Self {
            program: program_name(),
            commands: Spec::built_in(),
            own: Vec::new(),
            options: Vec::new(),
            declared: None,
        };
        if let Some(declared) = application.settings.take() {
            declared.check()?;
            for (spelling, key) in &application.options {
                let about = declared.setting(key)?["description"].as_str();
                line.options.push((
                    Flag::parse(spelling, about.unwrap_or_default())?,
                    key.clone(),
                ));
            }
            line.declared = Some(Arc::new(declared));
        }
        application.wrap_routes();
        for spec in line
            .commands
            .iter_mut()
            .filter(|it| CONFIGURED.contains(&&*it.name))
        {
            line.options
                .iter()
                .for_each(|(flag, _)| spec.add(flag.clone()));
        }
        for command in &application.commands {
            command.mistake.clone().map_or(Ok(()), Err)?;
            line.commands
                .retain(|other| other.name != command.spec.name);
            line.commands.push(command.spec.clone());
            line.own.push(command.spec.name.clone());
        }
        Ok(line)
    }

    fn run(&self, command: BuiltIn, values: Values, application: Application) -> Result<ExitCode> {
        let source = |flags| {
            Source::new(
                Flags {
                    app: values,
                    ..flags
                },
                self.declared.clone(),
            )
        };
        match command {
            BuiltIn::Start(start) => supervisor::start(&start, source(start.flags()), application),
            BuiltIn::Stop(stop) => commands::stop(&stop.pid_file, stop.wait),
            BuiltIn::Reload(reload) if reload.wait => {
                commands::order(&reload.pid_file, Request::Reload)
            }
            BuiltIn::Reload(reload) => commands::signal(&reload.pid_file, Signal::HUP, "SIGHUP"),
            BuiltIn::Reopen(reopen) => commands::reopen(&reopen.pid_file),
            BuiltIn::Upgrade(upgrade) => commands::order(&upgrade.pid_file, Request::Upgrade),
            BuiltIn::Pause(pause) => commands::order(&pause.pid_file, Request::Pause),
            BuiltIn::Resume(resume) => commands::order(&resume.pid_file, Request::Resume),
            BuiltIn::Status(status) if status.json => commands::status_json(&status.pid_file),
            BuiltIn::Status(status) => commands::status(&status.pid_file),
            BuiltIn::Monitor(options) => monitor::command(&options.pid_file),
            BuiltIn::Validate(validate) => {
                commands::validate(&validate, source(validate.flags()), &application.routes)
            }
            BuiltIn::Config(config) => commands::config(source(config.flags())),
            BuiltIn::Schema(_) => print(format_args!(
                "{:#}",
                settings::schema::published(source(Flags::default()).schema())
            )),
            BuiltIn::Route(route) => {
                commands::route(&route, source(route.flags()), &application.routes)
            }
            BuiltIn::Man(_) => print(manual::page(self).trim_end()),
            BuiltIn::Completions(options) => {
                print(completions::script(options.shell, &self.program, &self.commands).trim_end())
            }
            BuiltIn::Version(version) => commands::version(version.version_verbose),
        }
    }

    fn run_own(
        &self,
        name: &str,
        arguments: Arguments,
        application: Application,
    ) -> Result<ExitCode> {
        let flags = Flags {
            file: arguments.get("--config").ok().flatten(),
            ..Flags::default()
        };
        let mut source = Source::new(flags, self.declared.clone());
        source.is_lenient = true;
        let loaded = source.load();
        let log = loaded.as_ref().map(|it| it.config.log.clone());
        logging::to_standard_error(&log.unwrap_or_default(), application.layers);
        loaded.iter().for_each(|it| commands::warn(&it.warnings));
        settings::publish(loaded.map(|it| it.app));
        let command = application
            .commands
            .into_iter()
            .rfind(|it| it.spec.name == name);
        match command.map_or(Ok(ExitCode::FAILURE), |command| (command.work)(arguments)) {
            Err(error) if error.cause().is_some_and(|cause| cause.is::<Usage>()) => {
                Ok(self.misused(&format!("{error:#}")))
            }
            outcome => outcome.map_err(|error| Failure(format!("{error:#}"))),
        }
    }

    fn misused(&self, mistake: &str) -> ExitCode {
        let (mistake, program) = (mistake.trim_end(), &self.program);
        complain(&format!(
            "{mistake}\nRun `{program} help` for the commands and their options."
        ));
        ExitCode::from(USAGE_ERROR)
    }

    fn parse(&self) -> Result<Parsed, String> {
        let arguments = std::env::args_os().skip(1).map(|argument| {
            (argument.into_string()).map_err(|raw| format!("{raw:?} is not valid UTF-8"))
        });
        let arguments = arguments.collect::<Result<Vec<_>, _>>()?;
        let mut words: Vec<&str> = arguments.iter().map(String::as_str).collect();
        match words[..] {
            [] | ["help" | "-h" | "--help"] => return Ok(Parsed::Help(manual::summary(self))),
            ["help" | "-h" | "--help", ..] => {
                words.truncate(3);
                words.remove(0);
                words.push("--help");
            }
            ["-v" | "--version", ..] => words[0] = "version",
            ["-V" | "--version-verbose", ..] => words.insert(0, "version"),
            _ => {}
        }
        let named = |count| {
            let (name, rest) = words.split_at_checked(count)?;
            Some((
                self.commands.iter().find(|it| it.name == name.join(" "))?,
                rest,
            ))
        };
        let Some((spec, rest)) = named(2).or_else(|| named(1)) else {
            return self.parse_unknown(words[0], words.get(1).copied());
        };
        let Some(given) = getopt::scan(spec, rest)? else {
            return Ok(Parsed::Help(manual::command(&self.program, spec)));
        };
        match self.own.contains(&spec.name) {
            true => Ok(Parsed::Own(
                spec.name.clone(),
                Arguments::new(spec, &given)?,
            )),
            false => self.parse_built_in(&spec.name, given),
        }
    }

    fn parse_built_in(&self, name: &str, mut given: Given<'_>) -> Result<Parsed, String> {
        let mut values = Vec::new();
        for ((flag, key), declared) in self.options.iter().zip(self.declared.iter().cycle()) {
            for (_, text) in given.options.extract_if(.., |(other, _)| *other == flag) {
                let schema = declared.setting(key).map_err(|failure| failure.0)?;
                let invalid = || format!("{} must be {}", flag.long, scalar::allowed(schema));
                let value =
                    scalar::parse_any(schema, text.unwrap_or("true")).ok_or_else(invalid)?;
                values.push((key.clone(), value, flag.long.clone()));
            }
        }
        let words = [&[name][..], &given.plain()].concat();
        let parsed = args::Arguments::from_args(&[&self.program], &words);
        match parsed.map_err(|exit| exit.output)?.command {
            BuiltIn::Validate(validate) if validate.pid_file.is_some() && !validate.daemonize => {
                Err("validate takes --pid-file only with --daemonize".to_owned())
            }
            BuiltIn::Start(start) if start.interactive && start.daemonize => {
                Err("--interactive and --daemonize exclude each other".to_owned())
            }
            command => Ok(Parsed::BuiltIn(command, values)),
        }
    }

    /// `name` is no command, but it may be a group of them.
    fn parse_unknown(&self, name: &str, next: Option<&str>) -> Result<Parsed, String> {
        let groups = self.commands.iter().filter_map(Spec::in_group);
        let members: Vec<_> = groups.filter(|it| it.0 == name).map(|it| it.1).collect();
        let mut firsts = self
            .commands
            .iter()
            .flat_map(|it| it.name.split(' ').next());
        match next {
            Some("-h" | "--help") if !members.is_empty() => {
                Ok(Parsed::Help(manual::group(self, name)))
            }
            _ if !members.is_empty() => Err(format!(
                "{name} must be followed by one of {}",
                members.join(", ")
            )),
            _ if name.starts_with('-') => {
                Err(format!("a command, such as start, must come before {name}"))
            }
            _ => match firsts.find(|known| strsim::damerau_levenshtein(known, name) == 1) {
                Some(near) => Err(format!("unknown command {name:?}; did you mean {near}?")),
                None => Err(format!("unknown command {name:?}")),
            },
        }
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
