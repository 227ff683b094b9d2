//! Errors on their way to the client.

use std::time::Duration;

use reactor_server::auth::Guard;
use reactor_server::validate::{Rule, Validator};
use reactor_server::{
    Error, Handler, IntoResponse, Request, Response, Result, Router, StatusCode, blocking, sleep,
};
use reactor_tests::Setup;
use serde_json::json;

use crate::Embedded;

#[test]
fn the_example_answers_with_its_own_statuses() {
    let server = Setup::new("examples/own_error").start();
    let book = |seat| {
        server
            .connect()
            .request("POST", &format!("/seats/{seat}"), &[], b"")
    };
    assert_eq!(book("7").text(), "seat 7 is yours\n");
    assert_eq!(
        book("13").json(),
        json!({"type": "about:blank", "title": "Conflict", "status": 409, "detail": "seat 13 is taken"})
    );
    assert_eq!(
        [book("13").status, book("500").status, book("x").status],
        [409, 404, 400]
    );
}

#[derive(Debug, thiserror::Error)]
enum Own {
    #[error("short and stout")]
    Teapot,
    #[error(transparent)]
    Http(#[from] Error),
}

impl IntoResponse for Own {
    fn into_response(self) -> Response {
        match self {
            Self::Teapot => (StatusCode::IM_A_TEAPOT, "tea").into_response(),
            Self::Http(error) => error.into_response(),
        }
    }
}

fn missing() -> Result<&'static str> {
    Err(Error::new(StatusCode::NOT_FOUND, "no such user"))
}

#[test]
fn a_status_comes_through_threads_anyhow_and_thiserror() {
    let server = Embedded::new(json!({}), || {
        let teapot = async |_| Result::<&str>::Err(Own::Teapot.into());
        let inner = Router::new()
            .get("/own", teapot)
            .get("/own-thread", async |_| {
                blocking(|| Result::<&str>::Err(Own::Teapot.into())).await?
            })
            .get("/own-restated", async |_| {
                Result::<&str>::Err(Error::new(StatusCode::GONE, "gone").with_cause(Own::Teapot))
            })
            .get("/thiserror", async |_| Ok(missing().map_err(Own::from)?))
            .get("/own-anyhow", async |_| {
                Result::<&str>::Err(Error::wrap(anyhow::Error::from(Own::Teapot).context("why")))
            })
            .get("/own-and-back", async |_| {
                Result::<&str>::Err(Error::wrap(anyhow::Error::from(Error::from(Own::Teapot))))
            })
            .catch::<Own>();
        Router::new()
            .merge(inner)
            .get("/uncaught", teapot)
            .get("/thread", async |_| blocking(missing).await?)
            .get("/anyhow", async |_| {
                let load = || -> anyhow::Result<_> { Ok(missing()?) };
                load()
                    .map_err(|it| it.context("cannot load"))
                    .map_err(Error::wrap)
            })
    });
    for (path, status, text) in [
        ("/own", 418, "tea"),
        ("/own-thread", 418, "tea"),
        ("/own-anyhow", 418, "tea"),
        ("/own-and-back", 418, "tea"),
        ("/own-restated", 410, "gone\n"),
        ("/thiserror", 404, "no such user\n"),
        ("/thread", 404, "no such user\n"),
        ("/anyhow", 404, "no such user\n"),
        ("/uncaught", 500, "internal server error\n"),
    ] {
        let reply = server.connect().get(path);
        assert_eq!((reply.status, &*reply.text()), (status, text), "{path}");
    }
}

fn formatted() -> Router {
    let validator = Validator::new().field("name", [Rule::required()]);
    let pages = Router::new().on_error(|error| Response::html(format!("<p>{}", error.status())));
    let broken = Router::new().on_error(|_| -> Response { panic!("in the hook") });
    Router::new()
        .post("/json", async |mut request: Request| {
            Ok(request.json::<u8>().await?.to_string())
        })
        .post("/valid", (async |_| "").with(validator))
        .get(
            "/guarded",
            (async |_| "").with(Guard::bearer(async |_, _| Ok(None))),
        )
        .get("/panic", async |_| -> &str { panic!("s3cret") })
        .get("/bad-header", async |_| {
            Response::text("").with_header("A", "\n")
        })
        .get("/slow", async |_| {
            sleep(Duration::from_secs(60)).await;
            ""
        })
        .get("/limited", async |_| "")
        .get("/own", async |_| (StatusCode::NOT_FOUND, "mine"))
        .get("/reworded", async |_| {
            missing().into_response().with_body("mine")
        })
        .nest("/pages", pages)
        .nest("/broken", broken)
        .on_error(Error::to_problem_json)
}

