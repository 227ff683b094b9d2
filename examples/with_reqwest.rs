//! reqwest in a handler, by the feature `tokio`. It fetches this server's own /health.
//!
//! `cargo run --example with_reqwest -- start`, then `curl localhost:8080/report`.

use std::process::ExitCode;
use std::time::Duration;

use reactor_control::{Application, addresses};
use reactor_server::{Request, Result, Router};

async fn report(request: Request) -> Result<String> {
    let client = request.state::<reqwest::Client>()?;
    let response = client
        .get(format!("http://{}/health", addresses()[0]))
        .send()
        .await?;
    Ok(format!("{}: {}", response.status(), response.text().await?))
}

fn main() -> ExitCode {
    Application::try_new(|_worker| {
        let client = reqwest::Client::builder()
            .no_proxy()
            .timeout(Duration::from_secs(30));
        Ok(Router::new().state(client.build()?).get("/report", report))
    })
    .run()
}
