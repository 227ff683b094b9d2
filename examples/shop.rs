//! A JSON API behind a request id, CORS and a token, and a feed that every socket hears.
//!
//! `SHOP_SECRET=… cargo run --example shop -- start`, with the 32 bytes or more that sign its tokens.

use std::process::ExitCode;

use reactor_server::auth::{Algorithm, Guard, Jwt};
use reactor_server::middleware::{Cors, RequestId};
use reactor_server::topic::Topic;
use reactor_server::websocket::WebSocket;
use reactor_server::{Request, Response, Result, Router};
use serde::{Deserialize, Serialize};

#[derive(Deserialize, Serialize)]
struct Order {
    #[serde(skip_deserializing)]
    customer: String,
    #[serde(skip_deserializing)]
    total: u64,
    lines: Vec<Line>,
}

#[derive(Deserialize, Serialize)]
struct Line {
    product: u64,
    title: String,
    count: u16,
    cents: u32,
}

fn main() -> Result<ExitCode> {
    let secret = std::env::var("SHOP_SECRET").unwrap_or_default();
    let (jwt, feed) = (Jwt::new(Algorithm::Hs256, secret.as_bytes())?, Topic::new());
    Ok(reactor_control::run(move |_| {
        let api = Router::new()
            .wrap(RequestId::new())
            .wrap(Cors::new(["https://shop.example.com"]))
            .wrap(Guard::jwt(jwt.clone()))
            .post("/quotes", price);
        Router::new()
            .state(feed.clone())
            .websocket("/feed", relay)
            .merge(api)
    }))
}

async fn price(mut request: Request) -> Result<Response> {
    let mut order: Order = request.json().await?;
    order.customer = request.identity()?.id().into();
    order.total = order
        .lines
        .iter()
        .map(|it| u64::from(it.count) * u64::from(it.cents))
        .sum();
    Response::json(&order)
}

async fn relay(request: Request, mut socket: WebSocket) -> Result<()> {
    let feed = request.state::<Topic>()?;
    socket.subscribe(&feed)?;
    while let Some(message) = socket.recv().await {
        feed.publish(message);
    }
    Ok(())
}
