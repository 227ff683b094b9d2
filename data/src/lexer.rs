//! Reads just enough of SQL to tell code from strings, quoted names and comments.

use crate::error::{Error, Result};
use crate::settings::Dialect;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Token {
    Word,
    /// A string or a number.
    Literal,
    QuotedName,
    /// White space or a comment.
    Blank,
    /// `?`
    Next,
    /// `$1`
    Numbered,
    Symbol,
}

/// Every piece of `text`, in order. One that is not closed runs to the end.
pub(crate) fn tokens(mut text: &str, dialect: Dialect) -> impl Iterator<Item = (Token, &str)> {
    std::iter::from_fn(move || {
        let (token, len) = first(text, dialect)?;
        let piece;
        (piece, text) = text.split_at(len.min(text.len()));
        Some((token, piece))
    })
}

fn first(text: &str, dialect: Dialect) -> Option<(Token, usize)> {
    let (is_postgres, is_mysql) = (dialect == Dialect::Postgres, dialect == Dialect::MySql);
    let bytes = text.as_bytes();
    let run = |from: usize, keep: fn(&u8) -> bool| {
        from + bytes[from..].iter().take_while(|it| keep(it)).count()
    };
    let until = |from: usize, end: &str| {
        text[from..]
            .find(end)
            .map_or(text.len(), |at| from + at + end.len())
    };
    Some(match bytes {
        [] => return None,
        [b'\'', ..] => (Token::Literal, quoted(bytes, is_mysql)),
        [b'"', ..] if is_mysql => (Token::Literal, quoted(bytes, true)),
        [b'e' | b'E', b'\'', ..] if is_postgres => (Token::Literal, 1 + quoted(&bytes[1..], true)),
        [b'"', ..] => (Token::QuotedName, quoted(bytes, false)),
        [b'`', ..] if !is_postgres => (Token::QuotedName, quoted(bytes, false)),
        [b'[', ..] if dialect == Dialect::Sqlite => (Token::QuotedName, until(1, "]")),
        // To MySQL, `1--1` is arithmetic.
        [b'-', b'-', next, ..] if is_mysql && *next > b' ' => (Token::Symbol, 1),
        [b'-', b'-', ..] => (Token::Blank, until(2, "\n")),
        [b'#', ..] if is_mysql => (Token::Blank, until(1, "\n")),
        // MySQL runs what is in such a comment.
        [b'/', b'*', b'!', ..] if is_mysql => (Token::Symbol, until(2, "*/")),
        [b'/', b'*', ..] if is_postgres => (Token::Blank, nested_comment(bytes)),
        [b'/', b'*', ..] => (Token::Blank, until(2, "*/")),
        [b'?', ..] => (Token::Next, 1),
        [b'$', b'0'..=b'9', ..] => (Token::Numbered, run(1, u8::is_ascii_digit)),
        [b'$', ..] if is_postgres => match run(1, |it| is_in_word(it) && *it != b'$') {
            end if bytes.get(end) == Some(&b'$') => (Token::Literal, until(end + 1, &text[..=end])),
            _ => (Token::Symbol, 1),
        },
        [b'0'..=b'9', ..] => (Token::Literal, run(0, |it| is_in_word(it) || *it == b'.')),
        [byte, ..] if byte.is_ascii_whitespace() => (Token::Blank, run(0, u8::is_ascii_whitespace)),
        [byte, ..] if is_in_word(byte) => (Token::Word, run(0, is_in_word)),
        _ => (Token::Symbol, 1),
    })
}

fn is_in_word(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

/// The length of what begins with a quote, in which a doubled quote stands for one.
fn quoted(bytes: &[u8], has_escapes: bool) -> usize {
    let mut at = 1;
    while let Some(&byte) = bytes.get(at) {
        at += match byte {
            b'\\' if has_escapes => 2,
            _ if byte != bytes[0] => 1,
            _ if bytes.get(at + 1) == Some(&byte) => 2,
            _ => return at + 1,
        };
    }
    bytes.len()
}

fn nested_comment(bytes: &[u8]) -> usize {
    let (mut at, mut depth) = (2, 1);
    while depth > 0 && at < bytes.len() {
        (at, depth) = match bytes[at..] {
            [b'/', b'*', ..] => (at + 2, depth + 1),
            [b'*', b'/', ..] => (at + 2, depth - 1),
            _ => (at + 1, depth),
        };
    }
    at
}

/// Text, or the place of a parameter.
pub(crate) enum Piece<'t> {
    Text(&'t str),
    Parameter(usize),
}

/// Finds the places of `count` parameters: `$1` and so on, or if there is none of those, each `?`.
/// Without parameters nothing is a place, since PostgreSQL has operators that are spelt with `?`.
pub(crate) fn pieces(text: &str, dialect: Dialect, count: usize) -> Result<Vec<Piece<'_>>> {
    let all: Vec<_> = tokens(text, dialect).collect();
    let is_numbered = all.iter().any(|(token, _)| *token == Token::Numbered);
    let (mut pieces, mut used, mut next) = (Vec::new(), vec![false; count], 0);
    for (token, piece) in all {
        let number = match token {
            _ if count == 0 && dialect == Dialect::Postgres => None,
            Token::Numbered => Some(piece[1..].parse().unwrap_or(0)),
            Token::Next if !is_numbered => Some(next + 1),
            _ => None,
        };
        let Some(number) = number else {
            pieces.push(Piece::Text(piece));
            continue;
        };
        next += 1;
        let Some(is_used) = used.get_mut(usize::wrapping_sub(number, 1)) else {
            let message = format_args!(
                "the statement has a parameter {number}, but {count} values are bound"
            );
            return Err(Error::misuse(message));
        };
        *is_used = true;
        pieces.push(Piece::Parameter(number - 1));
    }
    match used.iter().position(|is_used| !is_used) {
        Some(index) => Err(Error::misuse(format_args!(
            "value {} is bound, but the statement has no place for it",
            index + 1
        ))),
        None => Ok(pieces),
    }
}

