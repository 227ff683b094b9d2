use std::cell::Cell;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use super::*;
use crate::http::{Request, Response, Result};

/// A handler that answers with its label and its parameters.
fn says(label: &'static str) -> impl Handler {
    move |request: Request| async move {
        let names = &request.0.route.as_ref().unwrap().param_names;
        let values = names.iter().map(|name| request.param::<String>(name));
        Ok([label.into(), values.collect::<Result<Vec<_>>>()?.join(",")].join(" "))
    }
}

fn stamps(label: &'static str) -> impl Middleware {
    move |request: Request, next: Next| async move {
        let id = request.raw_param("id").unwrap_or_default().to_owned();
        let mut response = next.run(request).await;
        response
            .headers_mut()
            .append("Via", format!("{label}{id}"))?;
        Ok(response)
    }
}

fn send(router: &Router, line: &str) -> Response {
    let mut words = line.split(' ');
    let method = words.next().unwrap().parse().unwrap();
    let mut request = Request::new(method, words.next().unwrap());
    request.0.authority = words.next().unwrap_or_default().into();
    let reply = Table::compile(router.clone(), 0).unwrap().dispatch(request);
    match pin!(reply).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(response) => response,
        Poll::Pending => panic!("{line} is pending"),
    }
}

fn text(router: &Router, line: &str) -> String {
    let response = send(router, line);
    String::from_utf8_lossy(response.body().as_bytes().unwrap().trim_ascii()).into()
}

fn via(router: &Router, line: &str) -> String {
    let response = send(router, line);
    let stamps: Vec<_> = response.headers().get_all("via").collect();
    format!("{} {}", response.status().as_u16(), stamps.join(" "))
}

fn problem(router: Router) -> String {
    Table::compile(router, 0).err().unwrap().message
}

#[test]
fn patterns_are_tried_in_order_with_fall_back() {
    let router = Router::new()
        .get("/u/*rest", says("rest"))
        .get("/u/:name", says("name"))
        .get("/u/:name/posts", says("posts"))
        .get("/u/:id([0-9]+)", says("id"))
        .get("/u/admin", says("admin"))
        .get("/f/:file([^/]+\\.(png|jpg))", says("image"))
        .get("/café", says("accent"));
    for (path, expected) in [
        ("/u/admin", "admin"),
        ("/u/%61dmin?x", "admin"),
        ("/u/42", "id 42"),
        ("/u/42x", "name 42x"),
        ("/u/a%2Fb", "name a/b"),
        ("/u/100%", "name 100%"),
        ("/u/admin/posts", "posts admin"),
        ("/u/42/posts", "posts 42"),
        ("/u/42/other/", "rest 42/other/"),
        ("/u/", "rest"),
        ("/u", "rest"),
        ("/users", "not found"),
        ("/f/a.png", "image a.png"),
        ("/f/a.png%0A", "not found"),
        ("/caf%C3%A9", "accent"),
    ] {
        assert_eq!(text(&router, &format!("GET {path}")), expected, "{path}");
    }
    assert!(text(&router, "GET /u/%FF").starts_with("the path parameter name is invalid"));
}

#[test]
fn methods() {
    let router = Router::new()
        .get("/a", says("get"))
        .put("/:x", says("put"))
        .any("/b", says("any"))
        .get("/b", says("get"))
        .route([Method::HEAD], "/b", says("head"));
    assert_eq!(text(&router, "HEAD /a"), "get");
    assert_eq!(text(&router, "PUT /a"), "put a");
    assert_eq!(text(&router, "HEAD /b"), "head");
    assert_eq!(text(&router, "GET /b"), "get");
    assert_eq!(text(&router, "PURGE /b"), "any");
    let refused = send(&router, "POST /a");
    assert_eq!(refused.status(), 405);
    assert_eq!(refused.headers().get("allow"), Some("GET, HEAD, PUT"));
}

#[test]
fn the_closest_host_wins() {
    let on = |host, label| Router::new().get("/", says(label)).host(host);
    let router = Router::new()
        .get("/", says("any"))
        .merge(on("*.a.test", "wild"))
        .merge(on("www.a.test", "www"));
    assert_eq!(text(&router, "GET / WWW.a.test:80"), "www");
    assert_eq!(text(&router, "GET / x.a.test"), "wild");
    assert_eq!(text(&router, "GET / a.test"), "any");
    assert_eq!(send(&on("a.test", "a"), "GET / b.test").status(), 404);
}

