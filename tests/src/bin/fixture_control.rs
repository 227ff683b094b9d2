//! An application that the control plane's tests steer through files in `$FIXTURE_DIR`.
//!
//! At each stage it appends "STAGE PID" to `stages`, panics if `panic-STAGE` exists, and waits for
//! as long as `hold-STAGE` does.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use reactor_control::Application;
use reactor_server::session::Sessions;
use reactor_server::{Handler, Request, Response, Result, Router};

const POLL: Duration = Duration::from_millis(5);

fn main() -> ExitCode {
    if exists("early-thread") {
        std::thread::spawn(|| std::thread::sleep(Duration::MAX));
    }
    Application::new(|_| {
        pass("routes");
        Router::new()
            .get("/pid", pid)
            .get("/slow", slow)
            .get("/block", block)
            .get("/die", die)
            .get("/visit", visit.with(Sessions::default()))
    })
    .on_started(|| pass("started"))
    .on_stopped(|| pass("stopped"))
    .run()
}

async fn pid(_: Request) -> Response {
    Response::text(std::process::id().to_string())
}

async fn visit(request: Request) -> Result<Response> {
    request.session().await?.insert("seen", true)?;
    Ok(pid(request).await)
}

/// Waits without holding up its worker.
async fn slow(request: Request) -> Response {
    arrive("slow");
    while exists("hold-slow") {
        reactor_server::sleep(POLL).await;
    }
    pid(request).await
}

async fn block(request: Request) -> Response {
    pass("block");
    pid(request).await
}

/// A handler's panic is only a 500. One whose payload panics each time it is dropped takes the worker down.
async fn die(_: Request) -> Response {
    struct Payload;
    impl Drop for Payload {
        fn drop(&mut self) {
            std::panic::panic_any(Payload)
        }
    }
    std::panic::panic_any(Payload)
}

fn pass(stage: &str) {
    arrive(stage);
    while exists(&format!("hold-{stage}")) {
        std::thread::sleep(POLL);
    }
}

fn arrive(stage: &str) {
    if let Ok(mut stages) = File::options().append(true).open(path("stages")) {
        let line = format!("{stage} {}\n", std::process::id());
        stages
            .write_all(line.as_bytes())
            .expect("the stage is recorded");
    }
    assert!(
        !exists(&format!("panic-{stage}")),
        "told to panic at {stage}"
    );
}

fn exists(name: &str) -> bool {
    path(name).exists()
}

fn path(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("FIXTURE_DIR").unwrap_or_default()).join(name)
}
