//! Conduit: the API of the RealWorld specification, under /api, on any of the three databases.
//!
//! ```sh
//! export CONDUIT_SECRET=$(openssl rand -hex 32)
//! cargo run --example conduit -- start    # and for demo data: -- seed run
//! ```

mod articles;
mod comments;
#[cfg(test)]
mod tests;
mod users;

use std::process::ExitCode;

use reactor_control::{Application, Secret};
use reactor_data::{WithDatabase, migrations, seeders};
use reactor_server::auth::{Algorithm, Guard, Jwt, JwtSigner};
use reactor_server::middleware::Cors;
use reactor_server::validate::{Errors, Rule, Validator};
use reactor_server::{
    Error, IntoResponse, Method, Request, Response, Result, Router, StatusCode, Worker,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Deserialize, schemars::JsonSchema)]
struct Settings {
    /// The key that signs tokens, of at least 32 bytes.
    secret: Secret,
}

fn main() -> ExitCode {
    application().run()
}

fn application() -> Application {
    Application::try_new(routes)
        .name("conduit")
        .settings::<Settings>()
        .database()
        .migrations(migrations!("conduit/migrations").at_start())
        .seeders(seeders!("conduit/seeders"))
}

fn routes(_: &Worker) -> Result<Router> {
    let settings = reactor_control::settings::<Settings>()?;
    let key = settings.secret.expose();
    let guard = || Jwt::new(Algorithm::Hs256, key).map(|jwt| Guard::jwt(jwt).scheme("Token"));
    let anyone = Router::new()
        .wrap(guard()?.optional())
        .get("/profiles/:username", users::profile)
        .get("/articles", |it| articles::list(it, false))
        .get("/articles/:slug", articles::show)
        .get("/articles/:slug/comments", comments::list);
    let members = Router::new()
        .wrap(guard()?)
        .get("/user", users::current)
        .put("/user", users::update)
        .post("/profiles/:username/follow", users::profile)
        .delete("/profiles/:username/follow", users::profile)
        .get("/articles/feed", |it| articles::list(it, true))
        .post("/articles", articles::create)
        .put("/articles/:slug", articles::update)
        .delete("/articles/:slug", articles::remove)
        .post("/articles/:slug/favorite", articles::show)
        .delete("/articles/:slug/favorite", articles::show)
        .post("/articles/:slug/comments", comments::create)
        .delete("/articles/:slug/comments/:id", comments::remove);
    let api = Router::new()
        .post("/users", users::register)
        .post("/users/login", users::login)
        .get("/tags", articles::tags)
        .merge(anyone)
        .merge(members);
    let cors = Cors::any_origin().methods([Method::GET, Method::POST, Method::PUT, Method::DELETE]);
    Ok(Router::new()
        .wrap(cors.headers(["Authorization", "Content-Type"]))
        .state(JwtSigner::new(Algorithm::Hs256, key)?)
        .nest("/api", api))
}

/// The id of the user who asks. No user has 0.
fn viewer(request: &Request) -> i64 {
    request
        .identity()
        .ok()
        .and_then(|it| it.id().parse().ok())
        .unwrap_or(0)
}

/// Every body of the API is an object under one name.
async fn body<T: DeserializeOwned>(request: &mut Request, name: &str) -> Result<T> {
    let inner = request
        .json::<Value>()
        .await?
        .get_mut(name)
        .map(Value::take);
    T::deserialize(inner.unwrap_or_default()).map_err(|why| invalid(name, why))
}

/// For any text of up to `most` characters. PostgreSQL cannot store a NUL.
fn text(most: usize) -> [Rule; 3] {
    [
        Rule::required(),
        Rule::max_length(most),
        Rule::regex(r"^[^\x00]*$"),
    ]
}

fn check(rules: Validator, value: &impl Serialize) -> Result<()> {
    match rules.errors_in(value)? {
        errors if errors.is_empty() => Ok(()),
        errors => Err(Error::from_response(errors.into_response())),
    }
}

fn invalid(field: &str, why: impl ToString) -> Error {
    let mut errors = Errors::new();
    errors.add(field, why.to_string());
    Error::from_response(errors.into_response())
}

fn must_own(request: &Request, author_id: i64) -> Result<()> {
    match viewer(request) == author_id {
        true => Ok(()),
        false => Err(Error::new(
            StatusCode::FORBIDDEN,
            "only its author may do that",
        )),
    }
}

fn reply(name: &str, value: Value) -> Result<Response> {
    Response::json(&json!({name: value}))
}

/// POST makes a row of a pivot table, and DELETE removes it.
async fn toggle(request: &Request, table: &str, column: &'static str, id: i64) -> Result<()> {
    use reactor_data::prelude::*;
    let (db, user) = (request.database().await?, viewer(request));
    if request.method() == Method::POST {
        insert(table)
            .set("user_id", user)
            .set(column, id)
            .or_ignore()
            .execute(&db)
            .await?;
    } else if request.method() == Method::DELETE {
        delete(table)
            .filter(col("user_id").eq(user))
            .filter(col(column).eq(id))
            .execute(&db)
            .await?;
    }
    Ok(())
}

fn time(at: reactor_data::jiff::Timestamp) -> String {
    format!("{at:.3}")
}
