//! Names and values as they are written into a statement that can have no parameters.

use crate::{Dialect, Value};

/// PostgreSQL's limit, past which it cuts a name without a word. MySQL's is 64.
const MAX_NAME_BYTES: usize = 63;

pub(crate) fn name(name: &str, dialect: Dialect) -> String {
    match dialect {
        Dialect::MySql => format!("`{}`", name.replace('`', "``")),
        _ => format!("\"{}\"", name.replace('"', "\"\"")),
    }
}

pub(super) fn names(all: &[String], dialect: Dialect) -> String {
    Vec::from_iter(all.iter().map(|it| name(it, dialect))).join(", ")
}

/// A table's name, which may begin with its schema and a dot.
pub(super) fn path(path: &str, dialect: Dialect) -> String {
    Vec::from_iter(path.split('.').map(|it| name(it, dialect))).join(".")
}

/// The name of an index or a constraint that was given none.
pub(super) fn derived(table: &str, columns: &[String], kind: &str) -> String {
    let table = table.rsplit('.').next().unwrap_or(table);
    let whole = format!("{table}_{}_{kind}", columns.join("_"));
    match whole.len() <= MAX_NAME_BYTES {
        true => whole,
        false => format!(
            "{}_{}",
            &whole[..whole.floor_char_boundary(MAX_NAME_BYTES - 9)],
            &digest(&whole)[..8]
        ),
    }
}

/// SHA-256, in hex.
pub(crate) fn digest(text: &str) -> String {
    hex::encode(aws_lc_rs::digest::digest(
        &aws_lc_rs::digest::SHA256,
        text.as_bytes(),
    ))
}

pub(crate) fn literal(value: &Value, dialect: Dialect) -> String {
    match value {
        Value::Null => "NULL".into(),
        Value::Bool(it) => if *it { "TRUE" } else { "FALSE" }.into(),
        Value::Int(it) => it.to_string(),
        Value::Float(it) if it.is_finite() => format!("{it:?}"),
        Value::Bytes(it) if dialect == Dialect::Postgres => {
            format!("decode('{}', 'hex')", hex::encode(it))
        }
        Value::Bytes(it) => format!("X'{}'", hex::encode(it)),
        Value::Timestamp(it) if dialect == Dialect::Postgres => format!("'{it}'"),
        _ => {
            let text = value.to_text().replace('\'', "''");
            match dialect {
                // These mean the same whatever the server's settings say of backslashes.
                Dialect::Postgres if text.contains('\\') => {
                    format!("E'{}'", text.replace('\\', "\\\\"))
                }
                Dialect::MySql if text.contains('\\') => {
                    format!(
                        "(CONVERT(X'{}' USING utf8mb4))",
                        hex::encode(value.to_text())
                    )
                }
                _ => format!("'{text}'"),
            }
        }
    }
}
