//! Rewrites what `getopt_long` accepts into the plain `--name value` form that argh reads.

use argh::{CommandInfoWithArgs, FlagInfo, FlagInfoKind};

/// Normalises the arguments after a command's name: `--port=80`, `-p80`, `-dw2` and unique
/// prefixes such as `--daemon`. Of a repeated option, the last counts.
pub(super) fn normalise(
    command: &CommandInfoWithArgs,
    arguments: &[String],
) -> Result<Vec<String>, String> {
    let mut options: Vec<(&FlagInfo, Option<&str>)> = Vec::new();
    let mut operands = Vec::new();
    let mut rest = arguments.iter().map(String::as_str);
    while let Some(argument) = rest.next() {
        if argument == "--" {
            operands.extend(&mut rest);
        } else if argument.starts_with("--") {
            let (name, attached) = argument
                .split_once('=')
                .map_or((argument, None), |(name, value)| (name, Some(value)));
            let flag = long_flag(command, name)?;
            options.push((flag, value(flag, attached, &mut rest)?));
        } else if let Some(cluster) = argument.strip_prefix('-').filter(|rest| !rest.is_empty()) {
            for (at, letter) in cluster.char_indices() {
                let flag = short_flag(command, letter)?;
                if flag.kind == FlagInfoKind::Switch {
                    options.push((flag, None));
                    continue;
                }
                let attached = Some(&cluster[at + letter.len_utf8()..]).filter(|it| !it.is_empty());
                options.push((flag, value(flag, attached, &mut rest)?));
                break;
            }
        } else {
            operands.push(argument);
        }
    }
    if options.iter().any(|(flag, _)| flag.long == "--help") {
        return Ok(vec!["--help".to_owned()]);
    }
    let mut plain = Vec::new();
    for (at, (flag, value)) in options.iter().enumerate() {
        if options[at + 1..]
            .iter()
            .all(|(later, _)| later.long != flag.long)
        {
            plain.push(flag.long);
            plain.extend(value);
        }
    }
    plain.push("--");
    Ok(plain
        .into_iter()
        .chain(operands)
        .map(str::to_owned)
        .collect())
}

fn long_flag(
    command: &CommandInfoWithArgs,
    name: &str,
) -> Result<&'static FlagInfo<'static>, String> {
    let matching: Vec<_> = command
        .flags
        .iter()
        .filter(|flag| flag.long.starts_with(name))
        .collect();
    match (
        matching.iter().find(|flag| flag.long == name),
        &matching[..],
    ) {
        (Some(flag), _) | (None, [flag]) => Ok(flag),
        (None, []) => Err(format!("{} has no option {name}", command.name)),
        (None, several) => {
            let names: Vec<_> = several.iter().map(|flag| flag.long).collect();
            Err(format!("{name} could mean {}", names.join(" or ")))
        }
    }
}

fn short_flag(
    command: &CommandInfoWithArgs,
    letter: char,
) -> Result<&'static FlagInfo<'static>, String> {
    if letter == 'h' {
        return long_flag(command, "--help");
    }
    let flag = command.flags.iter().find(|flag| flag.short == Some(letter));
    flag.ok_or_else(|| format!("{} has no option -{letter}", command.name))
}

fn value<'a>(
    flag: &FlagInfo,
    attached: Option<&'a str>,
    rest: &mut impl Iterator<Item = &'a str>,
) -> Result<Option<&'a str>, String> {
    match (&flag.kind, attached) {
        (FlagInfoKind::Switch, None) => Ok(None),
        (FlagInfoKind::Switch, Some(_)) => Err(format!("{} takes no value", flag.long)),
        (FlagInfoKind::Option { .. }, _) => match attached.or_else(|| rest.next()) {
            None | Some("") => Err(format!("{} needs a value", flag.long)),
            value => Ok(value),
        },
    }
}

#[cfg(test)]
mod tests {
    use argh::ArgsInfo;

    use super::*;
    use crate::cli::args::Start;

    fn start(line: &str) -> Result<String, String> {
        let arguments: Vec<_> = line.split(' ').map(str::to_owned).collect();
        normalise(&Start::get_args_info(), &arguments).map(|plain| plain.join(" "))
    }

    #[test]
    fn getopt_spellings_become_plain() {
        assert_eq!(
            start("--port=1 -ldebug").unwrap(),
            "--port 1 --log-level debug --"
        );
        assert_eq!(
            start("-dw2 --conf a=b").unwrap(),
            "--daemonize --workers 2 --config a=b --"
        );
        assert_eq!(start("-p 1 -p2 -c -d").unwrap(), "--port 2 --config -d --");
        assert_eq!(start("x -- -d").unwrap(), "-- x -d");
        assert_eq!(start("-dh").unwrap(), "--help");
    }

    #[test]
    fn mistakes_are_named() {
        assert_eq!(start("-é").unwrap_err(), "start has no option -é");
        assert_eq!(
            start("--w").unwrap_err(),
            "--w could mean --workers or --watch"
        );
        assert_eq!(start("--watch=1").unwrap_err(), "--watch takes no value");
        assert_eq!(start("-p").unwrap_err(), "--port needs a value");
    }
}
