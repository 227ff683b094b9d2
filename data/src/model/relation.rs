//! Loads a relation for many models at once.

use std::fmt;
use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};
use futures_util::future::LocalBoxFuture;

use super::query::{complete, with_columns};
use super::related::{Share, Siblings};
use super::{Model, Related, Shape};
use crate::error::{Error, ErrorKind, Result};
use crate::pool::MAX_PARAMETERS;
use crate::{Database, Dialect, Expr, FromRow, IntoColumn, Row, Select, Value, col, select};

/// In one statement. The order may have values of its own.
const MAX_KEYS: usize = MAX_PARAMETERS - 766;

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
    #[inline]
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

/// A relation's rows for a list of models.
pub(super) struct Found<T> {
    /// One for each distinct key. The first is for models with no key.
    groups: Arc<[Option<T>]>,
    /// Each model's place in `groups`.
    places: Vec<usize>,
}

impl<T> Found<T> {
    /// What belongs to the model with this index.
    #[inline]
    pub(super) fn share(&self, model: usize, path: &Path) -> Result<Share<T>> {
        Share::new(&self.groups, self.places[model]).ok_or_else(|| {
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
    /// The query for all keys, the column that has them, and its place in the result.
    fn query<M: Model>(&self, order: &[Expr]) -> (Select, Expr, usize) {
        let mapping = M::MAPPING;
        let query = with_columns::<M>(select(mapping.table));
        let (mut query, link, place) = match self.link {
            Link::Key => return (query, mapping.key(), mapping.key),
            Link::Column(name) => (
                query,
                col(format!("{}.{name}", mapping.table)),
                mapping.columns.iter().position(|it| it.name == name),
            ),
            Link::Pivot(pivot, own, other) => (
                query.join(pivot, col(format!("{pivot}.{other}")).eq(mapping.key())),
                col(format!("{pivot}.{own}")),
                None,
            ),
        };
        if place.is_none() {
            query = query.column(link.clone().alias("reactor_link"));
        }
        for column in order.iter().cloned().chain([mapping.key()]) {
            query = query.order_by(column);
        }
        (query, link, place.unwrap_or(mapping.columns.len()))
    }

    pub(super) async fn fetch<T: Shape>(
        &self,
        keys: impl ExactSizeIterator<Item = Value>,
        order: &[Expr],
        nested: &[Box<dyn Load<T::Model>>],
        db: &Database,
    ) -> Result<Found<T>> {
        let mut known = HashMap::with_capacity(keys.len());
        let mut distinct = Vec::with_capacity(keys.len());
        let places = Vec::from_iter(keys.map(|value| match Key::of(&value) {
            None => 0,
            Some(key) => *known.entry(key).or_insert_with(|| {
                distinct.push(value);
                distinct.len()
            }),
        }));

        let (query, link, link_place) = self.query::<T::Model>(order);
        let mut owners = Vec::with_capacity(distinct.len());
        let mut models = Vec::with_capacity(distinct.len());
        while !distinct.is_empty() {
            let condition = match db.dialect() {
                Dialect::Postgres => link.clone().equals_any(std::mem::take(&mut distinct)),
                _ => link
                    .clone()
                    .is_in(distinct.drain(..MAX_KEYS.min(distinct.len()))),
            };
            for row in query.clone().filter(condition).all::<Row>(db).await? {
                let key = row.values.get(link_place).and_then(Key::of);
                // MySQL may take keys for equal that differ in case. Its rows must not go missing.
                let owner = key.and_then(|it| known.get(&it)).ok_or_else(|| {
                    let message = format_args!(
                        "a row for {} has a key that is spelt unlike its owner's",
                        self.name
                    );
                    Error::new(ErrorKind::Type, message)
                })?;
                owners.push(*owner);
                models.push(<T::Model>::from_row(row)?);
            }
        }
        complete(&mut models, nested, db).await?;

        let mut groups = Vec::from_iter((0..=known.len()).map(|_| T::empty()));
        for (owner, model) in owners.into_iter().zip(models) {
            T::add(&mut groups[owner], model);
        }
        let groups = groups.into();
        Ok(Found { groups, places })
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
        let found = self
            .path
            .fetch::<T>(self.keys(models), &self.order, &self.nested, db)
            .await?;
        for (index, model) in models.iter_mut().enumerate() {
            (self.field)(model).loaded = found.share(index, &self.path)?.into();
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
                keys: self.keys(models).collect(),
                found: Default::default(),
            });
            for (place, model) in models.iter_mut().enumerate() {
                (self.field)(model).origin = Some((siblings.clone(), place));
            }
        }
    }

    fn keys(&self, models: &[M]) -> impl ExactSizeIterator<Item = Value> {
        models.iter().map(|it| it.column_value(self.own))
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
