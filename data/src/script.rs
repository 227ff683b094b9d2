//! Cuts a file of SQL into statements.

use crate::lexer::{Token, tokens};
use crate::settings::Dialect;

/// What is open in the body of a trigger or a routine, where a semicolon ends nothing.
#[derive(Clone, Copy, PartialEq)]
enum Block {
    Begin,
    Case,
    If,
}

/// Each statement, with the offset at which it begins. MySQL's `DELIMITER` lines are followed.
pub(crate) fn statements(text: &str, dialect: Dialect) -> Vec<(usize, &str)> {
    let (mut all, mut at, mut delimiter) = (Vec::new(), 0, ";");
    loop {
        let blanks = tokens(&text[at..], dialect).take_while(|it| it.0 == Token::Blank);
        at += blanks.map(|it| it.1.len()).sum::<usize>();
        let Some(line) = text[at..].lines().next() else {
            return all;
        };
        let mut words = line.split_whitespace();
        if dialect == Dialect::MySql
            && words
                .next()
                .is_some_and(|it| it.eq_ignore_ascii_case("delimiter"))
            && let Some(other) = words.next()
        {
            (delimiter, at) = (other, at + line.len());
            continue;
        }
        let len = match delimiter {
            ";" => up_to_semicolon(&text[at..], dialect),
            other => up_to(other, &text[at..], dialect),
        };
        all.extend((len > 0).then(|| (at, text[at..at + len].trim_end())));
        at = text.len().min(at + len + delimiter.len());
    }
}

/// The first words, in lower case.
pub(crate) fn opening(text: &str, dialect: Dialect, count: usize) -> Vec<String> {
    let words = tokens(text, dialect).filter(|it| it.0 == Token::Word);
    words
        .take(count)
        .map(|it| it.1.to_ascii_lowercase())
        .collect()
}

fn up_to(delimiter: &str, text: &str, dialect: Dialect) -> usize {
    let mut at = 0;
    for (token, piece) in tokens(text, dialect) {
        let is_quoted = piece.starts_with(['\'', '"', '`']) || piece.starts_with("/*");
        // `END$$` is one word.
        let mut places = (at..at + piece.len()).filter(|_| token != Token::Blank && !is_quoted);
        if let Some(end) =
            places.find(|&it| text.as_bytes()[it..].starts_with(delimiter.as_bytes()))
        {
            return end;
        }
        at += piece.len();
    }
    at
}

fn has_body(text: &str, dialect: Dialect) -> bool {
    const WITH: [&str; 4] = ["trigger", "function", "procedure", "event"];
    const WITHOUT: [&str; 6] = ["table", "index", "view", "type", "sequence", "schema"];
    let words = opening(text, dialect, 10);
    let mut kinds = words
        .iter()
        .filter(|it| WITH.contains(&it.as_str()) || WITHOUT.contains(&it.as_str()));
    match &words[..] {
        [first, second, ..] if first == "begin" => second == "not",
        [first, ..] if first == "create" => {
            kinds.next().is_some_and(|it| WITH.contains(&it.as_str()))
        }
        _ => false,
    }
}

