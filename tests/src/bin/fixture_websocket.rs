//! The application behind the tests of WebSockets, topics and server-sent events.

use std::future::pending;
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::stream;
use reactor_server::sse::{Event, EventStream};
use reactor_server::topic::Topics;
use reactor_server::websocket::{CloseCode, Compression, Message, Upgrade, WebSocket};
use reactor_server::{
    Error, Handler, Next, Request, Response, Result, Router, StatusCode, Worker, sleep, spawn,
    timeout,
};
use reactor_tests::allocations::{self, Counting};

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// How the last socket of `/witness` closed.
static WITNESSED: Mutex<String> = Mutex::new(String::new());
/// The messages that `/flood` has been able to send.
static FLOODED: AtomicU64 = AtomicU64::new(0);

fn main() -> ExitCode {
    let rooms = Topics::new();
    reactor_control::run(move |worker| routes().state(rooms.clone()).state(worker.clone()))
}

fn routes() -> Router {
    let deflate = Compression::new();
    let compressed = |compression| Upgrade::new().compression(compression);
    let choosy = Upgrade::new().protocols(["v2", "v1"]);
    let choosy = choosy.allow_origin("https://app.example");
    let brief = Upgrade::new().keep_alive(Duration::from_secs(3));
    let takeover = compressed(deflate.context_takeover(true).min_size(1));
    Router::new()
        .websocket("/echo", echo)
        .get("/deflate", compressed(deflate).handler(echo))
        .get("/takeover", takeover.handler(echo))
        .get("/small", Upgrade::new().max_message_size(10).handler(echo))
        .get("/open", Upgrade::new().allow_any_origin().handler(echo))
        .get(
            "/typo",
            Upgrade::new().allow_origin("a.example").handler(echo),
        )
        .get("/choosy", choosy.handler(name_protocol))
        .get("/guarded", Upgrade::new().handler(echo).with(guard))
        .get("/brief", brief.clone().handler(echo))
        .get("/brief-deaf", brief.handler(deaf))
        .get("/pingless", Upgrade::new().keep_alive(None).handler(echo))
        .websocket("/deaf", deaf)
        .websocket("/impatient", impatient)
        .websocket("/split", split)
        .websocket("/flood", flood)
        .get("/flooded", |_| async { FLOODED.load(Relaxed).to_string() })
        .websocket("/end/:how", end)
        .websocket("/witness", witness)
        .get("/witnessed", |_| async {
            WITNESSED.lock().unwrap().clone()
        })
        .get("/room/:name", compressed(deflate).handler(room))
        .websocket("/many", many)
        .get("/events/:name", events)
        .get("/countdown", countdown)
        .post("/publish/:name", publish)
        .get("/rooms", count_rooms)
        .get("/allocations", allocations::report)
}

async fn echo(_: Request, mut socket: WebSocket) -> Result<()> {
    while let Some(message) = socket.recv().await {
        socket.send(message).await?;
    }
    Ok(())
}

async fn name_protocol(_: Request, mut socket: WebSocket) -> Result<()> {
    let name = socket.protocol().unwrap_or("none").to_owned();
    Ok(socket.send(name).await?)
}

async fn guard(request: Request, next: Next) -> Response {
    match request.header("x-pass") {
        Some("yes") => next.run(request).await.with_header("X-Guard", "passed"),
        Some("late") => next.run(request).await.with_status(StatusCode::FORBIDDEN),
        _ => Response::new(StatusCode::UNAUTHORIZED),
    }
}

/// Holds the socket, and never touches it.
async fn deaf(_: Request, _socket: WebSocket) -> Result<()> {
    pending().await
}

/// An echo that cancels its receiving all the time.
async fn impatient(_: Request, mut socket: WebSocket) -> Result<()> {
    loop {
        match timeout(Duration::from_millis(1), socket.recv()).await {
            Ok(Some(message)) => socket.send(message).await?,
            Ok(None) => return Ok(()),
            Err(_) => {}
        }
    }
}

