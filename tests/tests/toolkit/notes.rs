//! The notes example.

use reactor_tests::{Reply, Running, Setup};
use serde_json::json;

use crate::support::*;

const HTML: (&str, &str) = ("Accept", "text/html,application/xhtml+xml,*/*;q=0.8");

fn start() -> Running {
    Setup::new("examples/notes")
        .command(|command| _ = command.env("NOTES_PASSWORD", "pw"))
        .start()
}

fn token_in(page: &Reply) -> String {
    let text = page.text();
    text.split("name=\"_csrf\" value=\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap()
        .into()
}

#[test]
fn anyone_can_post_and_every_worker_sees_it() {
    let server = start();
    let created = post(&server, "/notes", &[JSON], r#"{"title": "<i>é</i>"}"#);
    assert_eq!(
        (created.status, created.json()),
        (201, json!({"id": 1, "title": "<i>é</i>"}))
    );
    assert_eq!(
        post(&server, "/notes", &[FORM, ("Accept", "*/*")], "title=a+b").status,
        201
    );
    let posted = post(&server, "/notes", &[FORM, HTML], "title=c");
    assert_eq!(
        (posted.status, posted.header("location")),
        (303, Some("/notes"))
    );
    for _ in 0..16 {
        assert_eq!(
            server.get("/notes").json()[2],
            json!({"id": 3, "title": "c"})
        );
    }
    let page = get(&server, "/notes", &[HTML]);
    assert!(page.text().contains("&lt;i&gt;é&lt;") && page.header("vary") == Some("Accept"));

    let refused = post(&server, "/notes", &[JSON], r#"{"title": " "}"#);
    assert_eq!(
        (refused.status, refused.json()),
        (422, json!({"errors": {"title": ["title is required."]}}))
    );
    let typed = format!("title=\"{}", "x".repeat(200));
    assert_says(
        &post(&server, "/notes", &[FORM, HTML], typed),
        422,
        "value=\"&quot;xxx",
    );
}

#[test]
fn the_account_needs_a_login_and_a_token() {
    let server = start();
    assert_eq!(server.get("/account").status, 401);
    let page = server.get("/login");
    let (csrf, token) = (cookie_of(&page), token_in(&page));
    let login = |target, fields: &str| post(&server, target, &[FORM, ("Cookie", &csrf)], fields);
    assert_eq!(login("/login", "username=demo&password=pw").status, 403);
    assert_says(
        &login(
            "/login",
            &format!("_csrf={token}&username=demo&password=no"),
        ),
        422,
        "is wrong",
    );
    let admitted = login(
        "/login?next=//other.example",
        &format!("_csrf={token}&username=demo&password=pw"),
    );
    assert_eq!(admitted.header("location"), Some("/account"));

    let cookies = format!("{csrf}; {}", cookie_of(&admitted));
    let cookies = ("Cookie", &*cookies);
    let upload = |media_type| {
        let body = multipart(&[
            field("_csrf", &token),
            file("avatar", "<me>.png", media_type, "image"),
        ]);
        post(&server, "/account/avatar", &[MULTIPART, cookies], body)
    };
    assert_says(&upload("image/svg+xml"), 422, "avatar must be a PNG");
    assert_eq!(upload("image/png").status, 303);
    assert_says(
        &get(&server, "/account", &[cookies]),
        200,
        "&lt;me&gt;.png is your avatar now.",
    );
    assert!(
        !get(&server, "/account", &[cookies])
            .text()
            .contains("avatar now")
    );
    assert_eq!(get(&server, "/account/avatar", &[cookies]).text(), "image");
    assert_eq!(
        post(
            &server,
            "/logout",
            &[FORM, cookies],
            format!("_csrf={token}")
        )
        .status,
        303
    );
    assert_eq!(get(&server, "/account", &[cookies]).status, 401);
}
