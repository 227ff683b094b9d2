//! Reads the server's messages. Rows are read in place, and the rarer ones by `postgres-protocol`.

use std::sync::Arc;

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::message::backend::{Header, Message};

use super::{Types, text};
use crate::error::{Error, ErrorKind, Result};
use crate::row::{Column, Row};
use crate::value::Value;

/// The tag and the length.
const HEAD: usize = 5;
/// Room for the messages that are not rows, however low the limit on results is.
const LEAST_LIMIT: usize = 1 << 20;

pub(super) fn malformed() -> Error {
    Error::broken("the server does not speak PostgreSQL's protocol")
}

/// The first message in `input`, if all of it is there. Bytes take twice their size as text.
#[inline]
pub(super) fn first(input: &[u8], max_result_bytes: usize) -> Result<Option<&[u8]>> {
    let Some(header) = Header::parse(input).map_err(|_| malformed())? else {
        return Ok(None);
    };
    match header.len() as usize + 1 {
        len if len / 2 > max_result_bytes.max(LEAST_LIMIT) => {
            Err(Error::too_large(max_result_bytes))
        }
        len => Ok(input.get(..len)),
    }
}

pub(super) fn parse(whole: &[u8]) -> Result<Message> {
    Message::parse(&mut BytesMut::from(whole))
        .ok()
        .flatten()
        .ok_or_else(malformed)
}

#[inline]
pub(super) fn row(whole: &[u8], columns: &Arc<[Column]>) -> Option<Row> {
    let (count, mut rest) = whole[HEAD..].split_first_chunk()?;
    let mut values = Vec::with_capacity(columns.len());
    for column in &**columns {
        let (len, field);
        (len, rest) = rest.split_first_chunk()?;
        let Ok(len) = usize::try_from(i32::from_be_bytes(*len)) else {
            values.push(Value::Null);
            continue;
        };
        (field, rest) = rest.split_at_checked(len)?;
        values.push(
            str::from_utf8(field).map_or_else(|_| field.into(), |it| text::read(it, &column.kind)),
        );
    }
    let columns = columns.clone();
    (usize::from(u16::from_be_bytes(*count)) == values.len()).then_some(Row { columns, values })
}

/// The number at the end of a tag such as `INSERT 0 3`.
#[inline]
pub(super) fn count(whole: &[u8]) -> u64 {
    let last = whole[HEAD..]
        .rsplit(|byte| *byte == b' ')
        .next()
        .unwrap_or_default();
    let digits = last.iter().take_while(|byte| byte.is_ascii_digit());
    digits.fold(0, |count: u64, digit| {
        count.wrapping_mul(10).wrapping_add((digit - b'0').into())
    })
}

pub(super) fn columns(whole: &[u8], types: &Types) -> Result<Option<Arc<[Column]>>> {
    let Message::RowDescription(description) = parse(whole)? else {
        return Ok(None);
    };
    let columns = description
        .fields()
        .map(|field| Ok(types.column(field.name(), field.type_oid())));
    Ok(Some(
        columns.collect::<Vec<_>>().map_err(|_| malformed())?.into(),
    ))
}

/// The error, and whether the server closes the connection after it. Its detail is left out, since
/// that quotes the row.
pub(super) fn error(whole: &[u8]) -> (Error, bool) {
    let Ok(Message::ErrorResponse(body)) = parse(whole) else {
        return (malformed(), true);
    };
    let field = |tag| {
        let found = body.fields().find(|it| Ok(it.type_() == tag)).ok()??;
        Some(String::from_utf8_lossy(found.value_bytes()).into_owned())
    };
    let (code, mut message) = (
        field(b'C').unwrap_or_default(),
        field(b'M').unwrap_or_default(),
    );
    let is_fatal = matches!(
        field(b'V').or_else(|| field(b'S')).as_deref(),
        Some("FATAL" | "PANIC")
    );
    let kind = match &*code {
        _ if is_fatal => ErrorKind::Unavailable,
        "23505" => ErrorKind::Unique,
        "23503" | "23001" => ErrorKind::ForeignKey,
        "23502" => ErrorKind::NotNull,
        "23514" => ErrorKind::Check,
        "40001" | "40P01" => ErrorKind::Conflict,
        "57014" | "55P03" => ErrorKind::Timeout,
        "53100" => ErrorKind::DiskFull,
        _ if code.starts_with("08") && code != "08P01" || code.starts_with("57P") => {
            ErrorKind::Unavailable
        }
        _ => ErrorKind::Other,
    };
    if matches!(&*code, "26000" | "42P05") {
        message += "; behind PgBouncer, set statements (DB_STATEMENTS) to 0";
    }
    let constraint = field(b'n').or_else(|| field(b'c'));
    (
        Error::reported(kind, message, code, constraint.as_deref()),
        is_fatal,
    )
}
