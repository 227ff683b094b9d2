//! Queries: written as SQL, or built.

/// The ways to run a query that has `async fn run(self, db, wants_rows) -> Result<Batch>`.
macro_rules! results {
    () => {
        /// Runs it, and gives all the rows.
        pub async fn all<T: crate::FromRow>(self, db: &Database) -> Result<Vec<T>> {
            self.run(db, true)
                .await?
                .rows
                .into_iter()
                .map(T::from_row)
                .collect()
        }

        /// Runs it, and gives the first row. With none the error is `NotFound`, which `?` makes a 404.
        pub async fn one<T: crate::FromRow>(self, db: &Database) -> Result<T> {
            let missing =
                || crate::Error::new(crate::ErrorKind::NotFound, "the query found no row");
            self.optional(db).await?.ok_or_else(missing)
        }

        /// Runs it, and gives the first row if there is one.
        pub async fn optional<T: crate::FromRow>(self, db: &Database) -> Result<Option<T>> {
            self.run(db, true)
                .await?
                .rows
                .into_iter()
                .next()
                .map(T::from_row)
                .transpose()
        }
    };
}

mod change;
mod expr;
mod insert;
mod raw;
mod returning;
mod select;
mod table;
mod writer;

pub use self::change::{Delete, Update, delete, update};
pub use self::expr::{Expr, IntoColumn, col, count_all, exists, value};
pub use self::insert::{Insert, IntoRow, insert};
pub use self::raw::{Sql, sql};
pub use self::select::{Select, select};
pub use self::table::{Table, table};
