//! Structs that stand for the rows of a table, and the relations between them.

mod field;
mod query;
mod related;
mod relation;

pub use self::field::Field;
pub use self::query::{Page, Query};
pub use self::related::{Related, Shape};
#[doc(hidden)]
pub use self::relation::Link;
pub use self::relation::Relation;
use crate::error::{Error, ErrorKind, Result};
use crate::{Database, Expr, FromRow, Insert, Value, col, delete, insert, update};

/// What the derive knows of a table.
#[doc(hidden)]
#[derive(Debug)]
pub struct Mapping {
    pub table: &'static str,
    pub columns: &'static [Mapped],
    pub key: usize,
    pub is_assigned: bool,
}

#[doc(hidden)]
#[derive(Debug)]
pub struct Mapped {
    pub name: &'static str,
    /// With the table's name.
    pub path: &'static str,
    pub is_inserted: bool,
    pub is_updated: bool,
}

impl Mapping {
    fn key(&self) -> Expr {
        col(self.columns[self.key].path)
    }
}

/// A struct that stands for a row of one table. It comes from `#[derive(Model)]`.
///
/// ```no_run
/// use reactor_data::prelude::*;
///
/// #[derive(Model)]
/// #[model(table = "users")]
/// struct User {
///     #[model(key)]
///     id: Option<i64>,
///     name: String,
/// }
///
/// # async fn example(db: Database) -> reactor_data::Result<()> {
/// let mut ada = User { id: None, name: "Ada".into() }.insert(&db).await?;
/// ada.name += " L.";
/// ada.update(&db).await?;
/// let all = User::select().filter(User::NAME.starts_with("A")).all(&db).await?;
/// # Ok(()) }
/// ```
#[expect(
    async_fn_in_trait,
    reason = "a handle stays on its worker, so no caller needs Send"
)]
pub trait Model: FromRow + 'static {
    /// The key's type, without any `Option`.
    type Key: Into<Value>;

    #[doc(hidden)]
    const MAPPING: Mapping;

    #[doc(hidden)]
    fn column_value(&self, index: usize) -> Value;

    /// Tells each relation of the others that came with it.
    #[doc(hidden)]
    fn introduce(models: &mut [Self]);

    /// Begins a query for all of them.
    fn select() -> Query<Self> {
        Query::new()
    }

    /// The one with this key. With none the error is `NotFound`, which `?` makes a 404.
    async fn find(key: impl Into<Self::Key>, db: &Database) -> Result<Self> {
        Self::select().key(key).one(db).await
    }

    /// Inserts it, and gives it as it is stored. A generated key is left out if it is `None` or 0.
    async fn insert(self, db: &Database) -> Result<Self> {
        stored(insertion(std::slice::from_ref(&self))?, db).await
    }

    /// Inserts all or none, in few statements, and gives their number.
    async fn insert_all(models: &[Self], db: &Database) -> Result<u64> {
        insertion(models)?.execute(db).await
    }

    /// Inserts it, or updates the row that has its key, and gives it as it is stored.
    async fn upsert(self, db: &Database) -> Result<Self> {
        match has_key(&self) {
            true => {
                self.upsert_on([Self::MAPPING.columns[Self::MAPPING.key].name], db)
                    .await
            }
            false => self.insert(db).await,
        }
    }

    /// As [`upsert`](Self::upsert), by the columns of another unique constraint.
    async fn upsert_on<const N: usize>(self, unique: [&str; N], db: &Database) -> Result<Self> {
        let columns = Self::MAPPING
            .columns
            .iter()
            .filter(|it| it.is_inserted && it.is_updated);
        stored(
            insertion(std::slice::from_ref(&self))?.or_update(unique, columns.map(|it| it.name)),
            db,
        )
        .await
    }

    /// Writes its columns to its row. If that is gone, the error is `NotFound`.
    async fn update(&self, db: &Database) -> Result<()> {
        let columns = Self::MAPPING
            .columns
            .iter()
            .enumerate()
            .filter(|it| it.1.is_updated);
        let query = columns.fold(update(Self::MAPPING.table), |query, (index, it)| {
            query.set(it.name, self.column_value(index))
        });
        found::<Self>(query.filter(own_row(self)?).execute(db).await?)
    }

    /// Deletes its row. If that is gone, the error is `NotFound`.
    async fn delete(&self, db: &Database) -> Result<()> {
        found::<Self>(
            delete(Self::MAPPING.table)
                .filter(own_row(self)?)
                .execute(db)
                .await?,
        )
    }
}

fn has_key<M: Model>(model: &M) -> bool {
    M::MAPPING.is_assigned
        || !matches!(
            model.column_value(M::MAPPING.key),
            Value::Null | Value::Int(0)
        )
}

fn own_row<M: Model>(model: &M) -> Result<Expr> {
    match model.column_value(M::MAPPING.key) {
        Value::Null => Err(Error::misuse(format_args!(
            "this row of {} has no key; insert it first",
            M::MAPPING.table
        ))),
        key => Ok(M::MAPPING.key().eq(key)),
    }
}

fn found<M: Model>(count: u64) -> Result<()> {
    match count {
        0 => Err(Error::new(
            ErrorKind::NotFound,
            format_args!("{} has no such row", M::MAPPING.table),
        )),
        _ => Ok(()),
    }
}

fn insertion<M: Model>(models: &[M]) -> Result<Insert> {
    let (
        Mapping {
            table,
            columns,
            key,
            ..
        },
        has_keys,
    ) = (M::MAPPING, models.iter().all(has_key));
    if !has_keys && models.iter().any(has_key) {
        return Err(Error::misuse(format_args!(
            "of the rows for {table}, all or none must have a key"
        )));
    }
    let chosen = Vec::from_iter((0..columns.len()).filter(|&it| {
        if it == key {
            has_keys
        } else {
            columns[it].is_inserted
        }
    }));
    let rows = models
        .iter()
        .map(|model| Vec::from_iter(chosen.iter().map(|&it| model.column_value(it))));
    Ok(insert(table)
        .columns(chosen.iter().map(|&it| columns[it].name))
        .rows(rows))
}

async fn stored<M: Model>(query: Insert, db: &Database) -> Result<M> {
    let mut model: M = query
        .returning(M::MAPPING.columns.iter().map(|it| col(it.name)))
        .one(db)
        .await?;
    M::introduce(std::slice::from_mut(&mut model));
    Ok(model)
}
