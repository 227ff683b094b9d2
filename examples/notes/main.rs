//! A small web application: a list of notes that anyone may add to, and an account page.
//!
//! ```sh
//! NOTES_PASSWORD=secret cargo run --example notes -- start
//! ```
//!
//! docs/notes-guide.md walks through it.

mod account;
mod notes;
#[cfg(test)]
mod tests;

use std::process::ExitCode;

use reactor_control::Application;
use reactor_data::{DatabaseStore, WithDatabase, migrations};
use reactor_server::middleware::{Compression, ETag, RequestId, SecurityHeaders};
use reactor_server::session::{RedisStore, Sessions};
use reactor_server::{Response, Router, StatusCode, Views};

fn main() -> ExitCode {
    let redis = std::env::var("NOTES_REDIS").ok();
    let redis = match redis.map(|url| RedisStore::new(&url)).transpose() {
        Ok(redis) => redis,
        Err(error) => {
            eprintln!(
                "NOTES_REDIS: {}",
                error.cause().map_or(String::new(), |it| it.to_string())
            );
            return ExitCode::FAILURE;
        }
    };
    application(std::env::var("NOTES_PASSWORD").ok(), redis).run()
}

fn application(password: Option<String>, redis: Option<RedisStore>) -> Application {
    // Made once, out here, so that every worker gets a handle to the same data.
    let account = account::Account::new(password);

    let routes = move |_: &_| {
        let sessions = redis
            .clone()
            .map_or_else(|| Sessions::new(DatabaseStore::default()), Sessions::new);
        Router::new()
            .wrap(RequestId::new())
            .wrap(SecurityHeaders::new())
            .wrap(Compression::new())
            .wrap(ETag::new())
            .views(views())
            .get("/", |_| async {
                Response::redirect(StatusCode::SEE_OTHER, "/notes")
            })
            .get("/style.css", |_| async {
                Response::text(include_str!("style.css")).with_header("Content-Type", "text/css")
            })
            .merge(notes::routes())
            .merge(account::routes(account.clone(), sessions))
    };
    Application::new(routes)
        .database()
        .migrations(migrations!("notes/migrations").at_start())
}

fn views() -> Views {
    Views::new()
        .template("layout.html", include_str!("views/layout.html"))
        .template("notes.html", include_str!("views/notes.html"))
        .template("login.html", include_str!("views/login.html"))
        .template("account.html", include_str!("views/account.html"))
}
