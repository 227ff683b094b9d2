//! A single-page app with its API behind it: files from a folder, a proxy, and a call of our own.
//!
//! From a folder that has `public/index.html`: `cargo run --example site -- start`.

use std::process::ExitCode;

use reactor_server::client::Client;
use reactor_server::{Files, Proxy, Request, Result, Router, SetupError};

const API: &str = "http://127.0.0.1:9000";

fn main() -> Result<ExitCode, SetupError> {
    // Made once, so that a mistake stops the program here. Each worker gets a clone.
    let files = Files::new("public")?.fallback("index.html");
    let api = Proxy::new([API])?.strip_prefix("/api");
    Ok(reactor_control::run(move |_worker| {
        Router::new()
            .get("/api-status", api_status)
            .any("/api/*path", api.clone())
            .get("/*path", files.clone())
    }))
}

async fn api_status(_: Request) -> Result<String> {
    let response = Client::new().get(API).send().await?;
    Ok(format!("the API answers {}\n", response.status()))
}
