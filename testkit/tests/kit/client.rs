//! The client, over every transport.

use std::cell::Cell;
use std::time::Duration;

use reactor_server::sse::{Event, EventStream};
use reactor_server::websocket::Upgrade;
use reactor_server::{
    Body, Job, Next, Request, Response, Result, Router, StatusCode, blocking, spawn,
};
use reactor_test::client::Message;
use reactor_test::prelude::*;

reactor_test::group!(over(in_process, http1, http2, tls, http2_tls), timeout = 60);

async fn describe(mut request: Request) -> Result<Response> {
    let body = request.bytes().await?;
    Response::json(&json!({
        "method": request.method().as_str(),
        "target": request.target(),
        "host": request.host(),
        "client": request.client_ip(),
        "cookie": request.header("cookie"),
        "type": request.header("content-type"),
        "token": request.header("x-token"),
        "body": String::from_utf8_lossy(&body),
    }))
}

fn echo() -> TestApp {
    let redirect = |status, to| move |_| async move { Response::redirect(status, to) };
    TestApp::new(
        Router::new()
            .any("/*all", describe)
            .post("/a/login", |_| async {
                Response::redirect(StatusCode::SEE_OTHER, "home")
                    .with_header("Set-Cookie", "id=7; Path=/")
            })
            .post(
                "/kept",
                redirect(StatusCode::TEMPORARY_REDIRECT, "http://localhost/there"),
            )
            .get(
                "/away",
                redirect(StatusCode::FOUND, "https://other.example/"),
            )
            .get("/loop", redirect(StatusCode::FOUND, "/loop")),
    )
}

#[reactor_test::test]
async fn a_request_arrives_as_it_was_made() {
    let app = echo().with_header("X-Token", "usual");
    expect(app.put("/é x").query("q", "a&b").json(json!([1])).await).json().to_have_shape(json!({
        "method": "PUT", "target": "/%C3%A9%20x?q=a%26b", "host": "localhost", "client": "127.0.0.1",
        "type": "application/json", "token": "usual", "body": "[1]",
    }));
    let form = app
        .post("/")
        .form([("a", "1 2")])
        .field("b", 3)
        .header("x-token", "own")
        .header("Host", "a.test");
    expect(form.await)
        .json()
        .to_have_shape(json!({"body": "a=1+2&b=3", "token": "own", "host": "a.test"}));
    for address in ["203.0.113.9", "2001:db8::1"] {
        expect(app.with_address(address).get("/").await)
            .json()
            .at("/client")
            .to_be(address);
    }
    expect(app.head("/").await)
        .to_succeed()
        .text()
        .to_be_empty();
}

#[reactor_test::test]
async fn redirects_and_cookies_are_as_in_a_browser() {
    let app = echo();
    let home = app.post("/a/login").body("secret").follow_redirects().await;
    expect(home)
        .json()
        .to_have_shape(json!({"method": "GET", "target": "/a/home", "cookie": "id=7", "body": ""}));
    expect(app.cookie("id")).to_be_some().to_be("7");
    expect(app.stranger().get("/").await)
        .json()
        .at("/cookie")
        .to_be(json!(null));
    expect(app.post("/kept").body("b").follow_redirects().await)
        .json()
        .to_have_shape(json!({"target": "/there", "body": "b"}));
    expect(app.get("/away").follow_redirects().await).to_redirect_to("https://other.example/");
    expect(app.get("/loop").follow_redirects().try_send().await)
        .to_be_err()
        .message()
        .to_contain("20 times");
}

