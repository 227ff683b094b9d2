//! Values as Rust's types.
//!
//! SQLite keeps dates, UUIDs and documents as text, and the type of a sum differs between
//! databases. So a value is read as any type that holds it whole.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::TimeZone;
use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::{Json, Value};

/// A type that a column's value can be read as. An enum or a newtype can derive
/// [`SqlType`](crate::SqlType).
#[diagnostic::on_unimplemented(
    message = "a column cannot be read as `{Self}`",
    note = "an enum or a newtype can derive `SqlType`, and `Json<T>` stores any serde type"
)]
pub trait FromValue: Sized {
    /// `None` if the value does not fit.
    fn from_value(value: Value) -> Option<Self>;
}

macro_rules! readers {
    ($($($type:ty),+ { $($pattern:pat $(if $guard:expr)? => $result:expr,)* })*) => {
        $(readers!(@each [$($type),+] { $($pattern $(if $guard)? => $result,)* _ => None });)*
    };
    (@each [$($type:ty),+] $arms:tt) => {$(
        impl FromValue for $type {
            #[inline]
            fn from_value(value: Value) -> Option<Self> {
                match value $arms
            }
        }
    )+};
}

readers! {
    bool {
        Value::Bool(it) => Some(it),
        Value::Int(it @ (0 | 1)) => Some(it == 1),
    }
    i8, i16, i32, i64, u16, u32, u64, usize {
        Value::Int(it) => i128::from(it).try_into().ok(),
        Value::Decimal(it) if it.is_integer() => it.to_i128()?.try_into().ok(),
        // SQLite has no integer as large as this, and keeps it as text.
        Value::Text(it) => it.parse::<i128>().ok().filter(|it| *it > i128::from(i64::MAX))?.try_into().ok(),
        // MySQL's boolean is a small integer.
        Value::Bool(it) => Some(it.into()),
    }
    f64 {
        Value::Float(it) => Some(it),
        Value::Int(it) => Some(it as Self),
        Value::Decimal(it) => it.to_string().parse().ok(),
    }
    Decimal {
        Value::Decimal(it) => Some(it),
        Value::Int(it) => Some(it.into()),
        Value::Float(it) => decimal_of(it),
        Value::Text(it) => Self::from_str_exact(&it).ok(),
    }
    String {
        Value::Text(it) => Some(it),
        it @ (Value::Uuid(_) | Value::Json(_)) => Some(it.to_text()),
    }
    Vec<u8> {
        Value::Bytes(it) => Some(it),
        Value::Text(it) => Some(it.into()),
    }
    Date {
        Value::Date(it) => Some(it),
        Value::Text(it) => it.parse().ok().filter(|it: &DateTime| it.time() == Time::midnight()).map(DateTime::date),
    }
    Time {
        Value::Time(it) => Some(it),
        Value::Text(it) if it.as_bytes().get(2) == Some(&b':') => it.parse().ok(),
    }
    DateTime {
        Value::DateTime(it) => Some(it),
        Value::Timestamp(it) => Some(TimeZone::UTC.to_datetime(it)),
        Value::Text(it) => it.parse().map(|at| TimeZone::UTC.to_datetime(at)).or_else(|_| it.parse()).ok(),
    }
    Timestamp {
        Value::Timestamp(it) => Some(it),
        it @ (Value::DateTime(_) | Value::Text(_)) => TimeZone::UTC.to_timestamp(DateTime::from_value(it)?).ok(),
    }
    Uuid {
        Value::Uuid(it) => Some(it),
        Value::Text(it) => it.parse().ok(),
        Value::Bytes(it) => Self::from_slice(&it).ok(),
    }
    serde_json::Value {
        Value::Json(it) => Some(*it),
        Value::Text(it) => serde_json::from_str(&it).ok(),
        Value::Bytes(it) => serde_json::from_slice(&it).ok(),
        it @ (Value::Bool(_) | Value::Int(_) | Value::Float(_) | Value::Array(_)) => serde_json::to_value(it).ok(),
    }
}

/// The 15 digits that a float is good for.
pub(crate) fn decimal_of(number: f64) -> Option<Decimal> {
    let rounded: f64 = format!("{number:.14e}").parse().ok()?;
    Decimal::from_str_exact(&rounded.to_string()).ok()
}

impl FromValue for Value {
    fn from_value(value: Value) -> Option<Self> {
        Some(value)
    }
}

impl FromValue for f32 {
    fn from_value(value: Value) -> Option<Self> {
        let wide = f64::from_value(value)?;
        Some(wide as Self).filter(|narrow| narrow.is_finite() || !wide.is_finite())
    }
}

impl<T: FromValue> FromValue for Option<T> {
    #[inline]
    fn from_value(value: Value) -> Option<Self> {
        match value {
            Value::Null => Some(None),
            value => T::from_value(value).map(Some),
        }
    }
}

impl<T: FromValue> FromValue for Vec<T> {
    fn from_value(value: Value) -> Option<Self> {
        fn plain(json: serde_json::Value) -> Value {
            match json {
                serde_json::Value::Null => Value::Null,
                serde_json::Value::Bool(it) => it.into(),
                serde_json::Value::Number(it) => it.as_i64().map_or(it.as_f64().into(), Value::Int),
                serde_json::Value::String(it) => it.into(),
                serde_json::Value::Array(all) => Value::Array(all.into_iter().map(plain).collect()),
                object => object.into(),
            }
        }
        let value = match value {
            array @ Value::Array(_) => array,
            other => plain(FromValue::from_value(other)?),
        };
        match value {
            Value::Array(values) => values.into_iter().map(T::from_value).collect(),
            _ => None,
        }
    }
}

impl<T: DeserializeOwned> FromValue for Json<T> {
    fn from_value(value: Value) -> Option<Self> {
        serde_json::from_value(FromValue::from_value(value)?)
            .ok()
            .map(Self)
    }
}
