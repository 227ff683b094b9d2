//! An application that uses every part of the toolkit, for `tests/toolkit`.
//!
//! `REDIS`, `IDLE_MS`, `LIFETIME_MS`, `STORE_TIMEOUT_MS` and `MAX_SESSIONS` in the environment set
//! up its sessions.

use std::cell::Cell;
use std::process::ExitCode;
use std::rc::Rc;
use std::time::Duration;

use reactor_server::auth::{Algorithm, Guard, Identity, Jwt, secrets_match};
use reactor_server::middleware::{Compression, Cors, Csrf, ETag, RequestId, SecurityHeaders};
use reactor_server::session::{FileStore, RedisStore, Sessions};
use reactor_server::validate::{Rule, Validator};
use reactor_server::{
    Body, Error, FormLimits, Handler, Method, Request, Response, Result, Router, StatusCode, Views,
    sleep, spawn,
};
use reactor_tests::allocations;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[global_allocator]
static ALLOCATOR: allocations::Counting = allocations::Counting;

fn main() -> ExitCode {
    reactor_control::run(|_| {
        Router::new()
            .get("/hello", |_| async { "hello" })
            .get("/allocations", allocations::report)
            .merge(input())
            .merge(uploads())
            .merge(guards())
            .merge(sessions())
            .merge(output())
            .merge(middleware())
    })
}

#[derive(Deserialize, Serialize)]
struct Order {
    name: String,
    count: Option<u32>,
    #[serde(default)]
    tags: Vec<String>,
    #[serde(default)]
    gift: bool,
}

fn input() -> Router {
    let validator = Validator::new()
        .field("title", [Rule::required(), Rule::max_length(5)])
        .query("page", [Rule::integer()])
        .header("X-Tenant", [Rule::regex("[a-z]+")])
        .cookie("theme", [Rule::min_length(3)])
        .file(
            "cover",
            [Rule::extension(["png"]), Rule::mime_type(["image/*"])],
        )
        .file("cover", [Rule::max_file_size(4), Rule::max_count(1)]);
    let echo = async |mut request: Request| Response::json(&request.input::<Value>().await?);
    Router::new()
        .get("/query", async |request: Request| {
            Response::json(&request.query::<Order>()?)
        })
        .post("/input", async |mut request: Request| {
            Response::json(&request.input::<Order>().await?)
        })
        .post("/validated", echo.with(validator))
        .get("/cookies", async |request: Request| {
            Response::json(&request.cookies()?.iter().collect::<Vec<_>>())
        })
}

fn uploads() -> Router {
    let limited = |path, limits: FormLimits| {
        let router = Router::new().max_body_size(0).post(path, describe_form);
        router.form_limits(limits.temp_dir("."))
    };
    let small = FormLimits::new()
        .max_file_size(10)
        .max_field_size(10)
        .max_fields(2)
        .max_files(2);
    Router::new()
        .post("/form/default", describe_form)
        .merge(limited("/form", FormLimits::new()))
        .merge(limited(
            "/form/small",
            small.max_part_header_size(120).max_total_size(1000),
        ))
        .merge(limited(
            "/form/many",
            FormLimits::new().max_fields(200_000).max_files(200_000),
        ))
        .merge(limited(
            "/form/cramped",
            FormLimits::new().max_temp_size(1 << 20),
        ))
}

/// With `?save`, also saves each file under its own name.
async fn describe_form(mut request: Request) -> Result<Response> {
    let form = request.form_data().await?;
    let mut files = Vec::new();
    for file in form.files() {
        if request.query_string() == Some("save") {
            file.save(file.file_name()).await?;
        }
        let text = match file.size() {
            0..=16 => Some(String::from_utf8_lossy(&file.bytes().await?).into_owned()),
            _ => None,
        };
        files.push(json!([
            file.field(),
            file.file_name(),
            file.content_type(),
            file.size(),
            text
        ]));
    }
    Response::json(&json!({"fields": form.fields().iter().collect::<Vec<_>>(), "files": files}))
}

async fn who(request: Request) -> Result<Response> {
    Response::json(&request.identity().ok())
}

fn guards() -> Router {
    let basic = Guard::basic(async |_, sent| match sent.username() {
        "outage" => Err(Error::new(StatusCode::SERVICE_UNAVAILABLE, "no database")),
        name => Ok(secrets_match(sent.password(), "pä:ss").then(|| Identity::new(name))),
    });
    let bearer =
        Guard::bearer(async |_, token| Ok((token == "key").then(|| Identity::new("robot"))));
    let jwt = Jwt::new(Algorithm::Hs256, "0123456789abcdef0123456789abcdef").unwrap();
    let either = basic
        .clone()
        .or(Guard::jwt(jwt.audience("tests")))
        .realm("a \"b\"");
    Router::new()
        .get("/basic", who.with(basic))
        .get("/optional", who.with(bearer.optional()))
        .get("/either", who.with(either))
}

