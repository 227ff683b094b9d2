//! The database tests of the TechEmpower Framework Benchmarks, on any of the three databases.
//!
//! It uses the tables `world(id, randomnumber)`, with the ids 1 to 10,000, and `fortune(id, message)`
//! as it finds them: `DATABASE_URL=postgres://… cargo run --release --example fortunes -- start`.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::process::ExitCode;

use reactor_control::Application;
use reactor_data::prelude::*;
use reactor_server::{Request, Response, Result, Router};
use serde::Serialize;

const WORLDS: i32 = 10_000;
const MAX_QUERIES: usize = 500;

#[derive(FromRow, Serialize)]
struct World {
    id: i32,
    #[row(name = "randomnumber")]
    #[serde(rename = "randomNumber")]
    random_number: i32,
}

fn main() -> ExitCode {
    let routes = |_: &_| {
        let router = Router::new().get("/db", one).get("/queries", several);
        router.get("/updates", updates).get("/fortunes", fortunes)
    };
    Application::new(routes).database().run()
}

fn random() -> i32 {
    fastrand::i32(1..=WORLDS)
}

fn world(id: i32, db: &Database) -> impl Future<Output = reactor_data::Result<World>> {
    sql("SELECT id, randomnumber FROM world WHERE id = ?")
        .bind(id)
        .one(db)
}

/// By the rules, whatever is not a number means 1.
fn count(request: &Request) -> usize {
    let query = request.query_fields().unwrap_or_default();
    query
        .get("queries")
        .and_then(|it| it.parse().ok())
        .unwrap_or(1)
        .clamp(1, MAX_QUERIES)
}

async fn one(request: Request) -> Result<Response> {
    Response::json(&world(random(), &request.database().await?).await?)
}

async fn several(request: Request) -> Result<Response> {
    let db = request.database().await?;
    let queries: Vec<_> = (0..count(&request)).map(|_| world(random(), &db)).collect();
    Response::json(&together(queries).await?)
}

async fn updates(request: Request) -> Result<Response> {
    let (db, count, mut ids) = (request.database().await?, count(&request), BTreeSet::new());
    while ids.len() < count {
        ids.insert(random());
    }
    let mut worlds = together(ids.iter().map(|id| world(*id, &db)).collect::<Vec<_>>()).await?;
    let (cases, list) = (" WHEN ? THEN ?".repeat(count), ", ?".repeat(count - 1));
    let mut update = sql(format!(
        "UPDATE world SET randomnumber = CASE id{cases} END WHERE id IN (?{list})"
    ));
    for world in &mut worlds {
        world.random_number = random();
        update = update.bind(world.id).bind(world.random_number);
    }
    let update = ids.iter().fold(update, |update, id| update.bind(id));
    // Two updates of many rows may lock them in different orders.
    while let Err(error) = update.clone().execute(&db).await {
        if error.kind() != reactor_data::ErrorKind::Conflict {
            return Err(error.into());
        }
    }
    Response::json(&worlds)
}

async fn fortunes(request: Request) -> Result<Response> {
    let db = request.database().await?;
    let mut fortunes: Vec<(i32, String)> = sql("SELECT id, message FROM fortune").all(&db).await?;
    fortunes.push((0, "Additional fortune added at request time.".into()));
    fortunes.sort_unstable_by(|a, b| a.1.cmp(&b.1));
    let mut page = String::with_capacity(2048);
    page += "<!DOCTYPE html><html><head><title>Fortunes</title></head><body><table>\
             <tr><th>id</th><th>message</th></tr>";
    for (id, message) in &fortunes {
        write!(page, "<tr><td>{id}</td><td>")?;
        escape(message, &mut page);
        page += "</td></tr>";
    }
    Ok(Response::html(page + "</table></body></html>"))
}

fn escape(text: &str, page: &mut String) {
    for character in text.chars() {
        match character {
            '<' => *page += "&lt;",
            '>' => *page += "&gt;",
            '&' => *page += "&amp;",
            '"' => *page += "&quot;",
            '\'' => *page += "&#39;",
            other => page.push(other),
        }
    }
}
