//! An application's own commands.

use std::fmt;
use std::process::{ExitCode, Termination};
use std::str::FromStr;

use reactor_server::{Error, Result};

use super::getopt::Given;
use super::spec::{Flag, Operand, Spec};
use crate::failure::{self, Failure};
use crate::product::is_word;

/// A command of the application's own, beside `start` and the others.
///
/// ```
/// use reactor_control::Command;
///
/// let greet = Command::new("greet", "Say hello.", |arguments| {
///     let name: String = arguments.require("NAME")?;
///     for _ in 0..arguments.get("--times")?.unwrap_or(1) {
///         println!("Hello, {name}!");
///     }
///     Ok(())
/// });
/// let greet = greet.operand("NAME", "whom to greet").option("-n, --times COUNT", "how often");
/// ```
///
/// A name of two words, such as `user add`, makes a group. The command is in `help`, the man page
/// and the completions, and takes `-c` for the config that [`settings`](crate::settings()) reads.
/// What it logs goes to standard error. It returns `()` or an `ExitCode`; an error is printed, and
/// exits with 1.
#[must_use = "a command does nothing until an application has it"]
pub struct Command {
    pub(super) spec: Spec,
    /// The first thing that is wrong with the spelling.
    pub(super) mistake: Option<Failure>,
    pub(super) work: Box<dyn FnOnce(Arguments) -> Result<ExitCode>>,
}

impl Command {
    /// A command that runs `work` on the main thread.
    pub fn new<T: Termination>(
        name: &str,
        about: &str,
        work: impl FnOnce(&Arguments) -> Result<T> + 'static,
    ) -> Self {
        let is_valid =
            name.splitn(2, ' ').all(is_word) && !name.starts_with("help ") && name != "help";
        let mistake =
            format!("the command {name:?} must be one or two plain words, other than help");
        let config = Flag {
            long: "--config".into(),
            short: Some('c'),
            placeholder: Some("FILE".into()),
            about: "the config file (default: config/server.json, if it exists)".into(),
        };
        Self {
            spec: Spec {
                name: name.into(),
                about: about.into(),
                options: vec![config],
                operands: Vec::new(),
            },
            mistake: (!is_valid).then_some(Failure(mistake)),
            work: Box::new(|arguments| work(&arguments).map(T::report)),
        }
    }

    /// A command that runs `work` as on a worker, where the client, `net` and timers work.
    pub fn new_async<T: Termination>(
        name: &str,
        about: &str,
        work: impl AsyncFnOnce(&Arguments) -> Result<T> + Send + 'static,
    ) -> Self {
        Self::new(name, about, |arguments| {
            let arguments = arguments.clone();
            reactor_server::block_on(async move || work(&arguments).await.map(T::report))?
        })
    }

    /// Adds an option, spelt as help shows it: `--loud`, or `-n, --times COUNT` for one with a
    /// value. Shells complete paths for the placeholders `FILE` and `DIR`.
    pub fn option(mut self, spelling: &str, about: &str) -> Self {
        let added = Flag::parse(spelling, about).map(|flag| self.spec.add(flag));
        self.noting(added)
    }

    /// Adds an operand: `NAME`, `[NAME]` for an optional one, and `NAME...` or `[NAME...]` for
    /// all that are left.
    pub fn operand(mut self, spelling: &str, about: &str) -> Self {
        let added = Operand::parse(spelling, about).map(|it| self.spec.operands.push(it));
        self.noting(added)
    }

    fn noting(mut self, result: failure::Result) -> Self {
        self.mistake = self.mistake.or(result.err());
        self
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Command")
            .field("name", &self.spec.name)
            .finish_non_exhaustive()
    }
}

/// What a [`Command`] was given. An option is asked for as `--times`, and an operand as `NAME`.
///
/// A value that does not parse is a mistake on the command line, and exits with 2.
#[derive(Clone)]
pub struct Arguments(Vec<(String, Vec<String>)>);

/// A mistake on the command line that only the command could see.
#[derive(Debug)]
pub(super) struct Usage(String);

impl Arguments {
    pub(super) fn new(spec: &Spec, given: &Given<'_>) -> Result<Self, String> {
        let mut all = Vec::new();
        for flag in &spec.options {
            let values = given.options.iter().filter(|(other, _)| *other == flag);
            let values = values.map(|(_, value)| value.unwrap_or("true").to_owned());
            all.push((flag.long.clone(), values.collect()));
        }
        let mut rest = &given.operands[..];
        for (at, operand) in spec.operands.iter().enumerate() {
            let owed = spec.operands[at + 1..]
                .iter()
                .filter(|it| !it.is_optional)
                .count();
            let spare = rest.len().saturating_sub(owed);
            let count = if operand.repeats { spare } else { spare.min(1) };
            let count = count.max(usize::from(!operand.is_optional));
            let split = rest.split_at_checked(count);
            let taken;
            (taken, rest) = split.ok_or_else(|| format!("{} needs {}", spec.name, operand.name))?;
            all.push((
                operand.name.clone(),
                taken.iter().map(|it| (*it).into()).collect(),
            ));
        }
        match rest.first() {
            Some(extra) => Err(format!("{} has no use for {extra:?}", spec.name)),
            None => Ok(Self(all)),
        }
    }

    /// Whether the switch, option or operand was given.
    ///
    /// # Panics
    ///
    /// Like the others here, if the command has none of that name.
    pub fn has(&self, name: &str) -> bool {
        !self.texts(name).is_empty()
    }

    /// The value, if one was given. Of a repeated option it is the last.
    pub fn get<T: FromStr<Err: fmt::Display>>(&self, name: &str) -> Result<Option<T>> {
        Ok(self.all(name)?.pop())
    }

    /// The value, which must have been given.
    pub fn require<T: FromStr<Err: fmt::Display>>(&self, name: &str) -> Result<T> {
        self.get(name)?
            .ok_or_else(|| Error::wrap(Usage(format!("{name} is needed"))))
    }

    /// Every value, in the order given.
    pub fn all<T: FromStr<Err: fmt::Display>>(&self, name: &str) -> Result<Vec<T>> {
        let parse = |text: &String| {
            let invalid = |cause| Usage(format!("{name} cannot be {text:?}: {cause}"));
            text.parse().map_err(|cause| Error::wrap(invalid(cause)))
        };
        self.texts(name).iter().map(parse).collect()
    }

    fn texts(&self, name: &str) -> &[String] {
        let found = self.0.iter().find(|(known, _)| known == name);
        let known = || self.0.iter().map(|(known, _)| &**known).collect::<Vec<_>>();
        &found
            .unwrap_or_else(|| panic!("the command has no {name}, only {:?}", known()))
            .1
    }
}

/// Shows names only, since a value may be a password.
impl fmt::Debug for Arguments {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let given = self.0.iter().filter(|(_, values)| !values.is_empty());
        f.debug_list().entries(given.map(|(name, _)| name)).finish()
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}
