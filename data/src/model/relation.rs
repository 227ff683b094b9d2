//! Loads a relation for many models at once.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;

use super::query::{complete, with_columns};
use super::related::Siblings;
use super::{Model, Related, Shape};
use crate::error::{Error, ErrorKind, Result};
use crate::pool::MAX_PARAMETERS;
use crate::{Database, Dialect, Expr, FromRow, IntoColumn, Row, Value, col, select};

/// Which of the other model's columns has this one's value.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub enum Link {
    Key,
    Column(&'static str),
    /// The table, its column for this model, and its column for the other.
    Pivot(&'static str, &'static str, &'static str),
}

#[derive(Clone, Copy)]
pub(super) struct Path {
    pub(super) name: &'static str,
    link: Link,
}

/// A key as it is compared, since the two sides may give it as different types.
#[derive(PartialEq, Eq, Hash)]
enum Key {
    Int(i64),
    Text(String),
}

impl Key {
    fn of(value: &Value) -> Option<Self> {
        match value {
            Value::Null => None,
            Value::Int(it) => Some(Self::Int(*it)),
            other => {
                let text = other.to_text();
                Some(
                    text.parse::<i64>()
                        .ok()
                        .filter(|it| it.to_string() == text)
                        .map_or(Self::Text(text), Self::Int),
                )
            }
        }
    }
}

/// The rows for each key.
pub(super) struct Found<T>(HashMap<Key, Arc<T>>);

impl<T: Shape> Found<T> {
    pub(super) fn of(&self, key: &Value, path: &Path) -> Result<Arc<T>> {
        let found = Key::of(key).and_then(|it| self.0.get(&it).cloned());
        found
            .or_else(|| T::gather(std::iter::empty()).map(Arc::new))
            .ok_or_else(|| {
                Error::new(
                    ErrorKind::Type,
                    format_args!(
                        "{} has no row for one of its models; if that may be, give it an Option",
                        path.name
                    ),
                )
            })
    }
}

impl Path {
    pub(super) async fn fetch<T: Shape>(
        &self,
        keys: &[Value],
        order: &[Expr],
        nested: &[Box<dyn Load<T::Model>>],
        db: &Database,
    ) -> Result<Found<T>> {
        let mapping = <T::Model>::MAPPING;
        let (query, link) = match self.link {
            Link::Key => (select(mapping.table), mapping.key()),
            Link::Column(name) => (
                select(mapping.table),
                col(format!("{}.{name}", mapping.table)),
            ),
            Link::Pivot(pivot, own, other) => (
                select(mapping.table)
                    .join(pivot, col(format!("{pivot}.{other}")).eq(mapping.key())),
                col(format!("{pivot}.{own}")),
            ),
        };
        let mut query = with_columns::<T::Model>(query).column(link.clone().alias("reactor_link"));
        if !matches!(self.link, Link::Key) {
            query = order
                .iter()
                .cloned()
                .chain([mapping.key()])
                .fold(query, |query, it| query.order_by(it));
        }
        let mut seen = HashSet::with_capacity(keys.len());
        let keys = Vec::from_iter(
            keys.iter()
                .filter(|it| Key::of(it).is_some_and(|it| seen.insert(it))),
        );
        let (mut owners, mut models) = (Vec::new(), Vec::new());
        let is_postgres = db.dialect() == Dialect::Postgres;
        // The order may have values of its own.
        for keys in keys.chunks(if is_postgres {
            usize::MAX
        } else {
            MAX_PARAMETERS - 766
        }) {
            let keys = Vec::from_iter(keys.iter().copied().cloned());
            let condition = match is_postgres {
                true => link.clone().equals_any(keys),
                false => link.clone().is_in(keys),
            };
            for mut row in query.clone().filter(condition).all::<Row>(db).await? {
                owners.push(
                    row.values
                        .last_mut()
                        .map(std::mem::take)
                        .as_ref()
                        .and_then(Key::of),
                );
                models.push(<T::Model>::from_row(row)?);
            }
        }
        complete(&mut models, nested, db).await?;
        let mut groups = HashMap::<_, Vec<_>>::with_capacity(seen.len());
        for (owner, model) in owners.into_iter().zip(models) {
            // MySQL may take keys for equal that differ in case. Its rows must not go missing.
            let owner = owner.filter(|it| seen.contains(it)).ok_or_else(|| {
                Error::new(
                    ErrorKind::Type,
                    format_args!(
                        "a row for {} has a key that is spelt unlike its owner's",
                        self.name
                    ),
                )
            })?;
            groups
                .entry(owner)
                .or_insert_with(|| Vec::with_capacity(1))
                .push(model);
        }
        Ok(Found(
            groups
                .into_iter()
                .filter_map(|(key, it)| Some((key, Arc::new(T::gather(it.into_iter())?))))
                .collect(),
        ))
    }
}

/// A relation of `M`, such as `Post::AUTHOR`. Its rows are in the order of their keys.
#[must_use = "a relation does nothing until it is loaded"]
pub struct Relation<M, T: Shape> {
    path: Path,
    /// The place of `M`'s column.
    own: usize,
    field: fn(&mut M) -> &mut Related<T>,
    order: Vec<Expr>,
    nested: Vec<Box<dyn Load<T::Model>>>,
}

/// A relation of `M`, whatever it holds.
pub(super) trait Load<M> {
    fn load_into<'a>(
        &'a self,
        models: &'a mut [M],
        db: &'a Database,
    ) -> LocalBoxFuture<'a, Result<()>>;
}

