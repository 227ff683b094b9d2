//! An axum router beside ours, and tower-http's `TraceLayer` around both, by the feature `tower`.
//!
//! `cargo run --example with_axum -- start`, then `curl localhost:8080/old/users/7`.

use std::process::ExitCode;

use axum::extract::Path;
use axum::routing::{get, post};
use reactor_server::{Request, Result, Router, tower};
use tower_http::trace::{DefaultMakeSpan, DefaultOnResponse, TraceLayer};
use tracing::Level;

async fn show_user(request: Request) -> Result<String> {
    Ok(format!("user {}\n", request.param::<u32>("id")?))
}

fn main() -> ExitCode {
    let old = axum::Router::new()
        .route(
            "/old/users/{id}",
            get(async |Path(id): Path<u32>| format!("old user {id}\n")),
        )
        .route(
            "/old/count",
            post(async |body: String| body.len().to_string()),
        );
    reactor_control::run(move |_worker| {
        let trace = TraceLayer::new_for_http()
            .make_span_with(DefaultMakeSpan::new().level(Level::INFO))
            .on_response(DefaultOnResponse::new().level(Level::INFO));
        Router::new()
            .get("/users/:id", show_user)
            .any("/old/*rest", tower::service(old.clone()))
            .wrap(tower::layer(trace))
    })
}
