//! The help summary and the man page.

use argh::FlagInfo;

use super::{commands, options, placeholder};
use crate::settings::VARIABLES;

const PAGE: &str = include_str!("page.roff");

pub(super) fn summary(program: &str) -> String {
    let commands = commands();
    let mut text = format!("Usage: {program} <command> [options]\n\nCommands:\n");
    for command in &commands {
        text += &format!("  {:<13}{}\n", command.name, command.description);
    }
    text += "  help         Print this summary, or with a command's name, its options.\n";
    for command in commands.iter().filter(|command| command.name == "start") {
        text += "\nOptions of start:\n";
        for flag in options(command) {
            let indent = if flag.short.is_some() { "" } else { "    " };
            text += &format!(
                "  {:<26}{}\n",
                format!("{indent}{}", spelling(flag)),
                flag.description
            );
        }
    }
    text + "\nCommands that act on a running server find it by -P.\n"
}

pub(super) fn page(program: &str) -> String {
    let mut listed = String::new();
    for command in commands() {
        let operands: String = command
            .positionals
            .iter()
            .map(|it| format!(" {}", it.name))
            .collect();
        listed += &format!(
            ".SS {}{operands}\n{}\n",
            command.name,
            roff(command.description)
        );
        for flag in options(&command) {
            listed += &entry(&spelling(flag), flag.description);
        }
        for operand in command.positionals {
            listed += &entry(operand.name, operand.description);
        }
    }
    let variables = VARIABLES.map(|(variable, key)| entry(variable, &format!("Sets {key}.")));
    PAGE.replace("@COMMANDS@\n", &listed)
        .replace("@VARIABLES@\n", &variables.concat())
        .replace("@VERSION@", env!("CARGO_PKG_VERSION"))
        .replace("@TITLE@", &roff(&program.to_uppercase()))
        .replace("@PROGRAM@", &roff(program))
}

/// Such as `-p, --port PORT`.
fn spelling(flag: &FlagInfo<'static>) -> String {
    let short = flag
        .short
        .map(|letter| format!("-{letter}, "))
        .unwrap_or_default();
    let value = placeholder(flag)
        .map(|name| format!(" {name}"))
        .unwrap_or_default();
    format!("{short}{}{value}", flag.long)
}

fn entry(term: &str, description: &str) -> String {
    format!(".TP\n\\fB{}\\fR\n{}\n", roff(term), roff(description))
}

fn roff(text: &str) -> String {
    text.replace('\\', "\\e").replace('-', "\\-")
}