/// An echo with each half in a task of its own, and a handler that has returned.
async fn split(_: Request, socket: WebSocket) -> Result<()> {
    let (mut sender, mut receiver) = socket.split();
    let (queue, mut queued) = tokio::sync::mpsc::channel(1);
    spawn(async move {
        while let Some(message) = receiver.recv().await
            && queue.send(message).await.is_ok()
        {}
    });
    spawn(async move {
        while let Some(message) = queued.recv().await
            && sender.send(message).await.is_ok()
        {}
    });
    Ok(())
}

async fn flood(_: Request, socket: WebSocket) -> Result<()> {
    let (mut sender, _) = socket.split();
    loop {
        sender.send(Message::binary([0; 10_000])).await?;
        FLOODED.fetch_add(1, Relaxed);
    }
}

async fn end(request: Request, mut socket: WebSocket) -> Result<()> {
    socket.send("first").await?;
    match request.raw_param("how").unwrap_or_default() {
        "close" => socket.close(CloseCode::new(4001).unwrap(), &"é".repeat(100)),
        "refuse" => return Err(Error::new(StatusCode::FORBIDDEN, "not you")),
        "fail" => return Err(Error::internal("a secret cause")),
        "panic" => panic!("a secret panic"),
        _ => {}
    }
    Ok(())
}

async fn witness(_: Request, mut socket: WebSocket) -> Result<()> {
    let closed = socket.closed().await;
    let refusal = socket.send("too late").await;
    assert_eq!(refusal.as_ref(), Err(&closed));
    // Tidying up may take a while.
    sleep(Duration::from_millis(20)).await;
    *WITNESSED.lock().unwrap() = format!("{} {}", closed.code(), closed.is_by_client());
    Ok(())
}

/// Greets with the worker's number once it has subscribed.
async fn room(request: Request, mut socket: WebSocket) -> Result<()> {
    let name: String = request.param("name")?;
    let room = request.state::<Topics>()?.topic(&name)?;
    socket.subscribe(&room)?;
    let worker = request.state::<Worker>()?.index();
    socket.send(worker.to_string()).await?;
    while let Some(message) = socket.recv().await {
        room.publish(message);
    }
    Ok(())
}

/// Takes `+name` and `-name`, and repeats each once it is done.
async fn many(request: Request, mut socket: WebSocket) -> Result<()> {
    let rooms = request.state::<Topics>()?;
    while let Some(message) = socket.recv().await {
        match message.as_text().and_then(|text| text.split_at_checked(1)) {
            Some(("+", name)) => socket.subscribe(&rooms.topic(name)?)?,
            Some(("-", name)) => socket.unsubscribe(&rooms.topic(name)?),
            _ => {}
        }
        socket.send(message).await?;
    }
    Ok(())
}

async fn events(request: Request) -> Result<EventStream> {
    let name: String = request.param("name")?;
    let room = request.state::<Topics>()?.topic(&name)?;
    let events = EventStream::new().keep_alive(Duration::from_millis(100));
    Ok(events.event(Event::new("hello")).subscribe(&room))
}

async fn countdown(_: Request) -> EventStream {
    EventStream::new().stream(stream::iter(["2", "1"].map(Event::new)))
}

/// Publishes the body as an event, from a thread that is not a worker.
async fn publish(mut request: Request) -> Result<StatusCode> {
    let (name, rooms) = (request.param::<String>("name")?, request.state::<Topics>()?);
    let text = String::from_utf8(request.bytes().await?.into())?;
    let (rooms, event) = (Topics::clone(&rooms), Event::new(text).name("news").id("7"));
    reactor_server::blocking(move || rooms.publish(&name, event)).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn count_rooms(request: Request) -> Result<String> {
    Ok(request.state::<Topics>()?.len().to_string())
}
