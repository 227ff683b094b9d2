//! One description of every command, from which parsing, help, the man page and completions go.

use argh::{ArgsInfo, CommandInfoWithArgs, FlagInfoKind};

use super::args::Arguments;
use crate::failure::{Result, fail};
use crate::product::{self, is_word};

#[derive(Clone, Debug)]
pub(crate) struct Spec {
    /// One word, or a group's and its own.
    pub(crate) name: String,
    pub(crate) about: String,
    /// Without the `--help` that every command has.
    pub(crate) options: Vec<Flag>,
    pub(crate) operands: Vec<Operand>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Flag {
    /// With its dashes.
    pub(crate) long: String,
    pub(crate) short: Option<char>,
    /// What stands for the value, such as `FILE`. A switch has none.
    pub(crate) placeholder: Option<String>,
    pub(crate) about: String,
}

#[derive(Clone, Debug)]
pub(crate) struct Operand {
    pub(crate) name: String,
    pub(crate) is_optional: bool,
    pub(crate) repeats: bool,
    pub(crate) about: String,
}

impl Spec {
    pub(super) fn built_in() -> Vec<Self> {
        let all = Arguments::get_subcommands().into_iter();
        all.map(|info| Self::of(&info.command)).collect()
    }

    pub(super) fn of(info: &CommandInfoWithArgs) -> Self {
        let about = |text: &str| match product::own_name() {
            Some(name) => (text.replace(", or else the packaged service's", ""))
                .replace(product::SERVER, name),
            None => text.to_owned(),
        };
        let flags = info.flags.iter().filter(|flag| flag.long != "--help");
        let options = flags.map(|flag| Flag {
            long: flag.long.into(),
            short: flag.short,
            placeholder: match flag.kind {
                FlagInfoKind::Option { arg_name } => Some(arg_name.into()),
                FlagInfoKind::Switch => None,
            },
            about: about(flag.description),
        });
        let operands = info.positionals.iter().map(|operand| Operand {
            name: operand.name.into(),
            is_optional: false,
            repeats: false,
            about: operand.description.into(),
        });
        Self {
            name: info.name.into(),
            about: info.description.into(),
            options: options.collect(),
            operands: operands.collect(),
        }
    }

    /// The group's word and the command's own, if it has two.
    pub(super) fn in_group(&self) -> Option<(&str, &str)> {
        self.name.split_once(' ')
    }

    /// An application's option takes the place of any that is spelt the same, so that one which a
    /// later release adds breaks nothing.
    pub(crate) fn add(&mut self, flag: Flag) {
        self.options.retain(|other| other.long != flag.long);
        for other in &mut self.options {
            other.short = other.short.filter(|letter| Some(*letter) != flag.short);
        }
        self.options.push(flag);
    }

    /// Such as `greet NAME [FILE...]`.
    pub(super) fn synopsis(&self) -> String {
        let operands = self.operands.iter().map(|operand| {
            let name = operand.name.clone() + if operand.repeats { "..." } else { "" };
            if operand.is_optional {
                format!(" [{name}]")
            } else {
                format!(" {name}")
            }
        });
        self.name.clone() + &operands.collect::<String>()
    }
}

impl Flag {
    /// Reads what [`Flag::spelling`] writes.
    pub(crate) fn parse(spelling: &str, about: &str) -> Result<Self> {
        let words: Vec<_> = spelling
            .split([' ', ','])
            .filter(|it| !it.is_empty())
            .collect();
        let (short, rest) = match words.first().map(|word| word.as_bytes()) {
            Some(&[b'-', letter]) if letter.is_ascii_alphanumeric() => {
                (Some(letter.into()), &words[1..])
            }
            _ => (None, &words[..]),
        };
        match rest {
            [long, placeholder @ ..]
                if long.strip_prefix("--").is_some_and(is_word)
                    && *long != "--help"
                    && placeholder.len() <= 1
                    && placeholder.iter().all(|it| is_word(it)) =>
            {
                Ok(Self {
                    long: (*long).into(),
                    short,
                    placeholder: placeholder.first().map(|it| (*it).into()),
                    about: about.into(),
                })
            }
            _ => fail!("the option {spelling:?} must be spelt as --loud or as -n, --times COUNT"),
        }
    }

    /// Such as `-p, --port PORT`.
    pub(super) fn spelling(&self) -> String {
        let short = self.short.map(|letter| format!("-{letter}, "));
        let value = self.placeholder.as_ref().map(|name| format!(" {name}"));
        short.unwrap_or_default() + &self.long + &value.unwrap_or_default()
    }
}

impl Operand {
    pub(crate) fn parse(spelling: &str, about: &str) -> Result<Self> {
        let bracketed = spelling
            .strip_prefix('[')
            .and_then(|it| it.strip_suffix(']'));
        let repeated = bracketed.unwrap_or(spelling).strip_suffix("...");
        let name = repeated.or(bracketed).unwrap_or(spelling);
        if !is_word(name) {
            fail!("the operand {spelling:?} must be spelt as NAME, [NAME], NAME... or [NAME...]");
        }
        Ok(Self {
            name: name.into(),
            is_optional: bracketed.is_some(),
            repeats: repeated.is_some(),
            about: about.into(),
        })
    }
}
