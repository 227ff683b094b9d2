//! Reads a `.env` file: `NAME=value` lines, as Docker Compose and the dotenv libraries take them.

use super::Text;
use crate::failure::{Failure, Result};

/// Each name, its value and where it stands. Nothing is expanded, since passwords have `$` in them.
pub(super) fn parse(text: &Text) -> Result<Vec<(String, String, String)>> {
    let (mut rest, mut found) = (&*text.content, Vec::new());
    loop {
        rest = rest.trim_start();
        let offset = text.content.len() - rest.len();
        // The line itself is not quoted, since it may hold a secret.
        let fault = |why| Failure(format!("{}: {why}", text.place(offset)));
        let (line, after) = rest.split_once('\n').unwrap_or((rest, ""));
        if rest.is_empty() {
            return Ok(found);
        } else if line.starts_with('#') {
            rest = after;
            continue;
        }
        let equals = line
            .find('=')
            .ok_or_else(|| fault("a line must be NAME=value"))?;
        let name = line[..equals]
            .strip_prefix("export ")
            .unwrap_or(&line[..equals])
            .trim();
        if name.is_empty()
            || !name
                .chars()
                .all(|it| it.is_ascii_alphanumeric() || "_.-".contains(it))
        {
            return Err(fault("a name may have only ASCII letters, digits and _"));
        }
        let value;
        (value, rest) = read_value(&rest[equals + 1..]).map_err(fault)?;
        found.push((name.to_owned(), value, text.place(offset)));
    }
}

/// The value at the start of `text`, and the lines after it.
fn read_value(text: &str) -> Result<(String, &str), &'static str> {
    let trimmed = text.trim_start_matches([' ', '\t', '\u{a0}']);
    let mut characters = trimmed.chars();
    let quote = match characters.next() {
        Some(quote @ ('"' | '\'')) => quote,
        Some('“' | '”' | '„' | '‘' | '’') => {
            return Err("a value needs straight quotes, or none");
        }
        _ => {
            let (line, after) = text.split_once('\n').unwrap_or((text, ""));
            let comment = [" #", "\t#"]
                .into_iter()
                .filter_map(|it| line.find(it))
                .min();
            return Ok((line[..comment.unwrap_or(line.len())].trim().into(), after));
        }
    };
    let mut value = String::new();
    loop {
        match characters.next().ok_or("a quote is not closed")? {
            end if end == quote => break,
            '\\' if quote == '"' => match characters.next() {
                Some('n') => value.push('\n'),
                Some(escaped @ ('"' | '\\' | '$')) => value.push(escaped),
                other => value.extend(['\\'].into_iter().chain(other)),
            },
            other => value.push(other),
        }
    }
    let (line, after) = (characters.as_str().split_once('\n')).unwrap_or((characters.as_str(), ""));
    match line.trim().is_empty() || line.trim().starts_with('#') {
        true => Ok((value, after)),
        false => Err("only a comment may follow the closing quote"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<Vec<String>> {
        let all = parse(&Text::decode(".env".into(), bytes)?)?;
        Ok(all
            .iter()
            .map(|(name, value, _)| format!("{name}={value}"))
            .collect())
    }

    #[test]
    fn files_are_read_as_people_write_them() {
        let text = "\u{feff}# note\r\nA=1\r\n\r\n export B = two words # why\nC=\"a\\nb\\\"c\\d\" # x\n\
                    D='p$ss #\\n'\nE=\nF=#fff\nG=a=b\nH=\"one\ntwo\"\nI=é";
        let expected = [
            "A=1",
            "B=two words",
            "C=a\nb\"c\\d",
            "D=p$ss #\\n",
            "E=",
            "F=#fff",
            "G=a=b",
            "H=one\ntwo",
            "I=é",
        ];
        assert_eq!(read(text.as_bytes()).unwrap(), expected);
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(read(&utf16).unwrap(), expected);
    }

    #[test]
    fn a_mistake_has_its_line_and_not_its_text() {
        for line in [
            "s3cret",
            "A B=s3cret",
            "A=\"s3cret",
            "A='s3'cret",
            "A=“s3cret”",
        ] {
            let error = read(format!("OK=1\n{line}\n").as_bytes()).unwrap_err().0;
            assert!(
                error.starts_with(".env:2:1: ") && !error.contains("s3"),
                "{error}"
            );
        }
    }
}