fn up_to_semicolon(text: &str, dialect: Dialect) -> usize {
    let mut at = 0;
    let placed = tokens(text, dialect).map(|(token, piece)| {
        at += piece.len();
        (token, piece, at - piece.len())
    });
    let mut pieces = placed.filter(|it| it.0 != Token::Blank).peekable();
    let (has_body, mut blocks, mut brackets, mut before) =
        (has_body(text, dialect), Vec::new(), 0_usize, "");
    let is = |piece: &str, words: &[&str]| words.iter().any(|it| piece.eq_ignore_ascii_case(it));
    while let Some((token, piece, at)) = pieces.next() {
        let (after, open) = (pieces.peek().map_or("", |it| it.1), blocks.last().copied());
        match piece {
            "(" => brackets += 1,
            ")" => brackets = brackets.saturating_sub(1),
            // Only PostgreSQL's rules have statements in brackets.
            ";" if blocks.is_empty() && (brackets == 0 || dialect != Dialect::Postgres) => {
                return at;
            }
            _ if !has_body || token != Token::Word || is(before, &[".", "end"]) => {}
            _ if is(piece, &["case"]) => blocks.push(Block::Case),
            // Columns may be called `begin` and `end`.
            _ if is(piece, &["begin"]) => {
                let is_block = match dialect {
                    Dialect::Postgres => is(after, &["atomic"]),
                    Dialect::Sqlite => {
                        open.is_none()
                            && is(
                                after,
                                &["select", "insert", "update", "delete", "replace", "with"],
                            )
                    }
                    Dialect::MySql => brackets == 0 && !is(after, &["=", ",", "from"]),
                };
                blocks.extend(is_block.then_some(Block::Begin));
            }
            _ if is(piece, &["if"]) => {
                let is_outermost = open.is_none() && is(before, &["row"]);
                let is_nested = open == Some(Block::If) && is(before, &[";", "then", "else"]);
                blocks.extend((is_outermost || is_nested).then_some(Block::If));
            }
            _ if is(piece, &["end"]) => {
                let closes = match open {
                    _ if is(after, &["if"]) => open == Some(Block::If),
                    _ if is(after, &["loop", "while", "repeat", "for"]) => false,
                    Some(Block::Begin) => is(before, &[";", "begin", "atomic"]),
                    other => other == Some(Block::Case),
                };
                blocks.pop_if(|_| closes);
            }
            _ => {}
        }
        before = piece;
    }
    text.len()
}

#[cfg(test)]
mod tests {
    use super::*;
    use Dialect::*;

    #[test]
    fn bodies_strings_and_comments_end_no_statement() {
        for (dialect, statement) in [
            (Sqlite, "INSERT INTO t VALUES (';', \"a;\" /* ; */)"),
            (Sqlite, "CREATE TABLE event (begin INT, end INT)"),
            (
                Sqlite,
                "CREATE TEMP TRIGGER g AFTER UPDATE OF begin ON t BEGIN UPDATE t SET end = CASE WHEN new.end THEN 1 END; SELECT 1; END",
            ),
            (
                Postgres,
                "CREATE FUNCTION f() RETURNS int AS $b$ BEGIN RETURN 1; END; $b$ LANGUAGE plpgsql",
            ),
            (
                Postgres,
                "CREATE FUNCTION f(begin int) RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END",
            ),
            (
                Postgres,
                "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT E'\\';')",
            ),
            (
                MySql,
                "CREATE DEFINER=a@b PROCEDURE p() BEGIN IF a THEN BEGIN SELECT 1; END; END IF; CASE a WHEN 1 THEN SELECT 2; END CASE; l: LOOP LEAVE l; END LOOP l; END",
            ),
            (
                MySql,
                "CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW IF a THEN SET b = IF(c, 1, 2); IF d THEN SET b = 1; END IF; END IF",
            ),
            (MySql, "BEGIN"),
        ] {
            let text = format!("-- it's; first\n{statement};;\n/* ; */ SELECT 2 \n");
            let found = statements(&text, dialect);
            assert_eq!(found, [(15, statement), (text.len() - 10, "SELECT 2")]);
        }
        let text = "DELIMITER $$\nCREATE x; '$$' END$$\ndelimiter ;\nSELECT 1; -- end";
        assert_eq!(
            statements(text, MySql),
            [(13, "CREATE x; '$$' END"), (46, "SELECT 1")]
        );
    }

    #[test]
    fn any_text_is_cut_without_a_panic() {
        let parts = [
            "create trigger ",
            "begin ",
            "end ",
            "case ",
            ";",
            "é",
            "'",
            "delimiter é\n",
            "(",
            ")",
            "\n",
            "$$",
        ];
        let mut random = fastrand::Rng::with_seed(16);
        for _ in 0..10_000 {
            let text: String = (0..random.usize(..9))
                .map(|_| parts[random.usize(..parts.len())])
                .collect();
            for dialect in [Sqlite, Postgres, MySql] {
                assert!(
                    statements(&text, dialect)
                        .iter()
                        .all(|(at, it)| text[*at..].starts_with(it))
                );
            }
        }
    }
}
