//! Rust's types as values.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
use rust_decimal::Decimal;
use serde::Serialize;
use uuid::Uuid;

use super::{Json, Value};

macro_rules! variants {
    ($($variant:ident: $($type:ty),+;)*) => {$($(
        impl From<$type> for Value {
            #[inline]
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        }
    )+)*};
}

variants! {
    Bool: bool;
    Int: i8, i16, i32, i64, u16, u32;
    Float: f64;
    Decimal: Decimal;
    Text: String, &str;
    Bytes: Vec<u8>, &[u8], bytes::Bytes;
    Date: Date;
    Time: Time;
    DateTime: DateTime;
    Timestamp: Timestamp;
    Uuid: Uuid;
    Json: serde_json::Value;
}

/// By way of its shortest text, so that 0.1 is still 0.1.
impl From<f32> for Value {
    fn from(number: f32) -> Self {
        Self::Float(number.to_string().parse().unwrap_or(number.into()))
    }
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        number
            .try_into()
            .map_or_else(|_| Self::Decimal(number.into()), Self::Int)
    }
}

impl From<usize> for Value {
    fn from(number: usize) -> Self {
        (number as u64).into()
    }
}

impl<T: Into<Self>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, T::into)
    }
}

impl<T: Into<Self>> From<Vec<T>> for Value {
    fn from(values: Vec<T>) -> Self {
        Self::Array(values.into_iter().map(T::into).collect())
    }
}

impl<T: Serialize> From<Json<T>> for Value {
    fn from(Json(value): Json<T>) -> Self {
        serde_json::to_value(value)
            .map_or_else(|cause| Self::Invalid(cause.to_string()), Self::from)
    }
}

/// References to the types that are not `Copy` or are often borrowed.
macro_rules! references {
    ($([$($generic:tt)*] $type:ty),*) => {$(
        impl<$($generic)*> From<&$type> for Value where $type: Clone + Into<Value> {
            fn from(value: &$type) -> Self {
                value.clone().into()
            }
        }
    )*};
}

references! {
    [] bool, [] i32, [] i64, [] f64, [] String, [] Decimal, [] Date, [] Time, [] DateTime,
    [] Timestamp, [] Uuid, [] serde_json::Value, [] Value, [] Vec<u8>, [] Vec<String>,
    [] Option<String>, [] Option<i64>
}

impl From<&&str> for Value {
    fn from(text: &&str) -> Self {
        (*text).into()
    }
}
