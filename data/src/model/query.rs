//! A SELECT whose rows are models.

use std::fmt;

use serde::Serialize;

use super::relation::Load;
use super::{Model, Relation, Shape};
use crate::error::{Error, ErrorKind, Result};
use crate::{Database, Dialect, Expr, IntoColumn, Select, Table, Value, col, select};

/// A page's size often comes from the client.
const MAX_PER_PAGE: u64 = 1000;

/// A query from [`Model::select`].
#[must_use = "a query does nothing until it is run"]
pub struct Query<M> {
    /// Without its columns.
    select: Select,
    relations: Vec<Box<dyn Load<M>>>,
}

/// One page of a result, from [`Query::paginate`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Page<M> {
    /// The models on it.
    pub items: Vec<M>,
    /// Its number, from 1.
    pub page: u64,
    /// The most that it could have.
    pub per_page: u64,
    /// The number of pages.
    pub pages: u64,
    /// The number of rows on all of them.
    pub total: u64,
}

macro_rules! passed_on {
    ($($name:ident($($argument:ident: $type:ty),*))*) => {$(
        #[doc = concat!("As [`Select::", stringify!($name), "`].")]
        pub fn $name(mut self, $($argument: $type),*) -> Self {
            self.select = self.select.$name($($argument),*);
            self
        }
    )*};
}

pub(super) fn with_columns<M: Model>(select: Select) -> Select {
    select.columns(M::MAPPING.columns.iter().map(|it| col(it.path)))
}

/// Readies models that came from one query.
pub(super) async fn complete<M: Model>(
    models: &mut [M],
    relations: &[Box<dyn Load<M>>],
    db: &Database,
) -> Result<()> {
    for relation in relations {
        relation.load_into(models, db).await?;
    }
    M::introduce(models);
    Ok(())
}

impl<M: Model> Query<M> {
    pub(super) fn new() -> Self {
        Self {
            select: select(M::MAPPING.table),
            relations: Vec::new(),
        }
    }

    passed_on! {
        filter(condition: impl Into<Expr>)
        join(table: impl Into<Table>, on: impl Into<Expr>)
        left_join(table: impl Into<Table>, on: impl Into<Expr>)
        order_by(column: impl IntoColumn)
        limit(count: u64)
        offset(count: u64)
        for_update()
    }

    /// Keeps the one with this key.
    pub fn key(self, key: impl Into<M::Key>) -> Self {
        self.filter(M::MAPPING.key().eq(key.into().into()))
    }

    /// Loads a relation with them, in one further query.
    pub fn load<T: Shape>(mut self, relation: Relation<M, T>) -> Self {
        self.relations.push(Box::new(relation));
        self
    }

    /// The text and the values of its first query.
    pub fn to_sql(&self, dialect: Dialect) -> Result<(String, Vec<Value>)> {
        with_columns::<M>(self.select.clone()).to_sql(dialect)
    }

    /// Runs it, and gives all.
    pub async fn all(self, db: &Database) -> Result<Vec<M>> {
        let mut models = with_columns::<M>(self.select).all(db).await?;
        complete(&mut models, &self.relations, db).await?;
        Ok(models)
    }

    /// Runs it, and gives the first if there is one.
    pub async fn optional(self, db: &Database) -> Result<Option<M>> {
        Ok(self.limit(1).all(db).await?.pop())
    }

    /// Runs it, and gives the first. With none the error is `NotFound`, which `?` makes a 404.
    pub async fn one(self, db: &Database) -> Result<M> {
        let missing = || {
            Error::new(
                ErrorKind::NotFound,
                format_args!("{} has no such row", M::MAPPING.table),
            )
        };
        self.optional(db).await?.ok_or_else(missing)
    }

    /// The number of rows that it has.
    pub async fn count(self, db: &Database) -> Result<u64> {
        self.select.count(db).await
    }

    /// Gives one page, counted from 1, of 1 to 1,000 models. The key settles ties in the order.
    pub async fn paginate(self, page: u64, per_page: u64, db: &Database) -> Result<Page<M>> {
        let (page, per_page) = (page.max(1), per_page.clamp(1, MAX_PER_PAGE));
        let total = self.select.clone().count(db).await?;
        let query = self
            .order_by(M::MAPPING.key())
            .limit(per_page)
            .offset((page - 1).saturating_mul(per_page));
        Ok(Page {
            items: query.all(db).await?,
            page,
            per_page,
            pages: total.div_ceil(per_page),
            total,
        })
    }
}

impl<M> fmt::Debug for Query<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.select.fmt(f)
    }
}
