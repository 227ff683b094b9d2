//! What PostgreSQL's type numbers mean, the database's own enums and domains among them.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};

use postgres_types::Type;

use super::text;
use crate::error::Result;
use crate::row::{Column, FromRow, Row};
use crate::value::{Kind, Value};

/// Domains may be built on one another.
const MAX_NESTING: usize = 16;

/// The database's own types, by number: each one's name, what it is made of, and whether it is an
/// array of that.
#[derive(Default)]
pub(crate) struct Types(RwLock<HashMap<u32, (String, u32, bool)>>);

impl Types {
    /// Lists them, without the two that each table has.
    pub(crate) const QUERY: &str = "\
        SELECT t.oid::int8, t.typname::text, greatest(t.typbasetype, t.typelem)::int8, \
               t.typcategory = 'A' AND t.typtype <> 'd' \
        FROM pg_catalog.pg_type t LEFT JOIN pg_catalog.pg_type e ON e.oid = t.typelem \
        WHERE t.oid >= 10000 AND t.typtype <> 'c' AND e.typtype IS DISTINCT FROM 'c'";

    /// Takes in the rows of [`Types::QUERY`].
    pub(crate) fn learn(&self, rows: Vec<Row>) -> Result<()> {
        let mut known = self.0.write().unwrap_or_else(PoisonError::into_inner);
        for row in rows {
            let (oid, name, inner, is_array) = FromRow::from_row(row)?;
            known.insert(oid, (name, inner, is_array));
        }
        Ok(())
    }

    pub(crate) fn knows_all(columns: &[Column]) -> bool {
        columns
            .iter()
            .all(|it| !matches!(it.kind, Kind::Unknown(_)))
    }

    /// Reads anew what came as text before its type was learnt. A type that is still not known stays
    /// text from now on.
    pub(crate) fn revise(&self, rows: &mut [Row]) {
        let Some(before) = rows.first().map(|row| row.columns.clone()) else {
            return;
        };
        let revise = |column: &Column| match column.kind {
            Kind::Unknown(oid) => {
                let mut known = self.0.write().unwrap_or_else(PoisonError::into_inner);
                known.entry(oid).or_default();
                drop(known);
                self.column(&column.name, oid)
            }
            _ => column.clone(),
        };
        let after: Arc<[Column]> = before.iter().map(revise).collect();
        for row in rows {
            row.columns = after.clone();
            for ((value, was), is) in row.values.iter_mut().zip(&*before).zip(&*after) {
                if let (Value::Text(text), Kind::Unknown(_)) = (&value, &was.kind) {
                    *value = text::read(text, &is.kind);
                }
            }
        }
    }

    pub(super) fn column(&self, name: &str, oid: u32) -> Column {
        let own = || {
            self.0
                .read()
                .unwrap_or_else(PoisonError::into_inner)
                .get(&oid)
                .map(|it| it.0.clone())
        };
        let type_name = Type::from_oid(oid)
            .map(|it| it.name().to_owned())
            .or_else(own);
        let type_name = type_name.unwrap_or_default();
        Column {
            name: name.into(),
            type_name: type_name
                .strip_prefix('_')
                .map_or(type_name.clone(), |it| format!("{it}[]"))
                .into(),
            kind: self.kind(oid, 0).unwrap_or(Kind::Unknown(oid)),
        }
    }

    fn kind(&self, oid: u32, depth: usize) -> Option<Kind> {
        let Some(built_in) = Type::from_oid(oid) else {
            let known = self
                .0
                .read()
                .unwrap_or_else(PoisonError::into_inner)
                .get(&oid)
                .cloned();
            let (_, inner, is_array) = known?;
            let inner = (inner != 0 && depth < MAX_NESTING).then(|| self.kind(inner, depth + 1));
            let inner = inner.flatten().unwrap_or(Kind::Text);
            return Some(if is_array {
                Kind::Array(Box::new(inner))
            } else {
                inner
            });
        };
        Some(match built_in {
            Type::BOOL => Kind::Bool,
            Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => Kind::Int,
            Type::FLOAT4 | Type::FLOAT8 => Kind::Float,
            Type::NUMERIC => Kind::Decimal(None),
            Type::BYTEA => Kind::Bytes,
            Type::DATE => Kind::Date,
            Type::TIME => Kind::Time,
            Type::TIMESTAMP => Kind::DateTime,
            Type::TIMESTAMPTZ => Kind::Timestamp,
            Type::UUID => Kind::Uuid,
            Type::JSON | Type::JSONB => Kind::Json,
            // Its elements are parted by semicolons.
            Type::BOX_ARRAY => Kind::Text,
            _ => match built_in.kind() {
                postgres_types::Kind::Array(element) => {
                    Kind::Array(Box::new(self.kind(element.oid(), depth)?))
                }
                _ => Kind::Text,
            },
        })
    }
}