#[test]
fn middleware_covers_its_scope_and_its_refusals() {
    let nested = Router::new().get("/", says("index")).wrap(stamps("nested"));
    let group = Router::new().get("/g", says("g")).wrap(stamps("group"));
    let router = Router::new()
        .wrap(stamps("first"))
        .nest("/n/:id", nested)
        .merge(group)
        .get("/one", says("one").with(stamps("own")))
        .get("/panic", |_| async { panic!("expected") as Response })
        .wrap(stamps("second"));
    assert_eq!(via(&router, "GET /n/7"), "200 nested7 second7 first7");
    assert_eq!(via(&router, "PUT /n/7"), "405 nested7 second7 first7");
    assert_eq!(via(&router, "GET /n/7/x"), "404 nested7 second7 first7");
    assert_eq!(via(&router, "GET /g"), "200 group second first");
    assert_eq!(via(&router, "GET /one"), "200 own second first");
    assert_eq!(via(&router, "GET /x"), "404 second first");
    assert_eq!(via(&router, "GET /panic"), "500 second first");
}

#[test]
fn fallbacks_are_inherited() {
    let router = Router::new()
        .nest("/plain", Router::new())
        .nest("/own", Router::new().fallback(says("own")))
        .fallback(says("outer"));
    assert_eq!(text(&router, "GET /own/x"), "own");
    assert_eq!(text(&router, "GET /plain/x"), "outer");
    assert_eq!(text(&router, "GET /"), "outer");
}

#[test]
fn the_innermost_state_wins() {
    async fn count(request: Request) -> Result<String> {
        let counter = request.state::<Cell<u32>>()?;
        Ok(counter.replace(counter.get() + 1).to_string())
    }
    let inner = Router::new().get("/", count).state(Cell::new(100u32));
    let router = Router::new().get("/", count).nest("/in", inner);
    assert_eq!(send(&router, "GET /").status(), 500);
    let router = router.state(Cell::new(0u32));
    assert_eq!([text(&router, "GET /"), text(&router, "GET /")], ["0", "1"]);
    assert_eq!(text(&router, "GET /in"), "100");
}

#[test]
fn mistakes_are_named() {
    for (pattern, cause) in [
        ("a", "must begin"),
        ("/:", "needs a name"),
        ("/:a/:a", "used twice"),
        ("/*a/b", "must end"),
        ("/:a.json", "whole segment"),
        ("/:a([0-9]", "lacks"),
        ("/:a(+)", "not a regular expression"),
        ("/a?b", "path alone"),
    ] {
        let message = problem(Router::new().get(pattern, says("")));
        assert!(message.contains(cause), "{message}");
    }
    let twice = Router::new().get("/:a", says("")).get("/:b", says(""));
    assert!(problem(twice).contains("conflicts with the earlier route \"/:a\""));
}

#[test]
fn a_response_that_cannot_be_sent_is_a_500() {
    let router = Router::new()
        .get("/split", |_| async {
            Response::text("").with_header("A", "b\r\nC: d")
        })
        .get("/interim", |_| async { http::StatusCode::CONTINUE });
    assert_eq!(send(&router, "GET /split").status(), 500);
    assert_eq!(send(&router, "GET /interim").status(), 500);
}

#[test]
fn no_spelling_gets_around_a_guard() {
    let guard = || stamps("guard");
    let router = Router::new()
        .get("/admin/*rest", says("admin").with(guard()))
        .nest(
            "/docs/private",
            Router::new().get("/:name", says("private")).wrap(guard()),
        )
        .get("/docs/:name", says("doc"))
        .get("/projects/:id", says("project"))
        .get("/projects/:id/issues", says("issues"))
        .wrap(stamps("all"));
    let with_fallback = router.clone().fallback(says("fallback"));
    let with_catch_all = router.clone().get("/*path", says("rest"));
    for target in ["/admin%2Fx", "//admin", "/x/../admin", "/docs/private%2Fx"] {
        for router in [&with_fallback, &with_catch_all] {
            assert_eq!(via(router, &format!("GET {target}")), "400 all", "{target}");
        }
    }
    assert_eq!(via(&router, "GET //admin"), "404 all");
    // A name may have a slash in it where that gets around nothing.
    assert_eq!(
        text(&with_catch_all, "GET /projects/a%2Fissues"),
        "project a/issues"
    );
    assert_eq!(text(&with_catch_all, "GET /docs/a%2Fb"), "doc a/b");
    assert_eq!(text(&with_catch_all, "GET /a//b"), "rest a//b");
}
