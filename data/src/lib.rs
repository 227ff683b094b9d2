//! SQLite, PostgreSQL and MySQL for `reactor_server` applications.
//!
//! ```no_run
//! use reactor_control::Application;
//! use reactor_data::prelude::*;
//! use reactor_server::{Request, Response, Result, Router};
//!
//! #[derive(FromRow, serde::Serialize)]
//! struct User {
//!     id: i64,
//!     name: String,
//! }
//!
//! async fn show(request: Request) -> Result<Response> {
//!     let (db, id) = (request.database().await?, request.param::<i64>("id")?);
//!     let user: User = select("users").filter(col("id").eq(id)).one(&db).await?;
//!     Response::json(&user)
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     Application::new(|_| Router::new().get("/users/:id", show)).database().run()
//! }
//! ```
//!
//! With no settings the database is an SQLite file. `DATABASE_URL` names another.

// From the ground up: each module imports only from those above it in this list.
mod error;
mod lexer;
mod row;
mod script;
mod settings;
mod value;

mod driver;

mod pool;

mod database;

mod query;

pub mod model;
pub mod schema;

mod migrate;

mod application;
mod group;

pub use reactor_macros::{FromRow, Model, SqlType, migrations, seeders};
pub use rust_decimal::Decimal;
pub use uuid::Uuid;
pub use {jiff, serde_json};

pub use crate::application::{DatabaseStore, HasDatabase, WithDatabase};
pub use crate::database::{Database, Isolation, Rows, Transaction};
pub use crate::error::{Error, ErrorKind, Result};
pub use crate::group::{Group, together};
pub use crate::migrate::{Fake, MigrationState, MigrationStatus, Migrations, Seeders};
pub use crate::model::{Model, Related};
pub use crate::pool::Pool;
pub use crate::query::{
    Delete, Expr, Insert, IntoColumn, IntoRow, Select, Sql, Table, Update, col, count_all, delete,
    exists, insert, select, sql, table, update, value,
};
pub use crate::row::{FromRow, Row};
pub use crate::settings::{Dialect, Settings};
pub use crate::value::{FromValue, Json, Value};

/// What most handlers need.
pub mod prelude {
    pub use crate::{
        Database, FromRow, HasDatabase, Model, Related, SqlType, WithDatabase, col, count_all,
        delete, insert, select, sql, together, update,
    };
}
