//! A thousand rows and their relation, loaded by models and by hand. `make bench` compares the two.
//!
//! It uses the tables of the fortunes example as it finds them.

use std::collections::HashMap;

use reactor_control::Application;
use reactor_data::prelude::*;
use reactor_server::{Request, Result, Router};

#[derive(Model)]
#[model(table = "world")]
struct World {
    #[model(key)]
    id: i32,
    randomnumber: i32,
    #[model(belongs_to = "randomnumber")]
    partner: Related<Partner>,
}

#[derive(Model)]
#[model(table = "world")]
struct Partner {
    #[model(key)]
    id: i32,
    randomnumber: i32,
}

async fn by_models(request: Request) -> Result<String> {
    let worlds = World::select()
        .order_by(World::ID)
        .limit(1000)
        .load(World::PARTNER);
    let mut sum = 0;
    for world in worlds.all(&request.database().await?).await? {
        sum += world.partner.get()?.randomnumber;
    }
    Ok(sum.to_string())
}

async fn by_hand(request: Request) -> Result<String> {
    let db = request.database().await?;
    let worlds: Vec<(i32, i32)> = sql("SELECT id, randomnumber FROM world ORDER BY id LIMIT 1000")
        .all(&db)
        .await?;
    let keys = Vec::from_iter(worlds.iter().map(|it| it.1));
    // An array is PostgreSQL's way.
    let partners = sql("SELECT id, randomnumber FROM world WHERE id = ANY(?)").bind(keys);
    let partners = HashMap::<i32, i32>::from_iter(partners.all(&db).await?);
    Ok(worlds
        .iter()
        .filter_map(|it| partners.get(&it.1))
        .sum::<i32>()
        .to_string())
}

fn main() -> std::process::ExitCode {
    Application::new(|_| {
        Router::new()
            .get("/models", by_models)
            .get("/by-hand", by_hand)
    })
    .database()
    .run()
}
