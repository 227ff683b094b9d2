//! An application whose handlers behave, and misbehave, in the ways that the core's tests need.

use std::cell::Cell;
use std::future::pending;
use std::process::ExitCode;
use std::time::Duration;

use futures_util::stream::{self, StreamExt};
use reactor_server::{
    Body, Error, Headers, Next, Request, Response, Result, Router, StatusCode, blocking, sleep,
    spawn,
};
use reactor_tests::allocations::{self, Counting};
use serde_json::json;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

static BLOCK: [u8; 65536] = [b'x'; 65536];

fn main() -> ExitCode {
    reactor_control::run(|worker| {
        let index = worker.index();
        let wrapped = Router::new().get("/users/:id([0-9]+)", user).wrap(stamp);
        Router::new()
            .merge(wrapped)
            .merge(Router::new().post("/roomy", count).max_body_size(0))
            .get("/allocations", allocations::report)
            .get("/worker", move |_| async move { index.to_string() })
            .get("/visits", visits)
            .get("/describe", describe)
            .get("/sleep/:ms", nap)
            .get("/block/:ms", block)
            .get("/offload/:ms", offload)
            .any("/never", |request| async move {
                (pending::<Response>().await, request).0
            })
            .get("/panic", |_| async { panic!("a secret") as Response })
            .get("/fail", |_| async {
                Err::<Response, _>(Error::internal("a secret"))
            })
            .get("/die", die)
            .get("/blocks/:count", blocks)
            .get("/whole/:len", whole)
            .get("/broken/:how", broken)
            .get("/trailers", trailers)
            .get("/hints", hints)
            .get("/status/:code", status)
            .get("/old", |_| async {
                Response::new(StatusCode::UPGRADE_REQUIRED).with_header("Upgrade", "h2c")
            })
            .get("/named/:name", |_| async { "named" })
            .get("/quiet", quiet)
            .get("/quiet-events", |request| async {
                Response::text(quiet(request).await)
                    .with_header("Content-Type", "text/event-stream")
            })
            .get("/misdeclared", misdeclared)
            .post("/unread/:len", whole)
            .post("/count", count)
            .post("/ignore", |_| async { "ignored" })
            .post("/mirror", |mut request: Request| async move {
                request.take_body()
            })
            .state(Cell::new(0u64))
    })
}

async fn stamp(request: Request, next: Next) -> Response {
    next.run(request).await.with_header("X-Stamp", "yes")
}

async fn user(request: Request) -> Result<Response> {
    Response::json(&request.param::<u32>("id")?)
}

async fn visits(request: Request) -> Result<String> {
    let visits = request.state::<Cell<u64>>()?;
    visits.update(|count| count + 1);
    Ok(visits.get().to_string())
}

async fn describe(request: Request) -> Result<Response> {
    Response::json(&json!({
        "target": request.target(),
        "authority": request.authority(),
        "scheme": request.scheme(),
        "headers": request.headers().len(),
        "subject": request.client_certificate().map(|certificate| certificate.subject()),
    }))
}

fn duration(request: &Request) -> Result<Duration> {
    request.param("ms").map(Duration::from_millis)
}

async fn nap(request: Request) -> Result<&'static str> {
    sleep(duration(&request)?).await;
    Ok("rested")
}

async fn block(request: Request) -> Result<&'static str> {
    std::thread::sleep(duration(&request)?);
    Ok("blocked")
}

/// Answers with the number of CPUs that the other thread may use.
async fn offload(request: Request) -> Result<String> {
    let duration = duration(&request)?;
    let cpus = blocking(move || {
        std::thread::sleep(duration);
        rustix::thread::sched_getaffinity(None).map(|cpus| cpus.count())
    });
    Ok(cpus.await??.to_string())
}

/// Kills the worker: a panic whose payload panics again gets past the barrier around tasks.
async fn die(_: Request) -> Response {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("the bomb went off");
        }
    }
    spawn(async { std::panic::panic_any(Bomb) });
    pending().await
}

async fn blocks(request: Request) -> Result<Body> {
    let blocks = stream::repeat_with(|| Ok::<_, Error>(&BLOCK[..]));
    Ok(Body::from_stream(blocks.take(request.param("count")?)))
}

async fn whole(request: Request) -> Result<Vec<u8>> {
    Ok(reactor_tests::noise(1, request.param("len")?))
}

async fn broken(request: Request) -> Result<Body> {
    let start = stream::iter([Ok("start")]);
    Ok(match &*request.param::<String>("how")? {
        "error" => Body::from_stream(start.chain(stream::iter([Err(Error::internal("oops"))]))),
        "panic" => Body::from_stream(start.chain(stream::repeat_with(|| panic!("oops")))),
        "short" => Body::from_stream(start).with_length(6),
        "long" => Body::from_stream(start).with_length(4),
        _ => Body::channel().1,
    })
}

async fn trailers(_: Request) -> Body {
    let (mut sender, body) = Body::channel();
    spawn(async move {
        sender.send("content").await?;
        let mut trailers = Headers::new();
        trailers.insert("Checksum", "7")?;
        sender.finish_with_trailers(trailers);
        Ok::<(), Error>(())
    });
    body
}

/// Sends one piece, and then only waits for the client to leave.
async fn quiet(_: Request) -> Body {
    let (mut sender, body) = Body::channel();
    spawn(async move {
        sender.send("first").await?;
        sender.closed().await;
        Ok::<(), Error>(())
    });
    body
}

async fn misdeclared(_: Request) -> Result<Body> {
    let file = std::fs::File::open(std::env::current_exe()?)?;
    Ok(Body::from_file(file, 0, 100).with_length(10))
}

async fn hints(request: Request) -> Result<&'static str> {
    let mut headers = Headers::new();
    headers.insert("Link", "</a.css>; rel=preload")?;
    request.send_early_hints(headers);
    Ok("page")
}

async fn status(request: Request) -> Result<Response> {
    let response = Response::text("content").with_status(request.param("code")?);
    let response = response.with_header("Content-Length", "99");
    Ok(response.with_header("Transfer-Encoding", "gzip"))
}

/// Answers with the body's length, and the value of a trailer.
async fn count(mut request: Request) -> Result<String> {
    let (mut body, mut total) = (request.take_body(), 0);
    while let Some(chunk) = body.chunk().await? {
        total += chunk.len();
    }
    let trailer = body
        .trailers()
        .and_then(|trailers| trailers.get("checksum"));
    Ok(format!("{total}{}", trailer.unwrap_or_default()))
}
