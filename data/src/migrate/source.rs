//! The file of a migration or a seeder.

use std::borrow::Cow;

use futures_util::future::LocalBoxFuture;

use crate::error::{Error, Result};
use crate::lexer::{Token, tokens};
use crate::schema::spelling::digest;
use crate::{Database, Dialect, script};

/// A function of a file in Rust.
pub(crate) type Function<T> = for<'a> fn(&'a T) -> LocalBoxFuture<'a, reactor_server::Result<()>>;

const MAX_NAME_BYTES: usize = 191;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Direction {
    Up,
    Down,
}

#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub(super) name: String,
    is_rust: bool,
    bytes: Cow<'static, [u8]>,
}

/// What a file says, for one kind of database.
pub(super) struct Contents {
    pub(super) checksum: String,
    pub(super) has_transaction: bool,
    /// None where the file has no such section.
    sections: [Option<Vec<Step>>; 2],
}

/// A statement, and the line that it begins on.
pub(super) struct Step(usize, String);

impl Source {
    pub(super) fn new(name: &str, is_rust: bool, bytes: impl Into<Cow<'static, [u8]>>) -> Self {
        Self {
            name: name.into(),
            is_rust,
            bytes: bytes.into(),
        }
    }

    pub(super) fn file(&self) -> String {
        format!("{}.{}", self.name, if self.is_rust { "rs" } else { "sql" })
    }

    fn fault(&self, line: usize, why: impl std::fmt::Display) -> Error {
        Error::misuse(format_args!("{}:{line}: {why}", self.file()))
    }

