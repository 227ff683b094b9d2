//! Handlers for the HTTP/2 tests.

use std::future::pending;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use reactor_server::{
    Body, Error, Headers, Request, Response, Result, Router, StatusCode, sleep, spawn,
};
use reactor_tests::allocations::{self, Counting};

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Handlers that are waiting in /hang.
static HANGING: AtomicU64 = AtomicU64::new(0);
/// What the task behind /later has read.
static READ_LATER: AtomicU64 = AtomicU64::new(0);

fn main() -> ExitCode {
    reactor_control::run(|_worker| {
        let unlimited = Router::new()
            .post("/mirror", mirror)
            .post("/later", later)
            .max_body_size(0);
        Router::new()
            .any("/", echo)
            .get("/hello", |_| async { "hello" })
            .any("/inspect", inspect)
            .post("/count", count)
            .post("/collect", |mut request: Request| async move {
                Ok(request.bytes().await?.len().to_string())
            })
            .any("/hang", hang)
            .get("/hanging", |_| async { HANGING.load(SeqCst).to_string() })
            .get("/read-later", |_| async {
                READ_LATER.load(SeqCst).to_string()
            })
            .get("/sleep/:ms", nap)
            .get("/whole/:len", whole)
            .get("/stream/:len", stream)
            .get("/file/:name([a-z]+)", file)
            .get("/hints", hints)
            .get("/broken", broken)
            .get("/panic", panics)
            .get("/close", |_| async {
                Response::text("bye").with_header("Connection", "close")
            })
            .get("/allocations", allocations::report)
            .merge(unlimited)
    })
}

/// Never answers with nothing: conformance suites send empty requests to watch flow control.
async fn echo(mut request: Request) -> Result<Response> {
    let body = request.bytes().await?;
    Ok(if body.is_empty() {
        Response::text("no body")
    } else {
        Response::text(body)
    })
}

async fn mirror(mut request: Request) -> Response {
    Response::new(StatusCode::OK).with_body(request.take_body())
}

async fn inspect(request: Request) -> Result<Response> {
    Response::json(&serde_json::json!({
        "line": format!("{} {} {:?}", request.method(), request.target(), request.version()),
        "scheme": request.scheme(),
        "host": request.host(),
        "cookie": request.header("Cookie"),
        "fields": request.headers().len(),
    }))
}

/// Holds the request without reading it, and never answers.
async fn hang(_request: Request) -> Response {
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            HANGING.fetch_sub(1, SeqCst);
        }
    }
    HANGING.fetch_add(1, SeqCst);
    let _leave = Leave;
    pending().await
}

/// Answers first, and reads the body afterwards.
async fn later(mut request: Request) -> Response {
    let mut body = request.take_body();
    spawn(async move {
        while let Ok(Some(chunk)) = body.chunk().await {
            READ_LATER.fetch_add(chunk.len() as u64, SeqCst);
        }
    });
    Response::new(StatusCode::ACCEPTED)
}

async fn nap(request: Request) -> Result<&'static str> {
    sleep(Duration::from_millis(request.param("ms")?)).await;
    Ok("rested")
}

async fn whole(request: Request) -> Result<Response> {
    Ok(Response::text(reactor_tests::noise(
        1,
        request.param("len")?,
    )))
}

async fn stream(request: Request) -> Result<Response> {
    let mut left: usize = request.param("len")?;
    let (mut sender, body) = Body::channel();
    spawn(async move {
        let piece = [b's'; 20_000];
        while left > 0 {
            let len = left.min(piece.len());
            sender.send(&piece[..len]).await?;
            left -= len;
        }
        sender.finish();
        Ok::<(), Error>(())
    });
    Ok(Response::text(body))
}

async fn file(request: Request) -> Result<Response> {
    let file = std::fs::File::open(request.param::<String>("name")?)?;
    let len = file.metadata()?.len();
    Ok(Response::text(Body::from_file(file, 0, len)))
}

async fn hints(request: Request) -> Result<&'static str> {
    let mut headers = Headers::new();
    headers.append("Link", "</a.css>; rel=preload")?;
    request.send_early_hints(headers);
    if request.query_string() == Some("hang") {
        pending::<()>().await;
    }
    Ok("page")
}

async fn broken(_: Request) -> Result<Response> {
    let (mut sender, body) = Body::channel();
    sender.send("a start").await?;
    Ok(Response::text(body))
}

async fn panics(_: Request) -> Response {
    panic!("on purpose")
}

async fn count(mut request: Request) -> Result<String> {
    let (mut body, mut total) = (request.take_body(), 0);
    while let Some(chunk) = body.chunk().await? {
        total += chunk.len();
    }
    Ok(total.to_string())
}