fn sessions() -> Router {
    let number = |name| {
        std::env::var(name)
            .ok()
            .map(|text| text.parse::<u64>().unwrap())
    };
    let millis = |name, default| Duration::from_millis(number(name).unwrap_or(default));
    let sessions = match (std::env::var("REDIS"), number("MAX_SESSIONS")) {
        (Ok(url), _) => Sessions::new(RedisStore::new(&url).unwrap()),
        (_, Some(max)) => Sessions::new(FileStore::new("sessions").max_sessions(max as usize)),
        _ => Sessions::default(),
    };
    let sessions = sessions
        .idle_timeout(millis("IDLE_MS", 3_600_000))
        .lifetime(millis("LIFETIME_MS", u64::MAX))
        .store_timeout(millis("STORE_TIMEOUT_MS", 25_000));
    Router::new()
        .wrap(sessions)
        .get("/session/unused", |_| async { "unused" })
        .get(
            "/session/me",
            who.with(Guard::session().login_page("/login")),
        )
        .get("/session/values/:key", async |request: Request| {
            let key: String = request.param("key")?;
            Response::json(&request.session().await?.get::<Value>(&key)?)
        })
        // The session is loaded before the body is asked for, so a test can act in between.
        .put("/session/values/:key", async |mut request: Request| {
            let (key, session): (String, _) = (request.param("key")?, request.session().await?);
            session.insert(&key, request.text().await?).map(|()| "set")
        })
        .post("/session/login/:user", async |request: Request| {
            let identity = Identity::new(request.param::<String>("user")?).with_claim("level", 3);
            request
                .session()
                .await
                .map(|session| session.login(identity))
                .map(|()| "in")
        })
        .post("/session/logout", async |request: Request| {
            request
                .session()
                .await
                .map(|session| session.logout())
                .map(|()| "out")
        })
}

/// Which attempt built it.
struct Pool(u32);

fn output() -> Router {
    let attempts = Rc::new(Cell::new(0));
    let views = Views::new()
        .dir("views")
        .global("site", "S&S")
        .filter("times", |text, by| {
            let count = by.first().and_then(Value::as_u64).unwrap_or(1);
            Ok(text
                .as_str()
                .unwrap_or_default()
                .repeat(count as usize)
                .into())
        });
    Router::new()
        .views(views)
        .get("/view/*name", async |request: Request| {
            request
                .view(&request.param::<String>("name")?, &json!({"text": "<b>"}))
                .await
        })
        .get("/download/:file", async |request: Request| {
            Response::download(request.param::<String>("file")?, "报告 \"1\".csv").await
        })
        .resource(move || {
            let attempt = attempts.replace(attempts.get() + 1) + 1;
            async move {
                sleep(Duration::from_millis(100)).await;
                if attempt == 1 {
                    Err(Error::internal("no database"))
                } else {
                    Ok(Pool(attempt))
                }
            }
        })
        .get("/resource", async |request: Request| {
            Response::json(&request.resource::<Pool>().await?.0)
        })
}

fn middleware() -> Router {
    let ok = |_| async { "ok" };
    let cors = Cors::new(["https://App.example:443/"])
        .credentials()
        .expose(["X-Total"]);
    let cors = Router::new()
        .wrap(cors.methods([Method::PUT]).headers(["X-Key"]))
        .put("/cors", ok);
    let csrf = Router::new()
        .wrap(Csrf::new().trust("https://admin.example"))
        .get("/csrf", async |request: Request| request.csrf_token())
        .post("/csrf", describe_form);
    let packed = Router::new()
        .wrap(Compression::new().max_streams(2))
        .wrap(ETag::new())
        .get("/text/:lines", text)
        .post("/echo", async |mut request: Request| {
            Response::text(request.take_body())
        })
        .get("/broken", |_| async {
            let (mut sender, body) = Body::channel();
            spawn(async move { sender.send("a first part").await });
            Response::text(body)
        });
    let id = async |request: Request| request.id().unwrap_or_default().to_owned();
    let framed = |_| async { Response::text("ok").with_header("X-Frame-Options", "DENY") };
    Router::new()
        .get("/cors/any", ok.with(Cors::any_origin()))
        .get("/cors/unsafe", ok.with(Cors::new(["*"]).credentials()))
        .get("/id", id.with(RequestId::new()))
        .get(
            "/secure",
            framed.with(SecurityHeaders::new().without("referrer-policy")),
        )
        .merge(cors)
        .merge(csrf)
        .merge(packed)
}

/// Numbered lines, with the query as headers.
async fn text(request: Request) -> Result<Response> {
    let lines = (0..request.param::<u32>("lines")?).map(|number| format!("line {number}\n"));
    let mut response = Response::text(lines.collect::<String>());
    for (name, value) in request.query_fields()?.iter() {
        response = response.with_header(name, value);
    }
    Ok(response)
}