    /// With `\n` for line ends.
    fn text(&self) -> Result<String> {
        let wide = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
            let (pairs, rest) = bytes.as_chunks();
            String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(unit)))
                .ok()
                .filter(|_| rest.is_empty())
        };
        let text = match &*self.bytes {
            [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
            other => str::from_utf8(other).ok().map(Into::into),
        };
        let text = text.filter(|it| !it.contains('\0')).ok_or_else(|| {
            let valid = self.bytes.utf8_chunks().next().map_or("", |it| it.valid());
            let before = valid.split('\0').next().unwrap_or_default();
            self.fault(
                before.matches('\n').count() + 1,
                "the text here is not UTF-8; save the file as UTF-8",
            )
        })?;
        let text = text
            .trim_start_matches('\u{feff}')
            .trim_end_matches('\u{1a}');
        Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
    }

    pub(super) fn read(&self, dialect: Dialect) -> Result<Contents> {
        if self.name.is_empty() || self.name.len() > MAX_NAME_BYTES || self.name.contains('.') {
            let rule =
                "up and down share one file, as its sections `-- migrate:up` and `-- migrate:down`";
            return Err(self.fault(
                1,
                format_args!("a name has 1 to {MAX_NAME_BYTES} bytes, and no dot; {rule}"),
            ));
        }
        let text = self.text()?;
        let checksum = match self.is_rust {
            // What rustfmt changes.
            true => digest(&text.replace(|it: char| it.is_whitespace() || it == ',', "")),
            false => digest(text.trim_end()),
        };
        if !self.is_rust {
            self.check_comments(&text, dialect)?;
        }
        let mut contents = Contents {
            checksum,
            has_transaction: true,
            sections: [None, None],
        };
        // Each with its first line, and its direction if it is for this database.
        let mut parts = vec![(1, Some(Direction::Up), String::new())];
        for (number, line) in (1..).zip(text.split_inclusive('\n')) {
            let comment = line
                .trim()
                .strip_prefix(if self.is_rust { "//" } else { "--" });
            let marker = comment.map(|it| it.trim().to_ascii_lowercase());
            let marker = marker.as_deref().and_then(|it| it.strip_prefix("migrate:"));
            match marker.map(|it| Vec::from_iter(it.split([' ', '\t', ',']).filter(|it| !it.is_empty()))).as_deref() {
                None => {}
                Some(["no-transaction"]) => contents.has_transaction = false,
                Some([way @ ("up" | "down"), kinds @ ..]) if !self.is_rust => {
                    let known: Option<Vec<_>> = kinds.iter().map(|it| crate::settings::dialect(it)).collect();
                    let known = known.ok_or_else(|| self.fault(number, "a section may be for sqlite, postgres and mysql"))?;
                    let direction = if *way == "up" { Direction::Up } else { Direction::Down };
                    parts.push((number, (known.is_empty() || known.contains(&dialect)).then_some(direction), String::new()));
                }
                Some(_) => return Err(self.fault(number, "the markers are migrate:no-transaction, and in SQL migrate:up and migrate:down")),
            }
            parts.last_mut().into_iter().for_each(|it| it.2 += line);
        }
        let has_markers = parts.len() > 1;
        for (index, (first, direction, text)) in
            parts.into_iter().enumerate().filter(|_| !self.is_rust)
        {
            let Some(direction) = direction else { continue };
            let (mut line, mut counted) = (first, 0);
            let steps = Vec::from_iter(script::statements(&text, dialect).into_iter().map(
                |(at, statement)| {
                    line += text[std::mem::replace(&mut counted, at)..at]
                        .matches('\n')
                        .count();
                    Step(line, statement.into())
                },
            ));
            match steps.first() {
                Some(step) if index == 0 && has_markers => {
                    return Err(self.fault(step.0, "this statement is before `-- migrate:up`"));
                }
                None if index == 0 && has_markers => {}
                _ => contents.sections[direction as usize]
                    .get_or_insert_default()
                    .extend(steps),
            }
        }
        for steps in contents
            .sections
            .iter_mut()
            .flatten()
            .filter(|_| contents.has_transaction)
        {
            self.unwrap_transaction(steps, dialect)?;
        }
        Ok(contents)
    }

    /// A marker that is missed would run the down as a part of the up, and a comment that is left open
    /// would hide the rest of the file.
    fn check_comments(&self, text: &str, dialect: Dialect) -> Result<()> {
        let (mut line, mut is_first) = (1, true);
        for (token, piece) in tokens(text, dialect) {
            if piece.starts_with("/*") && (piece.len() < 4 || !piece.ends_with("*/")) {
                return Err(self.fault(line, "this comment is never closed"));
            }
            let words = piece
                .trim_start_matches(['-', '#', '/', '*', '+', ' ', '\t'])
                .to_ascii_lowercase();
            let words = Vec::from_iter(
                words
                    .split([':', ' ', '\t', '\n', '_', '-', '*', '/'])
                    .filter(|it| !it.is_empty()),
            );
            let is_like_one = match words[..] {
                [
                    "migrate" | "migration" | "goose",
                    "up" | "down",
                    ref kinds @ ..,
                ] => kinds
                    .iter()
                    .all(|it| crate::settings::dialect(it.trim_end_matches(',')).is_some()),
                _ => false,
            };
            let is_one = is_first
                && piece
                    .strip_prefix("--")
                    .is_some_and(|it| it.trim().to_ascii_lowercase().starts_with("migrate:"));
            if token == Token::Blank && is_like_one && !is_one {
                return Err(self.fault(
                    line,
                    "a marker is a line of its own, as `-- migrate:up` or `-- migrate:down`",
                ));
            }
            line += piece.matches('\n').count();
            is_first = piece.trim_end_matches([' ', '\t']).ends_with('\n')
                || is_first && piece.trim().is_empty();
        }
        Ok(())
    }

    /// A transaction around the whole is the one that it has anyway. Any other would end that.
    fn unwrap_transaction(&self, steps: &mut Vec<Step>, dialect: Dialect) -> Result<()> {
        let control = |step: &Step| match Vec::from_iter(
            script::opening(&step.1, dialect, 3).iter().map(|it| &**it),
        )[..]
        {
            ["begin", "not", ..] | ["rollback", "to", ..] | ["rollback", _, "to"] => None,
            ["begin", ..] | ["start", "transaction", ..] => Some("begin"),
            ["commit" | "end", ..] => Some("commit"),
            ["rollback" | "abort", ..] => Some("rollback"),
            _ => None,
        };
        let marks = Vec::from_iter(steps.iter().filter_map(control));
        match steps.iter().find(|it| control(it).is_some()) {
            Some(step) if marks != ["begin", "commit"] => {
                return Err(self.fault(step.0, "the file runs in a transaction; for its own, add the line `-- migrate:no-transaction`"));
            }
            _ => steps.retain(|it| control(it).is_none()),
        }
        Ok(())
    }

    /// Fails if the file cannot go this way.
    pub(super) fn steps<'c>(
        &self,
        contents: &'c Contents,
        direction: Direction,
    ) -> Result<&'c [Step]> {
        let marker = if direction == Direction::Up {
            "up"
        } else {
            "down"
        };
        match &contents.sections[direction as usize] {
            Some(steps) => Ok(steps),
            None if self.is_rust => Ok(&[]),
            None => Err(Error::misuse(format_args!(
                "{} has no `-- migrate:{marker}` section for this database",
                self.file()
            ))),
        }
    }

    /// Runs the file's statements, and then its function.
    pub(super) async fn run(
        &self,
        steps: &[Step],
        function: Option<LocalBoxFuture<'_, reactor_server::Result<()>>>,
        db: &Database,
    ) -> Result<()> {
        for Step(line, statement) in steps {
            db.script(statement)
                .await
                .map_err(|error| error.context(format_args!("{}:{line}", self.file())))?;
        }
        let Some(function) = function else {
            return Ok(());
        };
        function.await.map_err(|error| {
            let kind = Error::within(&error).map_or(crate::ErrorKind::Other, Error::kind);
            Error::new(kind, format_args!("{}: {error:#}", self.file()))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: impl Into<Vec<u8>>) -> Result<Contents> {
        Source::new("a", false, bytes.into()).read(Dialect::Sqlite)
    }

    #[test]
    fn a_file_is_the_same_however_it_was_saved() {
        let text = "-- why\n--migrate:up\nBEGIN;\nSELECT 'é';\nCOMMIT;\n-- migrate:up mysql\nSELECT '\\'';\n-- Migrate:Down sqlite, postgres\n\nSELECT 2\n";
        let windows = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
        let wide = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
        for bytes in [
            text.into(),
            text.replace('\n', "\r").into(),
            windows.into(),
            wide,
        ] {
            let contents = read(bytes).unwrap();
            assert_eq!(contents.checksum, digest(text.trim_end()));
            let steps = Vec::from_iter(
                contents
                    .sections
                    .iter()
                    .flatten()
                    .flatten()
                    .map(|it| (it.0, &*it.1)),
            );
            assert_eq!(steps, [(4, "SELECT 'é'"), (10, "SELECT 2")]);
        }
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        for (bytes, expected) in [
            (
                &b"\nSELECT '\xe9'"[..],
                "a.sql:2: the text here is not UTF-8",
            ),
            (
                b"SELECT 1;\n-- migrate:down",
                "a.sql:1: this statement is before",
            ),
            (b"\n-- migrate:dwon", "a.sql:2: the markers are"),
            (b"SELECT 1;\n-- migrate down", "a.sql:2: a marker is a line"),
            (
                b"SELECT 1;\n--- migrate:down",
                "a.sql:2: a marker is a line",
            ),
            (b"SELECT 1; -- migrate:down", "a.sql:1: a marker is a line"),
            (b"\n-- +goose Down", "a.sql:2: a marker is a line"),
            (
                b"\n/* a\nSELECT 1;",
                "a.sql:2: this comment is never closed",
            ),
            (b"-- migrate:up oracle", "a.sql:1: a section may be for"),
            (
                b"SELECT 1;\nCOMMIT;",
                "a.sql:2: the file runs in a transaction",
            ),
        ] {
            let message = read(bytes).err().unwrap().to_string();
            assert!(message.starts_with(expected), "{message}");
        }
    }
}
