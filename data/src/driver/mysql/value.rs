//! Values to and from MySQL's binary forms.

use std::sync::Arc;

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::TimeZone;
use mysql_common::Value as Theirs;
use mysql_common::constants::ColumnType::*;
use mysql_common::io::ParseBuf;
use mysql_common::packets;
use mysql_common::value::{BinValue, ValueDeserializer};

use crate::row::{Column, Row};
use crate::value::{Kind, Value};

/// The character set of bytes that are no text.
const BINARY: u16 = 63;

pub(super) fn to_mysql(value: &Value) -> Theirs {
    let civil = |at: DateTime| {
        let [month, day, hour, minute, second] =
            [at.month(), at.day(), at.hour(), at.minute(), at.second()].map(|it| it as u8);
        Theirs::Date(
            at.year() as u16,
            month,
            day,
            hour,
            minute,
            second,
            at.subsec_nanosecond() as u32 / 1000,
        )
    };
    match value {
        Value::Null => Theirs::NULL,
        Value::Bool(it) => Theirs::Int((*it).into()),
        Value::Int(it) => Theirs::Int(*it),
        Value::Float(it) => Theirs::Double(*it),
        Value::Bytes(it) => Theirs::Bytes(it.clone()),
        Value::DateTime(it) if it.year() >= 0 => civil(*it),
        Value::Timestamp(it) => to_mysql(&TimeZone::UTC.to_datetime(*it).into()),
        _ => Theirs::Bytes(value.to_text().into()),
    }
}

pub(super) fn column(theirs: &packets::Column) -> Column {
    let (kind, type_name) = match theirs.column_type() {
        MYSQL_TYPE_TINY if theirs.column_length() == 1 => (Kind::Bool, "boolean"),
        MYSQL_TYPE_TINY | MYSQL_TYPE_SHORT | MYSQL_TYPE_INT24 | MYSQL_TYPE_LONG
        | MYSQL_TYPE_YEAR => (Kind::Int, "int"),
        MYSQL_TYPE_LONGLONG => (Kind::Int, "bigint"),
        MYSQL_TYPE_BIT => (Kind::Int, "bit"),
        MYSQL_TYPE_FLOAT | MYSQL_TYPE_DOUBLE => (Kind::Float, "double"),
        MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL => (Kind::Decimal(None), "decimal"),
        MYSQL_TYPE_DATE | MYSQL_TYPE_NEWDATE => (Kind::Date, "date"),
        MYSQL_TYPE_TIME => (Kind::Time, "time"),
        MYSQL_TYPE_DATETIME => (Kind::DateTime, "datetime"),
        MYSQL_TYPE_TIMESTAMP => (Kind::Timestamp, "timestamp"),
        MYSQL_TYPE_JSON => (Kind::Json, "json"),
        _ if theirs.character_set() == BINARY => (Kind::Bytes, "blob"),
        _ => (Kind::Text, "text"),
    };
    Column {
        name: theirs.name_str().into(),
        type_name: type_name.into(),
        kind,
    }
}

pub(super) fn row(packet: &[u8], theirs: &[packets::Column], ours: &Arc<[Column]>) -> Option<Row> {
    // A byte of header, and a bit for each null from the third bit on.
    let (nulls, rest) = packet
        .get(1..)?
        .split_at_checked((theirs.len() + 2).div_ceil(8))?;
    let (mut rest, mut values) = (ParseBuf(rest), Vec::with_capacity(theirs.len()));
    for (bit, (column, Column { kind, .. })) in (2..).zip(theirs.iter().zip(&**ours)) {
        if nulls[bit / 8] >> (bit % 8) & 1 == 1 {
            values.push(Value::Null);
            continue;
        }
        let read: ValueDeserializer<BinValue> =
            rest.parse((column.column_type(), column.flags())).ok()?;
        values.push(from_mysql(read.0, kind).read_as(kind));
    }
    let columns = ours.clone();
    Some(Row { columns, values })
}

/// What is no date or no time of day, such as `0000-00-00`, comes as text.
fn from_mysql(value: Theirs, kind: &Kind) -> Value {
    let clock = |hour: u8, minute: u8, second: u8, micros: u32| {
        Time::new(
            hour as i8,
            minute as i8,
            second as i8,
            micros.checked_mul(1000)? as i32,
        )
        .ok()
    };
    let read = match value {
        Theirs::NULL => return Value::Null,
        Theirs::Int(it) => return it.into(),
        Theirs::UInt(it) => return it.into(),
        Theirs::Float(it) => return it.into(),
        Theirs::Double(it) => return it.into(),
        Theirs::Bytes(it) if *kind == Kind::Bytes => return it.into(),
        Theirs::Bytes(it) if *kind == Kind::Int => {
            return it
                .iter()
                .fold(0, |all, byte| all << 8 | u64::from(*byte))
                .into();
        }
        Theirs::Bytes(it) => {
            return String::from_utf8(it).map_or_else(|it| it.into_bytes().into(), Value::Text);
        }
        Theirs::Date(year, month, day, hour, minute, second, micros) => {
            let date = Date::new(year as i16, month as i8, day as i8).ok();
            date.zip(clock(hour, minute, second, micros))
                .map(|(date, time)| match kind {
                    Kind::Date => date.into(),
                    _ => date.to_datetime(time).into(),
                })
        }
        Theirs::Time(false, 0, hour, minute, second, micros) => {
            clock(hour, minute, second, micros).map(Value::Time)
        }
        Theirs::Time(..) => None,
    };
    read.unwrap_or_else(|| value.as_sql(true).trim_matches('\'').into())
}
