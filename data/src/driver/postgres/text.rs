//! Values in PostgreSQL's text forms.

use std::fmt::Write;

use bytes::BytesMut;
use postgres_protocol::IsNull;
use postgres_types::Type;

use crate::value::{Kind, Value};

/// The most dimensions that an array can have.
const MAX_DEPTH: usize = 6;

/// The type that the value would have as a literal. For one in quotes that is 0: the server's choice.
#[inline]
pub(super) fn type_of(value: &Value) -> u32 {
    match value {
        Value::Bool(_) => Type::BOOL.oid(),
        Value::Int(it) if i32::try_from(*it).is_ok() => Type::INT4.oid(),
        Value::Int(_) => Type::INT8.oid(),
        Value::Float(_) => Type::FLOAT8.oid(),
        Value::Decimal(_) => Type::NUMERIC.oid(),
        Value::Bytes(_) => Type::BYTEA.oid(),
        _ => 0,
    }
}

/// Whether a statement that was prepared for these types takes these values.
#[inline]
pub(super) fn fit(values: &[Value], types: &[u32]) -> bool {
    values.len() == types.len()
        && values.iter().zip(types).all(|(value, &oid)| match value {
            Value::Null => true,
            Value::Int(_) if oid == Type::INT8.oid() => true,
            _ => type_of(value) == oid,
        })
}

#[inline]
pub(super) fn write(value: &Value, out: &mut BytesMut) -> IsNull {
    match value {
        Value::Null => return IsNull::Yes,
        Value::Int(it) => out.extend_from_slice(itoa::Buffer::new().format(*it).as_bytes()),
        Value::Text(it) => out.extend_from_slice(it.as_bytes()),
        Value::Float(it) => _ = write!(out, "{it:?}"),
        Value::Bytes(it) => _ = write!(out, "\\x{}", hex::encode(it)),
        Value::Timestamp(_) => _ = write!(out, "{}+00", value.to_text()),
        Value::Array(values) => write_array(values, out),
        _ => out.extend_from_slice(value.to_text().as_bytes()),
    }
    IsNull::No
}

fn write_array(values: &[Value], out: &mut BytesMut) {
    out.extend_from_slice(b"{");
    for (index, value) in values.iter().enumerate() {
        out.extend(Some(b',').filter(|_| index > 0));
        let mut text = BytesMut::new();
        match (write(value, &mut text), value) {
            (IsNull::Yes, _) => out.extend_from_slice(b"NULL"),
            (_, Value::Array(_)) => out.extend_from_slice(&text),
            _ => {
                let escape = |byte: u8| {
                    matches!(byte, b'"' | b'\\')
                        .then_some(b'\\')
                        .into_iter()
                        .chain([byte])
                };
                out.extend(
                    [b'"']
                        .into_iter()
                        .chain(text.into_iter().flat_map(escape))
                        .chain([b'"']),
                );
            }
        }
    }
    out.extend_from_slice(b"}");
}

/// What has no value of its kind here, such as the date `infinity`, stays text.
#[inline]
pub(super) fn read(text: &str, kind: &Kind) -> Value {
    let read = match kind {
        Kind::Text | Kind::Unknown(_) => None,
        Kind::Int => text.parse().ok().map(Value::Int),
        Kind::Bool => Some(Value::Bool(text == "t")),
        Kind::Float => text.parse().ok().map(Value::Float),
        Kind::Bytes => read_bytes(text).map(Value::Bytes),
        // Bounds such as `[0:1]=` may come first.
        Kind::Array(element) => text
            .find('{')
            .and_then(|at| read_array(&mut &text[at + 1..], element, 1)),
        _ => return Value::from(text).read_as(kind),
    };
    read.unwrap_or_else(|| text.into())
}

/// In either of the forms that `bytea_output` chooses.
fn read_bytes(text: &str) -> Option<Vec<u8>> {
    if let Some(digits) = text.strip_prefix("\\x") {
        return hex::decode(digits).ok();
    }
    let (mut bytes, mut rest) = (Vec::new(), text);
    while let Some((plain, escaped)) = rest.split_once('\\') {
        bytes.extend(plain.bytes());
        let (byte, len) = match escaped.starts_with('\\') {
            true => (b'\\', 1),
            false => (u8::from_str_radix(escaped.get(..3)?, 8).ok()?, 3),
        };
        bytes.push(byte);
        rest = &escaped[len..];
    }
    bytes.extend(rest.bytes());
    Some(bytes)
}

/// Reads from just after a `{` to just after its `}`.
fn read_array(rest: &mut &str, element: &Kind, depth: usize) -> Option<Value> {
    let mut values = Vec::new();
    loop {
        let mut characters = rest.chars();
        match characters.next()? {
            ',' => *rest = characters.as_str(),
            '}' => {
                *rest = characters.as_str();
                return Some(Value::Array(values));
            }
            '{' if depth < MAX_DEPTH => {
                *rest = characters.as_str();
                values.push(read_array(rest, element, depth + 1)?);
            }
            '"' => {
                let mut text = String::new();
                loop {
                    match characters.next()? {
                        '"' => break,
                        '\\' => text.push(characters.next()?),
                        other => text.push(other),
                    }
                }
                *rest = characters.as_str();
                values.push(read(&text, element));
            }
            _ => {
                let text;
                (text, *rest) = rest.split_at(rest.find([',', '}'])?);
                values.push(if text == "NULL" {
                    Value::Null
                } else {
                    read(text, element)
                });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_array_of_text_comes_back_as_it_went() {
        let parts = ["\"", "\\", ",", "{", "}", "NULL", " ", "é", "a"];
        let (mut random, kind) = (
            fastrand::Rng::with_seed(15),
            Kind::Array(Box::new(Kind::Text)),
        );
        for _ in 0..5000 {
            let mut text = || {
                (0..random.usize(..4))
                    .map(|_| parts[random.usize(..parts.len())])
                    .collect::<String>()
            };
            let array = Value::from(vec![
                vec![Some(text()), None],
                vec![Some(text()), Some(text())],
            ]);
            let mut out = BytesMut::new();
            write(&array, &mut out);
            assert_eq!(read(str::from_utf8(&out).unwrap(), &kind), array);
            read(&format!("{{{}", text()), &kind);
        }
        assert_eq!(read("[0:1]={a,b}", &kind), vec!["a", "b"].into());
        assert_eq!(read("a\\\\\\000", &Kind::Bytes), b"a\\\0"[..].into());
    }
}
