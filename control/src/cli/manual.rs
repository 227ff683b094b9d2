//! Help and the man page.

use super::CommandLine;
use super::spec::{Flag, Spec};
use crate::product;
use crate::settings::VARIABLES;

const PAGE: &str = include_str!("page.roff");
const HELP: &str = "Print this summary, or with a command's name, its options.";

pub(super) fn summary(line: &CommandLine) -> String {
    let mut text = format!("Usage: {} <command> [options]\n\n", line.program);
    if product::own_name().is_some() || product::about().is_some() {
        let about = product::about().map(|about| format!(": {about}"));
        text += &format!(
            "{} {}{}\n\n",
            product::name(),
            product::version(),
            about.unwrap_or_default()
        );
    }
    let commands = line.commands.iter().map(|it| (it.name.clone(), &*it.about));
    text += &format!(
        "Commands:\n{}",
        table(commands.chain([("help".into(), HELP)]))
    );
    for start in line
        .commands
        .iter()
        .filter(|command| command.name == "start")
    {
        text += &format!(
            "\nOptions of start:\n{}",
            table(start.options.iter().map(row))
        );
    }
    text + "\nCommands that act on a running server find it by -P.\n"
}

pub(super) fn group(line: &CommandLine, name: &str) -> String {
    let members = line
        .commands
        .iter()
        .filter(|it| it.in_group().is_some_and(|it| it.0 == name));
    let members = table(members.map(|it| (it.synopsis(), &*it.about)));
    format!(
        "Usage: {} {name} <command> [options]\n\nCommands:\n{members}",
        line.program
    )
}

pub(super) fn command(program: &str, spec: &Spec) -> String {
    let mut text = format!(
        "Usage: {program} {} [options]\n\n{}\n",
        spec.synopsis(),
        spec.about
    );
    if !spec.operands.is_empty() {
        let operands = spec.operands.iter().map(|it| (it.name.clone(), &*it.about));
        text += &format!("\nArguments:\n{}", table(operands));
    }
    let help = ("    --help".to_owned(), "print this");
    text + "\nOptions:\n" + &table(spec.options.iter().map(row).chain([help]))
}

fn row(flag: &Flag) -> (String, &str) {
    let indent = if flag.short.is_some() { "" } else { "    " };
    (format!("{indent}{}", flag.spelling()), &flag.about)
}

fn table<'a>(rows: impl Iterator<Item = (String, &'a str)>) -> String {
    let rows: Vec<_> = rows.collect();
    let width = rows.iter().map(|(term, _)| term.len()).max().unwrap_or(0);
    let line = |(term, about): &(String, &str)| {
        format!("  {term:<width$}  {}\n", about.replace('\n', " "))
    };
    rows.iter().map(line).collect()
}

pub(super) fn page(line: &CommandLine) -> String {
    let mut listed = String::new();
    for command in &line.commands {
        listed += &format!(".SS {}\n{}\n", command.synopsis(), roff(&command.about));
        for flag in &command.options {
            listed += &entry(&flag.spelling(), &flag.about);
        }
        for operand in &command.operands {
            listed += &entry(&operand.name, &operand.about);
        }
    }
    let ours = VARIABLES.map(|(variable, key)| (variable.to_owned(), key.to_owned()));
    let variables = line
        .declared
        .iter()
        .flat_map(|it| it.variables())
        .chain(ours);
    let variables: String = variables
        .map(|(name, key)| entry(&name, &format!("Sets {key}.")))
        .collect();
    let about = product::about().unwrap_or("an HTTP/1.1, HTTP/2, HTTP/3, WebSocket and TLS server");
    let source = format!("{} {}", product::name(), product::version());
    PAGE.replace("@SOURCE@", &roff(&source).replace('"', "\\(dq"))
        .replace("@TITLE@", &roff(&line.program.to_uppercase()))
        .replace("@PROGRAM@", &roff(&line.program))
        .replace(
            "@PID_FILE@",
            &roff(&product::default_pid_file().to_string_lossy()),
        )
        .replace("@ABOUT@", &roff(about))
        .replace("@VARIABLES@\n", &variables)
        .replace("@COMMANDS@\n", &listed)
}

fn entry(term: &str, description: &str) -> String {
    format!(".TP\n\\fB{}\\fR\n{}\n", roff(term), roff(description))
}

/// Text for one line, which roff does not take for a request.
fn roff(text: &str) -> String {
    let guard = if text.starts_with(['.', '\'']) {
        "\\&"
    } else {
        ""
    };
    guard.to_owned()
        + &text
            .replace('\\', "\\e")
            .replace('-', "\\-")
            .replace('\n', " ")
}
