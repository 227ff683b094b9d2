//! The values that go into queries and come out of them.

mod from;
mod into;

use base64::Engine;
use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::TimeZone;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize, Serializer};
use uuid::Uuid;

pub use self::from::FromValue;
pub(crate) use self::from::decimal_of;

/// One value of any type that a database has.
///
/// As JSON, a decimal is a string so that it stays exact, bytes are Base64, and times are ISO 8601.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// No value.
    #[default]
    Null,
    /// A boolean.
    Bool(bool),
    /// An integer of any width.
    Int(i64),
    /// A floating-point number.
    Float(f64),
    /// An exact number, of up to 28 digits. A longer one comes as text.
    Decimal(Decimal),
    /// Text, an enum's label, or the text form of a type that has no variant here.
    Text(String),
    /// Bytes.
    Bytes(Vec<u8>),
    /// A date.
    Date(Date),
    /// A time of day.
    Time(Time),
    /// A date and a time, with no zone.
    DateTime(DateTime),
    /// A moment: a date and a time with a zone.
    Timestamp(Timestamp),
    /// A UUID.
    Uuid(Uuid),
    /// A JSON document.
    Json(Box<serde_json::Value>),
    /// An array. Only PostgreSQL has them; the others store one as JSON.
    Array(Vec<Value>),
    /// Why a [`Json`] could not be serialised. A query that is given this fails.
    #[doc(hidden)]
    Invalid(String),
}

/// Stores any serde type as a JSON document.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Json<T>(pub T);

/// What a column's type says that its values are.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Kind {
    Bool,
    Int,
    Float,
    /// With the digits after the point, where the database does not keep to them itself.
    Decimal(Option<u32>),
    Text,
    Bytes,
    Date,
    Time,
    DateTime,
    Timestamp,
    Uuid,
    Json,
    Array(Box<Kind>),
    /// A type of PostgreSQL's, by number, that has not been looked up yet.
    Unknown(u32),
}

impl Value {
    #[inline]
    pub(crate) fn type_name(&self) -> &'static str {
        match self {
            Self::Null | Self::Invalid(_) => "null",
            Self::Bool(_) => "boolean",
            Self::Int(_) => "integer",
            Self::Float(_) => "real",
            Self::Decimal(_) => "decimal",
            Self::Text(_) => "text",
            Self::Bytes(_) => "blob",
            Self::Date(_) => "date",
            Self::Time(_) => "time",
            Self::DateTime(_) => "datetime",
            Self::Timestamp(_) => "timestamp",
            Self::Uuid(_) => "uuid",
            Self::Json(_) => "json",
            Self::Array(_) => "array",
        }
    }

    /// About what it takes in memory.
    pub(crate) fn size(&self) -> usize {
        fn of_json(json: &serde_json::Value) -> usize {
            size_of_val(json)
                + match json {
                    serde_json::Value::String(text) => text.len(),
                    serde_json::Value::Array(all) => all.iter().map(of_json).sum(),
                    serde_json::Value::Object(all) => {
                        all.iter().map(|(key, it)| key.len() + of_json(it)).sum()
                    }
                    _ => 0,
                }
        }
        size_of::<Self>()
            + match self {
                Self::Text(text) => text.len(),
                Self::Bytes(bytes) => bytes.len(),
                Self::Json(json) => of_json(json),
                Self::Array(values) => values.iter().map(Self::size).sum(),
                _ => 0,
            }
    }

    /// Why it cannot be sent, if it cannot.
    pub(crate) fn fault(&self) -> Option<&str> {
        match self {
            Self::Invalid(why) => Some(why),
            Self::Array(values) => values.iter().find_map(Self::fault),
            _ => None,
        }
    }

    /// The text that every database reads as this value. Times are cut to microseconds, a moment is
    /// in UTC, and the texts of one type sort as the values do.
    pub(crate) fn to_text(&self) -> String {
        let clock = |time: Time| {
            let fraction = format!(".{:06}", time.subsec_nanosecond() / 1000);
            format!(
                "{}{}",
                time.strftime("%H:%M:%S"),
                fraction.trim_end_matches('0').trim_end_matches('.')
            )
        };
        match self {
            Self::Text(text) => text.clone(),
            Self::Decimal(number) => number.to_string(),
            Self::Date(date) => date.to_string(),
            Self::Time(time) => clock(*time),
            Self::DateTime(at) => format!("{} {}", at.date(), clock(at.time())),
            Self::Timestamp(at) => Self::DateTime(TimeZone::UTC.to_datetime(*at)).to_text(),
            Self::Uuid(uuid) => uuid.to_string(),
            _ => serde_json::to_string(self).unwrap_or_default(),
        }
    }

    /// The value as its column's type has it. One that does not fit stays as it is.
    pub(crate) fn read_as(self, kind: &Kind) -> Self {
        fn read<T: FromValue + Into<Value>>(value: &Value) -> Option<Value> {
            T::from_value(value.clone()).map(T::into)
        }
        let read = match (kind, &self) {
            (_, Self::Null) => None,
            (Kind::Bool, Self::Int(0 | 1)) => read::<bool>(&self),
            (Kind::Decimal(scale), _) => Decimal::from_value(self.clone()).map(|mut number| {
                number.rescale(number.scale().max(scale.unwrap_or(0)));
                number.into()
            }),
            (Kind::Date, _) => read::<Date>(&self),
            (Kind::Time, _) => read::<Time>(&self),
            (Kind::DateTime, _) => read::<DateTime>(&self),
            (Kind::Timestamp, _) => read::<Timestamp>(&self),
            (Kind::Uuid, _) => read::<Uuid>(&self),
            (Kind::Json, _) => read::<serde_json::Value>(&self),
            _ => None,
        };
        read.unwrap_or(self)
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null | Self::Invalid(_) => serializer.serialize_none(),
            Self::Bool(it) => it.serialize(serializer),
            Self::Int(it) => it.serialize(serializer),
            Self::Float(it) => it.serialize(serializer),
            Self::Decimal(it) => serializer.collect_str(it),
            Self::Text(it) => it.serialize(serializer),
            Self::Bytes(it) => base64::engine::general_purpose::STANDARD
                .encode(it)
                .serialize(serializer),
            Self::Date(it) => it.serialize(serializer),
            Self::Time(it) => it.serialize(serializer),
            Self::DateTime(it) => it.serialize(serializer),
            Self::Timestamp(it) => it.serialize(serializer),
            Self::Uuid(it) => it.serialize(serializer),
            Self::Json(it) => it.serialize(serializer),
            Self::Array(it) => it.serialize(serializer),
        }
    }
}