impl<M: Model, T: Shape> Relation<M, T> {
    #[doc(hidden)]
    pub const fn new(
        name: &'static str,
        own: usize,
        link: Link,
        field: fn(&mut M) -> &mut Related<T>,
    ) -> Self {
        Self {
            path: Path { name, link },
            own,
            field,
            order: Vec::new(),
            nested: Vec::new(),
        }
    }

    /// Loads a relation of its rows with them, in one further query.
    pub fn with<U: Shape>(mut self, nested: Relation<T::Model, U>) -> Self {
        self.nested.push(Box::new(nested));
        self
    }

    /// Adds a column to sort its rows by.
    pub fn order_by(mut self, column: impl IntoColumn) -> Self {
        self.order.push(column.into_column());
        self
    }

    /// Loads it, or loads it again, for all of `models` in one query.
    pub async fn load(&self, models: &mut [M], db: &Database) -> Result<()> {
        let keys = self.keys(models);
        let found = self
            .path
            .fetch::<T>(&keys, &self.order, &self.nested, db)
            .await?;
        for (model, key) in models.iter_mut().zip(&keys) {
            (self.field)(model).loaded = found.of(key, &self.path)?.into();
        }
        Ok(())
    }

    #[doc(hidden)]
    pub fn introduce(&self, models: &mut [M]) {
        if models
            .first_mut()
            .is_some_and(|it| (self.field)(it).is_unloaded())
        {
            let siblings = Arc::new(Siblings {
                path: self.path,
                keys: self.keys(models),
                found: Default::default(),
            });
            for (place, model) in models.iter_mut().enumerate() {
                (self.field)(model).origin = Some((siblings.clone(), place));
            }
        }
    }

    fn keys(&self, models: &[M]) -> Vec<Value> {
        models.iter().map(|it| it.column_value(self.own)).collect()
    }
}

impl<M: Model, T: Shape> Load<M> for Relation<M, T> {
    fn load_into<'a>(
        &'a self,
        models: &'a mut [M],
        db: &'a Database,
    ) -> LocalBoxFuture<'a, Result<()>> {
        Box::pin(self.load(models, db))
    }
}

impl<M, T: Shape> fmt::Debug for Relation<M, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.path.name)
    }
}
