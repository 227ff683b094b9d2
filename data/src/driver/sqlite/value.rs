//! Values to and from the five kinds that SQLite stores.

use std::sync::Arc;

use rusqlite::types::{Assign, ToSql, ValueRef};
use rust_decimal::prelude::ToPrimitive;

use crate::row::Column;
use crate::value::{FromValue, Kind, Value, decimal_of};

pub(super) struct Bound<'v>(pub(super) &'v Value);

impl ToSql for Bound<'_> {
    fn to_sql(&self, place: Assign) -> rusqlite::Result<()> {
        let value = self.0;
        let borrowed = match value {
            Value::Null => ValueRef::Null,
            Value::Bool(it) => ValueRef::Integer((*it).into()),
            Value::Int(it) => ValueRef::Integer(*it),
            Value::Float(it) => ValueRef::Real(*it),
            Value::Text(it) => ValueRef::Text(it.as_bytes()),
            Value::Bytes(it) => ValueRef::Blob(it),
            // As a number where that loses nothing, since SQLite takes any text to exceed any sum.
            Value::Decimal(it) if let Some(whole) = it.to_i64().filter(|_| it.scale() == 0) => {
                ValueRef::Integer(whole)
            }
            Value::Decimal(it)
                if let Some(real) = f64::from_value(value.clone())
                    .filter(|real| decimal_of(*real) == Some(*it)) =>
            {
                ValueRef::Real(real)
            }
            _ => return value.to_text().to_sql(place),
        };
        borrowed.to_sql(place)
    }
}

pub(super) fn columns(statement: &rusqlite::Statement<'_>) -> Arc<[Column]> {
    let describe = |column: rusqlite::Column<'_>| {
        let declared = column.decl_type().unwrap_or_default().to_ascii_lowercase();
        Column {
            name: column.name().into(),
            kind: kind_of(&declared),
            type_name: declared.into(),
        }
    };
    statement.columns().map(describe).collect()
}

/// SQLite keeps a column's declared type, and does not hold values to it.
fn kind_of(declared: &str) -> Kind {
    match declared.split(['(', ' ', '_']).next().unwrap_or_default() {
        "bool" | "boolean" => Kind::Bool,
        "decimal" | "numeric" => {
            let scale = declared.split([',', ')']).nth(1);
            Kind::Decimal(scale.and_then(|it| it.trim().parse().ok()))
        }
        "date" => Kind::Date,
        "time" => Kind::Time,
        "timestamptz" => Kind::Timestamp,
        "timestamp" if declared.contains("with time zone") => Kind::Timestamp,
        "datetime" | "timestamp" => Kind::DateTime,
        "uuid" => Kind::Uuid,
        "json" | "jsonb" => Kind::Json,
        _ => Kind::Text,
    }
}

pub(super) fn of_row(row: &rusqlite::Row<'_>, columns: &[Column]) -> rusqlite::Result<Vec<Value>> {
    let mut values = Vec::with_capacity(columns.len());
    for (index, column) in columns.iter().enumerate() {
        let stored = match row.get_ref(index)? {
            ValueRef::Null => Value::Null,
            ValueRef::Integer(it) => it.into(),
            ValueRef::Real(it) => it.into(),
            ValueRef::Text(it) => str::from_utf8(it).map_or_else(|_| it.into(), Value::from),
            ValueRef::Blob(it) => it.into(),
        };
        values.push(stored.read_as(&column.kind));
    }
    Ok(values)
}
