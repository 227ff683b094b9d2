//! Completion scripts for bash, zsh and fish.

use argh::FlagInfo;

use super::args::Shell;
use super::{commands, options, placeholder};
use crate::settings::schema;

pub(super) fn script(shell: Shell, program: &str) -> String {
    match shell {
        Shell::Bash => bash(program),
        Shell::Zsh => zsh(program),
        Shell::Fish => fish(program),
    }
}

/// What can stand for a placeholder.
enum Values {
    Files,
    Folders,
    /// Separated by spaces; none where nothing can be offered.
    Words(String),
}

fn values(placeholder: &str) -> Values {
    match placeholder {
        "FILE" => Values::Files,
        "DIR" => Values::Folders,
        "LEVEL" => Values::Words(schema::choices(schema::of_key("log.level")).join(" ")),
        "SHELL" => Values::Words("bash zsh fish".to_owned()),
        _ => Values::Words(String::new()),
    }
}

fn names(flag: &FlagInfo) -> Vec<String> {
    let short = flag.short.map(|letter| format!("-{letter}"));
    short.into_iter().chain([flag.long.to_owned()]).collect()
}

fn bash(program: &str) -> String {
    let offer = |values| match values {
        Values::Files => "offer=(-f); compopt -o filenames 2>/dev/null".to_owned(),
        Values::Folders => "offer=(-d); compopt -o filenames 2>/dev/null".to_owned(),
        Values::Words(words) => format!("offer=(-W '{words}')"),
    };
    let commands = commands();
    let all: Vec<_> = commands.iter().map(|command| command.name).collect();
    let mut cases = format!(
        "        1:* | 2:help:*) offer=(-W '{} help') ;;\n",
        all.join(" ")
    );
    for command in &commands {
        let name = command.name;
        for (flag, placeholder) in options(command).filter_map(|it| Some((it, placeholder(it)?))) {
            let patterns: Vec<_> = names(flag)
                .iter()
                .map(|it| format!("*:{name}:{it}"))
                .collect();
            cases += &format!(
                "        {}) {} ;;\n",
                patterns.join(" | "),
                offer(values(placeholder))
            );
        }
        let flags: Vec<_> = command.flags.iter().map(|flag| flag.long).collect();
        let operand = command
            .positionals
            .first()
            .map(|operand| values(operand.name));
        cases += &format!(
            "        *:{name}:*) {} ;;\n",
            offer(operand.unwrap_or(Values::Words(flags.join(" "))))
        );
    }
    format!(
        r#"# shellcheck shell=bash
_{program}() {{
    local offer=(-W '')
    case "$COMP_CWORD:${{COMP_WORDS[1]}}:$3" in
{cases}    esac
    mapfile -t COMPREPLY < <(compgen "${{offer[@]}}" -- "$2")
}}
complete -F _{program} {program}
"#
    )
}

fn zsh(program: &str) -> String {
    let action = |placeholder| match values(placeholder) {
        Values::Files => format!(":{placeholder}:_files"),
        Values::Folders => format!(":{placeholder}:_files -/"),
        Values::Words(words) => format!(":{placeholder}:({words})"),
    };
    let (mut described, mut cases) = (String::new(), String::new());
    for command in commands() {
        described += &format!(
            "        '{}:{}'\n",
            command.name,
            unquoted(command.description)
        );
        cases += &format!(
            "    {}) _arguments '--help[print the options]'",
            command.name
        );
        for flag in options(&command) {
            let value = placeholder(flag).map(action).unwrap_or_default();
            for name in names(flag) {
                cases += &format!(
                    " \\\n        '{name}[{}]{value}'",
                    unquoted(flag.description)
                );
            }
        }
        for operand in command.positionals {
            cases += &format!(" '{}'", action(operand.name));
        }
        cases += " ;;\n";
    }
    format!(
        r#"#compdef {program}
_{program}() {{
    local -a subcommands=(
{described}        'help:Print a summary.'
    )
    if (( CURRENT == 2 )); then
        _describe command subcommands
        return
    fi
    shift words
    (( CURRENT-- ))
    case $words[1] in
{cases}    esac
}}
if [[ $funcstack[1] == _{program} ]]; then _{program} "$@"; else compdef _{program} {program}; fi
"#
    )
}

fn fish(program: &str) -> String {
    let offer = |placeholder| match values(placeholder) {
        Values::Files => " -r -F".to_owned(),
        Values::Folders => " -x -a '(__fish_complete_directories)'".to_owned(),
        Values::Words(words) => format!(" -x -a '{words}'"),
    };
    let complete = format!("complete -c {program}");
    let mut script = format!(
        "{complete} -f\n{complete} -n __fish_use_subcommand -a help -d 'Print a summary.'\n"
    );
    for command in commands() {
        let (name, description) = (command.name, unquoted(command.description));
        script += &format!("{complete} -n __fish_use_subcommand -a {name} -d '{description}'\n");
        let within = format!("{complete} -n '__fish_seen_subcommand_from {name}'");
        for flag in options(&command) {
            let short = flag
                .short
                .map(|letter| format!(" -s {letter}"))
                .unwrap_or_default();
            let value = placeholder(flag).map(offer).unwrap_or_default();
            let (long, description) = (
                flag.long.trim_start_matches('-'),
                unquoted(flag.description),
            );
            script += &format!("{within}{short} -l {long}{value} -d '{description}'\n");
        }
        for operand in command.positionals {
            script += &format!("{within}{}\n", offer(operand.name));
        }
    }
    script
}

/// A description without the characters that would end a quoted one.
fn unquoted(description: &str) -> String {
    description.replace(['\'', '[', ']', '\\'], "")
}
