//! Completion scripts for bash, zsh and fish.

use super::args::Shell;
use super::spec::{Flag, Spec};
use crate::settings::schema;

pub(super) fn script(shell: Shell, program: &str, commands: &[Spec]) -> String {
    match shell {
        Shell::Bash => bash(program, commands),
        Shell::Zsh => zsh(program, commands),
        Shell::Fish => fish(program, commands),
    }
}

/// The first words of the commands, each with what it does and the words that may follow it.
fn first_words(commands: &[Spec]) -> Vec<(&str, String, Vec<&str>)> {
    let mut firsts: Vec<(&str, String, Vec<&str>)> = Vec::new();
    for command in commands {
        let (first, second) = command.in_group().unzip();
        let first = first.unwrap_or(&command.name);
        match firsts.iter_mut().find(|it| it.0 == first) {
            Some((.., seconds)) => seconds.extend(second),
            None if second.is_some() => firsts.push((
                first,
                format!("The {first} commands."),
                second.into_iter().collect(),
            )),
            None => firsts.push((first, unquoted(&command.about), Vec::new())),
        }
    }
    firsts
}

/// A command's name as one word of a shell's `case`.
fn joined(command: &Spec) -> String {
    command.name.replace(' ', "+")
}

/// A pattern for the commands of two words, joined. It has one that matches nothing, so that it is
/// never empty.
fn pairs(commands: &[Spec]) -> String {
    let pairs = commands
        .iter()
        .filter(|it| it.in_group().is_some())
        .map(joined);
    pairs.fold("''".to_owned(), |all, pair| format!("{all} | {pair}"))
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

fn names(flag: &Flag) -> Vec<String> {
    let short = flag.short.map(|letter| format!("-{letter}"));
    short.into_iter().chain([flag.long.clone()]).collect()
}

fn bash(program: &str, commands: &[Spec]) -> String {
    let offer = |values| match values {
        Values::Files => "offer=(-f); compopt -o filenames 2>/dev/null".to_owned(),
        Values::Folders => "offer=(-d); compopt -o filenames 2>/dev/null".to_owned(),
        Values::Words(words) => format!("offer=(-W '{words}')"),
    };
    let firsts = first_words(commands);
    let all: Vec<_> = firsts.iter().map(|it| it.0).collect();
    let mut cases = format!(
        "        1:* | 2:help:*) offer=(-W '{} help') ;;\n",
        all.join(" ")
    );
    for (first, _, seconds) in firsts.iter().filter(|it| !it.2.is_empty()) {
        cases += &format!(
            "        2:{first}:*) offer=(-W '{}') ;;\n",
            seconds.join(" ")
        );
    }
    for command in commands {
        let name = joined(command);
        for flag in &command.options {
            let Some(placeholder) = &flag.placeholder else {
                continue;
            };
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
        let flags = command
            .options
            .iter()
            .fold("--help".to_owned(), |all, it| all + " " + &it.long);
        let flags = offer(Values::Words(flags));
        let action = match command
            .operands
            .first()
            .map(|operand| values(&operand.name))
        {
            Some(operand) => format!(
                "if [[ $2 == -* ]]; then {flags}; else {}; fi",
                offer(operand)
            ),
            None => flags,
        };
        cases += &format!("        *:{name}:*) {action} ;;\n");
    }
    let pairs = pairs(commands);
    format!(
        r#"# shellcheck shell=bash
_{program}() {{
    local offer=(-W '') name=${{COMP_WORDS[1]}}
    case "$name+${{COMP_WORDS[2]-}}" in
        {pairs}) ((COMP_CWORD > 2)) && name+=+${{COMP_WORDS[2]}} ;;
    esac
    case "$COMP_CWORD:$name:$3" in
{cases}    esac
    mapfile -t COMPREPLY < <(compgen "${{offer[@]}}" -- "$2")
}}
complete -F _{program} {program}
"#
    )
}

fn zsh(program: &str, commands: &[Spec]) -> String {
    let action = |placeholder: &str| match values(placeholder) {
        Values::Files => format!(":{placeholder}:_files"),
        Values::Folders => format!(":{placeholder}:_files -/"),
        Values::Words(words) => format!(":{placeholder}:({words})"),
    };
    let (mut described, mut groups, mut cases) = (String::new(), String::new(), String::new());
    for (first, about, seconds) in first_words(commands) {
        described += &format!("        '{first}:{about}'\n");
        if !seconds.is_empty() {
            groups += &format!(
                "    [[ $CURRENT:$words[1] == 2:{first} ]] && compadd {}\n",
                seconds.join(" ")
            );
        }
    }
    for command in commands {
        cases += &format!(
            "    {}) _arguments '--help[print the options]'",
            joined(command)
        );
        for flag in &command.options {
            let value = flag.placeholder.as_deref().map(action).unwrap_or_default();
            for name in names(flag) {
                cases += &format!(" \\\n        '{name}[{}]{value}'", unquoted(&flag.about));
            }
        }
        for operand in &command.operands {
            let repeats = if operand.repeats { "*" } else { "" };
            cases += &format!(" '{repeats}{}'", action(&operand.name));
        }
        cases += " ;;\n";
    }
    let pairs = pairs(commands);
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
{groups}    case "$words[1]+$words[2]" in
    {pairs}) (( CURRENT > 2 )) && words[2]="$words[1]+$words[2]" && shift words && (( CURRENT-- )) ;;
    esac
    case $words[1] in
{cases}    esac
}}
if [[ $funcstack[1] == _{program} ]]; then _{program} "$@"; else compdef _{program} {program}; fi
"#
    )
}

fn fish(program: &str, commands: &[Spec]) -> String {
    let offer = |placeholder: &str| match values(placeholder) {
        Values::Files => " -r -F".to_owned(),
        Values::Folders => " -x -a '(__fish_complete_directories)'".to_owned(),
        Values::Words(words) => format!(" -x -a '{words}'"),
    };
    let complete = format!("complete -c {program}");
    let mut script = format!(
        "{complete} -f\n{complete} -n __fish_use_subcommand -a help -d 'Print a summary.'\n"
    );
    let typed = |words: &str| {
        format!(
            "{complete} -n 'commandline -opc | string join \" \" | string match -qr \"^\\\\S+ {words}\"'"
        )
    };
    for (first, about, _) in first_words(commands) {
        script += &format!("{complete} -n __fish_use_subcommand -a {first} -d '{about}'\n");
    }
    for command in commands {
        if let Some((first, second)) = command.in_group() {
            let about = unquoted(&command.about);
            script += &format!(
                "{} -a {second} -d '{about}'\n",
                typed(&format!("{first}\\\\z"))
            );
        }
        let within = typed(&format!("{}( |\\\\z)", command.name));
        for flag in &command.options {
            let short = flag
                .short
                .map(|letter| format!(" -s {letter}"))
                .unwrap_or_default();
            let value = flag.placeholder.as_deref().map(offer).unwrap_or_default();
            let (long, about) = (flag.long.trim_start_matches('-'), unquoted(&flag.about));
            script += &format!("{within}{short} -l {long}{value} -d '{about}'\n");
        }
        for operand in &command.operands {
            script += &format!("{within}{}\n", offer(&operand.name));
        }
    }
    script
}

/// A description on one line, without the characters that would end a quoted one.
fn unquoted(description: &str) -> String {
    description
        .replace(['\'', '[', ']', '\\'], "")
        .replace('\n', " ")
}