#[reactor_test::test]
async fn an_upload_passes_middleware_state_and_limits() {
    async fn receive(mut request: Request) -> Result<String> {
        let (form, count) = (request.form_data().await?, request.state::<Cell<u32>>()?);
        let file = form.file("doc").unwrap();
        Ok(format!(
            "{} {} {}",
            count.replace(0),
            file.file_name(),
            file.bytes().await?.len()
        ))
    }
    let mark = async |request, next: Next| next.run(request).await.with_header("X-Seen", "yes");
    let routes = Router::new()
        .wrap(mark)
        .state(Cell::new(1u32))
        .post("/", receive);
    let app = TestApp::setup()
        .routes(routes)
        .state(Cell::new(2u32))
        .config(json!({"max_body_size": 3_000_000}))
        .await;
    let upload = |size| {
        app.post("/")
            .field("a", 1)
            .file("doc", "ü.txt", "text/plain", vec![b'x'; size])
    };
    expect(upload(2_000_000).await)
        .to_have_header("x-seen", "yes")
        .text()
        .to_be("2 ü.txt 2000000");
    expect(upload(3_000_001).await).to_have_status(413);
}

#[reactor_test::test]
async fn a_websocket_talks_and_closes() {
    let upgrade = Upgrade::new().handler(async |_, mut socket| {
        socket.send("hello").await?;
        while let Some(message) = socket.recv().await {
            socket.send(message).await?;
        }
        Ok(())
    });
    let app = TestApp::new(Router::new().get("/ws", upgrade));
    let mut socket = app.get("/ws").websocket().await;
    socket.send_bytes(vec![7; 100_000]).await;
    expect(socket.recv().await).to_be("hello");
    expect(socket.recv().await).to_be(Message::Binary(vec![7; 100_000]));
    socket.close(1000, "").await;
    expect(socket.recv().await).to_be(Message::Close(1000, String::new()));
    expect(
        app.get("/ws")
            .header("Origin", "https://other.example")
            .refused_websocket()
            .await,
    )
    .to_have_status(403);
}

#[reactor_test::test]
async fn events_come_one_by_one() {
    let feed = |_| async {
        let later = futures_util::stream::iter([Event::new("c")]);
        EventStream::new()
            .event(Event::new("a\nb").name("first").id("1"))
            .stream(later)
    };
    let mut events = TestApp::new(Router::new().get("/", feed))
        .get("/")
        .events()
        .await;
    let (first, second) = (events.next().await.unwrap(), events.next().await.unwrap());
    expect([first.name, first.data, second.name, second.data])
        .to_be(["first", "a\nb", "message", "c"]);
    expect(second.id).to_be_some().to_be("1");
    expect(events.next().await).to_be_none();
}

#[reactor_test::test]
async fn a_body_that_breaks_off_is_an_error() {
    let broken = |_| async {
        let (mut sender, body) = Body::channel();
        spawn(async move { sender.send("part").await });
        Response::new(StatusCode::OK).with_body(body.with_length(100))
    };
    expect(
        TestApp::new(Router::new().get("/", broken))
            .get("/")
            .try_send()
            .await,
    )
    .to_be_err();
}

#[reactor_test::test]
async fn two_applications_keep_apart_and_jobs_wait_to_be_started() {
    let runs = std::rc::Rc::new(Cell::new(0));
    let own = runs.clone();
    let job = Job::every("count", Duration::from_secs(60), async move |_| {
        own.set(own.get() + 1);
        Ok(())
    });
    let [a, b] = ["a", "b"].map(|name| Router::new().get("/", move |_| async move { name }));
    let (a, b) = (TestApp::new(a.job(job)), TestApp::new(b));
    let (first, second) =
        futures_util::future::join(a.get("/").into_future(), b.get("/").into_future()).await;
    expect([first.text(), second.text()]).to_be(["a", "b"]);
    expect(runs.get()).to_be(0);
    clock::pause();
    a.start_jobs();
    advance(Duration::from_secs(150)).await;
    expect(runs.get()).to_be(3);
    expect(&runs).to_be_dropped_by_the_end();
}

#[reactor_test::test(over(http1))]
async fn another_client_reaches_its_port() -> Result<bool> {
    use std::io::Write;
    let app = echo();
    let address = app.url().replace("http://", "");
    let answer = blocking(move || {
        let mut stream = std::net::TcpStream::connect(address)?;
        stream.write_all(b"GET /health HTTP/1.0\r\n\r\n")?;
        std::io::read_to_string(stream)
    });
    Ok(answer.await??.contains(r#""status":"ok""#))
}
