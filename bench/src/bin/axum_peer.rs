//! The routes of the fortunes example on single-threaded axum: `axum_peer PORT DRIVER URL`.
//!
//! DRIVER is `tokio-postgres`, for one pipelined connection with prepared statements, or `sqlx`, for
//! a pool of 16 on PostgreSQL or SQLite.

use std::collections::BTreeSet;
use std::fmt::Write;

use axum::extract::{Query, State};
use axum::response::Html;
use axum::routing::get;
use axum::serve::ListenerExt;
use axum::{Json, Router};
use futures_util::future::join_all;
use sqlx::pool::PoolOptions;
use sqlx::{PgPool, SqlitePool};
use tokio_postgres::{Client, NoTls, Statement};

const WORLD: &str = "SELECT id, randomnumber FROM world WHERE id = $1";
const FORTUNES: &str = "SELECT id, message FROM fortune";
const UPDATE: &str = "UPDATE world SET randomnumber = new.number \
    FROM unnest($1::int[], $2::int[]) AS new(id, number) WHERE world.id = new.id";

enum Driver {
    Pipelined(Client, [Statement; 3]),
    Postgres(PgPool),
    Sqlite(SqlitePool),
}

type Db = State<&'static Driver>;

#[derive(serde::Serialize)]
struct World {
    id: i32,
    #[serde(rename = "randomNumber")]
    number: i32,
}

#[derive(serde::Deserialize)]
struct Count {
    queries: usize,
}

fn random() -> i32 {
    fastrand::i32(1..=10_000)
}

async fn world(driver: &Driver, id: i32) -> World {
    let (id, number) = match driver {
        Driver::Pipelined(client, [world, ..]) => {
            let row = client.query_one(world, &[&id]).await.unwrap();
            (row.get(0), row.get(1))
        }
        Driver::Postgres(pool) => sqlx::query_as(WORLD)
            .bind(id)
            .fetch_one(pool)
            .await
            .unwrap(),
        Driver::Sqlite(pool) => sqlx::query_as(WORLD)
            .bind(id)
            .fetch_one(pool)
            .await
            .unwrap(),
    };
    World { id, number }
}

async fn one(State(driver): Db) -> Json<World> {
    Json(world(driver, random()).await)
}

async fn several(State(driver): Db, Query(count): Query<Count>) -> Json<Vec<World>> {
    Json(join_all((0..count.queries.clamp(1, 500)).map(|_| world(driver, random()))).await)
}

async fn updates(State(driver): Db, Query(count): Query<Count>) -> Json<Vec<World>> {
    let Driver::Pipelined(client, [.., update]) = driver else {
        panic!("updates are compared with tokio-postgres only");
    };
    let mut ids = BTreeSet::new();
    while ids.len() < count.queries.clamp(1, 500) {
        ids.insert(random());
    }
    let mut worlds = join_all(ids.into_iter().map(|id| world(driver, id))).await;
    worlds.iter_mut().for_each(|world| world.number = random());
    let (ids, numbers): (Vec<_>, Vec<_>) = worlds.iter().map(|it| (it.id, it.number)).unzip();
    client.execute(update, &[&ids, &numbers]).await.unwrap();
    Json(worlds)
}

async fn fortunes(State(driver): Db) -> Html<String> {
    let mut rows: Vec<(i32, String)> = match driver {
        Driver::Pipelined(client, [_, fortunes, _]) => {
            let rows = client.query(fortunes, &[]).await.unwrap();
            rows.iter().map(|row| (row.get(0), row.get(1))).collect()
        }
        Driver::Postgres(pool) => sqlx::query_as(FORTUNES).fetch_all(pool).await.unwrap(),
        Driver::Sqlite(pool) => sqlx::query_as(FORTUNES).fetch_all(pool).await.unwrap(),
    };
    rows.push((0, "Additional fortune added at request time.".into()));
    rows.sort_unstable_by(|a, b| a.1.cmp(&b.1));
    let mut page = String::with_capacity(2048);
    page += "<!DOCTYPE html><html><head><title>Fortunes</title></head><body><table>\
             <tr><th>id</th><th>message</th></tr>";
    for (id, message) in &rows {
        _ = write!(page, "<tr><td>{id}</td><td>");
        html_escape::encode_quoted_attribute_to_string(message, &mut page);
        page += "</td></tr>";
    }
    Html(page + "</table></body></html>")
}

async fn connect(driver: &str, url: &str) -> Driver {
    fn pool<D: sqlx::Database>() -> PoolOptions<D> {
        PoolOptions::new()
            .max_connections(16)
            .test_before_acquire(false)
    }
    if url.starts_with("sqlite") {
        return Driver::Sqlite(pool().connect(url).await.unwrap());
    } else if driver == "sqlx" {
        return Driver::Postgres(pool().connect(url).await.unwrap());
    }
    let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
    tokio::spawn(connection);
    let prepared = join_all([WORLD, FORTUNES, UPDATE].map(|text| client.prepare(text))).await;
    let prepared: Vec<_> = prepared.into_iter().map(Result::unwrap).collect();
    Driver::Pipelined(client, prepared.try_into().unwrap())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::io::Result<()> {
    let [_, port, driver, url] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err(std::io::Error::other("usage: axum_peer PORT DRIVER URL"));
    };
    let router = Router::new()
        .route("/db", get(one))
        .route("/queries", get(several))
        .route("/updates", get(updates))
        .route("/fortunes", get(fortunes))
        .with_state(&*Box::leak(Box::new(connect(driver, url).await)));
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    axum::serve(
        listener.tap_io(|socket| _ = socket.set_nodelay(true)),
        router,
    )
    .await
}