#[test]
fn one_hook_formats_every_error() {
    let zone = json!({"name": "z", "capacity": 1, "rate": 0.001, "applies_to": ["/limited"]});
    let limits = json!({"enabled": true, "zones": [zone]});
    let config = json!({"max_body_size": 20, "handler_timeout_sec": 1, "request_timeout_sec": 1, "rate_limit": limits});
    let server = Embedded::new(config, formatted);
    let json = [("Content-Type", "application/json")];
    server.ask("GET /limited", &[], b"");
    let raw = |bytes: &str| server.connect().send(bytes).reply();
    let post = "POST /json HTTP/1.1\r\nHost: a\r\nContent-Type: application/json\r\n";
    for (reply, status, header) in [
        (server.ask("GET /nowhere", &[], b""), 404, "date"),
        (server.ask("GET /json", &[], b""), 405, "allow"),
        (server.ask("POST /json", &json, b"?"), 400, "date"),
        (server.ask("POST /json", &json, b"300"), 422, "date"),
        (server.ask("POST /json", &json, &[b' '; 21]), 413, "date"),
        (server.ask("POST /valid", &json, b"{}"), 422, "date"),
        (
            server.ask("GET /guarded", &[], b""),
            401,
            "www-authenticate",
        ),
        (server.ask("GET /limited", &[], b""), 429, "retry-after"),
        (server.ask("GET /panic", &[], b""), 500, "date"),
        (server.ask("GET /bad-header", &[], b""), 500, "date"),
        (server.ask("GET /slow", &[], b""), 503, "date"),
        (raw("GET / HTTP/1.1\r\nBad Header\r\n\r\n"), 400, "date"),
        (
            raw(&format!("{post}Transfer-Encoding: chunked\r\n\r\nzz\r\n")),
            400,
            "date",
        ),
        (
            raw(&format!("{post}Content-Length: 5\r\n\r\n")),
            408,
            "date",
        ),
    ] {
        assert_eq!(
            reply.header("content-type"),
            Some("application/problem+json"),
            "{reply:?}"
        );
        assert_eq!(
            (reply.status, &reply.json()["status"]),
            (status, &json!(status))
        );
        assert!(
            reply.header(header).is_some() && !reply.text().contains("s3cret"),
            "{reply:?}"
        );
    }
    let invalid = server.ask("POST /valid", &json, b"{}").json();
    assert_eq!(invalid["errors"], json!({"name": ["name is required."]}));
    for (path, status, text) in [
        ("/own", 404, "mine"),
        ("/reworded", 404, "mine"),
        ("/pages/x", 404, "<p>404 Not Found"),
        ("/broken/x", 500, "internal server error\n"),
    ] {
        let reply = server.connect().get(path);
        assert_eq!((reply.status, &*reply.text()), (status, text), "{path}");
    }
}

#[test]
fn the_hook_formats_what_http2_refuses() {
    let server = Embedded::new(
        json!({"handler_timeout_sec": 1, "http2": {"max_header_list_size": 4096}}),
        formatted,
    );
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    runtime.unwrap().block_on(async {
        let socket = tokio::net::TcpStream::connect(server.0.local_addr()).await;
        let (mut client, connection) = h2::client::handshake(socket.unwrap()).await.unwrap();
        tokio::spawn(connection);
        for (path, filler, status) in [("/slow", 0, 503), ("/json", 5000, 431)] {
            let request =
                http::Request::get(format!("http://a{path}")).header("x", "x".repeat(filler));
            let (response, _) = client
                .send_request(request.body(()).unwrap(), true)
                .unwrap();
            let response = response.await.unwrap();
            assert_eq!(response.status(), status);
            assert_eq!(
                response.headers()["content-type"],
                "application/problem+json"
            );
        }
    });
}

#[test]
fn routes_that_cannot_be_set_up_fail_the_start() {
    let mut config = reactor_server::config::Config::default();
    config.bind_port = 0;
    let started = reactor_server::Server::try_start(config, |_| Err(Error::internal("no key")));
    assert_eq!(started.unwrap_err().to_string(), "no key");
}