/// Whether the statement, by its words, only reads. A function that it calls may still write.
pub(crate) fn only_reads(text: &str, dialect: Dialect) -> bool {
    const READS: [&str; 3] = ["select", "with", "values"];
    const EFFECTS: [&str; 10] = [
        "insert",
        "update",
        "delete",
        "merge",
        "into",
        "share",
        "nextval",
        "setval",
        "set_config",
        "pg_notify",
    ];
    let words = tokens(text, dialect).filter(|(token, _)| *token == Token::Word);
    let mut words = words.map(|(_, word)| word.to_ascii_lowercase());
    let has_effect = |word: String| {
        EFFECTS.contains(&&*word) || word.contains("advisory") || word.starts_with("dblink")
    };
    words.next().is_some_and(|first| READS.contains(&&*first)) && !words.any(has_effect)
}

/// The start of a statement, on one line, with `?` for each value that is written into it.
pub(crate) fn without_values(text: &str, dialect: Dialect) -> String {
    const MAX_BYTES: usize = 1000;
    let mut shown = String::new();
    for (token, piece) in tokens(text, dialect) {
        match token {
            _ if shown.len() > MAX_BYTES => return shown + "...",
            Token::Blank if shown.is_empty() || shown.ends_with(' ') => {}
            Token::Blank => shown.push(' '),
            Token::Literal => shown.push('?'),
            _ => shown.push_str(piece),
        }
    }
    shown.trim_end().into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use Dialect::*;

    fn places(text: &str, dialect: Dialect, count: usize) -> Result<String> {
        let show = |piece| match piece {
            Piece::Text(text) => text.to_owned(),
            Piece::Parameter(index) => format!("<{index}>"),
        };
        Ok(pieces(text, dialect, count)?
            .into_iter()
            .map(show)
            .collect())
    }

    #[test]
    fn only_code_has_parameters() {
        for (dialect, text) in [
            (Sqlite, "'?''?' \"?\" [?] `?` -- ?\n /* ? */ '\\' @"),
            (
                Postgres,
                "$$?$$ $a$ $1 $$ $a$ E'\\'?' /* /* ? */ ? */ a$1 '\\' x[@]",
            ),
            (MySql, "'\\'?' \"?\" `?` # ?\n 1--@"),
        ] {
            assert_eq!(
                places(&text.replace('@', "?"), dialect, 1).unwrap(),
                text.replace('@', "<0>")
            );
        }
        assert_eq!(
            places("a ? $2 AND $1 = $2", Postgres, 2).unwrap(),
            "a ? <1> AND <0> = <1>"
        );
        assert_eq!(places("a ? 'k'", Postgres, 0).unwrap(), "a ? 'k'");
        for (text, count) in [("?, ?", 1), ("?", 2), ("$0", 1), ("$2", 2), ("?", 0)] {
            assert!(places(text, Sqlite, count).is_err(), "{text}");
        }
    }

    #[test]
    fn any_text_is_cut_into_pieces_that_make_it_up() {
        let parts = [
            "'", "\"", "\\", "é", "$", "a", "1", "/*", "*/", "--", "\n", "[", "E", "?", "!",
        ];
        let mut random = fastrand::Rng::with_seed(15);
        for _ in 0..20_000 {
            let text: String = (0..random.usize(..8))
                .map(|_| parts[random.usize(..parts.len())])
                .collect();
            for dialect in [Sqlite, Postgres, MySql] {
                assert_eq!(
                    tokens(&text, dialect).map(|it| it.1).collect::<String>(),
                    text
                );
            }
        }
    }

    #[test]
    fn reads_are_told_from_writes_and_logs_have_no_values() {
        for (text, is_read) in [
            ("/* c */ (SELECT 'update', \"delete\")", true),
            ("WITH a AS (DELETE FROM t RETURNING *) SELECT 1", false),
            ("SELECT 1 FOR UPDATE", false),
            ("SELECT pg_advisory_lock(1)", false),
            ("PRAGMA x", false),
        ] {
            assert_eq!(only_reads(text, Postgres), is_read, "{text}");
        }
        assert_eq!(
            without_values("SELECT a1,\n 'x', 1.5 -- y\n", Sqlite),
            "SELECT a1, ?, ?"
        );
    }
}
