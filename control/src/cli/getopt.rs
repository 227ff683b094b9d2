//! Reads a command's arguments as `getopt_long` does.

use super::spec::{Flag, Spec};

/// What follows a command's name, in the order given.
#[derive(Default)]
pub(super) struct Given<'a> {
    pub(super) options: Vec<(&'a Flag, Option<&'a str>)>,
    pub(super) operands: Vec<&'a str>,
}

/// Takes `--port=80`, `-p80`, `-dw2` and unique prefixes such as `--daemon`. `None` asks for help.
pub(super) fn scan<'a>(
    command: &'a Spec,
    arguments: &[&'a str],
) -> Result<Option<Given<'a>>, String> {
    let mut given = Given::default();
    let mut rest = arguments.iter().copied();
    while let Some(argument) = rest.next() {
        if argument == "--" {
            given.operands.extend(&mut rest);
        } else if argument.starts_with("--") {
            let (name, attached) = argument
                .split_once('=')
                .map_or((argument, None), |(name, value)| (name, Some(value)));
            let Some(flag) = long_flag(command, name)? else {
                return Ok(None);
            };
            given
                .options
                .push((flag, value(flag, attached, &mut rest)?));
        } else if let Some(cluster) = argument.strip_prefix('-').filter(|rest| !rest.is_empty()) {
            for (at, letter) in cluster.char_indices() {
                let flag = match command
                    .options
                    .iter()
                    .find(|flag| flag.short == Some(letter))
                {
                    Some(flag) => flag,
                    None if letter == 'h' => return Ok(None),
                    None => return Err(format!("{} has no option -{letter}", command.name)),
                };
                if flag.placeholder.is_none() {
                    given.options.push((flag, None));
                    continue;
                }
                let attached = Some(&cluster[at + letter.len_utf8()..]).filter(|it| !it.is_empty());
                given
                    .options
                    .push((flag, value(flag, attached, &mut rest)?));
                break;
            }
        } else {
            given.operands.push(argument);
        }
    }
    Ok(Some(given))
}

impl<'a> Given<'a> {
    /// The `--name value` form that argh reads. Of a repeated option, the last counts.
    pub(super) fn plain(&self) -> Vec<&'a str> {
        let mut plain = Vec::new();
        for (at, (flag, value)) in self.options.iter().enumerate() {
            if self.options[at + 1..]
                .iter()
                .all(|(later, _)| later != flag)
            {
                plain.push(&*flag.long);
                plain.extend(value);
            }
        }
        plain.push("--");
        plain.extend(&self.operands);
        plain
    }
}

/// `None` is `--help`.
fn long_flag<'a>(command: &'a Spec, name: &str) -> Result<Option<&'a Flag>, String> {
    let all = command.options.iter().map(|flag| (&*flag.long, Some(flag)));
    let all = [("--help", None)].into_iter().chain(all);
    let matching: Vec<_> = all.filter(|(long, _)| long.starts_with(name)).collect();
    match (
        matching.iter().find(|(long, _)| *long == name),
        &matching[..],
    ) {
        (Some((_, flag)), _) | (None, [(_, flag)]) => Ok(*flag),
        (None, []) => Err(format!("{} has no option {name}", command.name)),
        (None, several) => {
            let names: Vec<_> = several.iter().map(|(long, _)| *long).collect();
            Err(format!("{name} could mean {}", names.join(" or ")))
        }
    }
}

fn value<'a>(
    flag: &Flag,
    attached: Option<&'a str>,
    rest: &mut impl Iterator<Item = &'a str>,
) -> Result<Option<&'a str>, String> {
    match (&flag.placeholder, attached) {
        (None, None) => Ok(None),
        (None, Some(_)) => Err(format!("{} takes no value", flag.long)),
        (Some(_), _) => match attached.or_else(|| rest.next()) {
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
        let (spec, arguments) = (
            Spec::of(&Start::get_args_info()),
            Vec::from_iter(line.split(' ')),
        );
        Ok(scan(&spec, &arguments)?.map_or("--help".into(), |given| given.plain().join(" ")))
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
