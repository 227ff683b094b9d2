//! The conduit and notes examples.

use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use reactor_tests::{Client, Running, Setup, output_of, program, until};
use serde_json::{Value, json};

fn start(url: &str) -> Running {
    let setup = Setup::new("examples/conduit").config(json!({"database": {"timeout_sec": 60}}));
    setup
        .command(|it| {
            _ = it
                .env("DATABASE_URL", url)
                .env("CONDUIT_SECRET", "k".repeat(32))
        })
        .start()
}

/// `line` is a method and a path.
fn call(server: &Running, token: &str, line: &str, body: Value) -> (u16, Value) {
    let ((method, path), token) = (line.split_once(' ').unwrap(), format!("Token {token}"));
    let headers = [
        ("Content-Type", "application/json"),
        ("Authorization", &token),
    ];
    let headers = &headers[..if token == "Token " { 1 } else { 2 }];
    let reply = Client::connect(server.address()).request(
        method,
        &format!("/api{path}"),
        headers,
        body.to_string().as_bytes(),
    );
    (
        reply.status,
        serde_json::from_str(&reply.text()).unwrap_or_default(),
    )
}

fn sign_up(server: &Running, name: &str, email: &str) -> (u16, Value) {
    call(
        server,
        "",
        "POST /users",
        json!({"user": {"username": name, "email": email, "password": "long enough"}}),
    )
}

fn token(server: &Running, name: &str) -> String {
    let (_, answer) = sign_up(server, name, &format!("{name}@example.com"));
    answer["user"]["token"]
        .as_str()
        .unwrap_or_else(|| panic!("{answer}"))
        .into()
}

fn draft() -> Value {
    json!({"article": {"title": "Où? Here!", "description": "d", "body": "b\nc", "tagList": ["z", "a"]}})
}

pub fn conduit_follows_the_specification(url: &str) {
    let server = start(url);
    let (ann, bob, none) = (
        &*token(&server, "ann"),
        &*token(&server, "bob"),
        Value::Null,
    );
    let article = call(&server, ann, "POST /articles", draft()).1["article"].take();
    assert_eq!(
        (
            &article["tagList"],
            article["createdAt"].as_str().map(str::len)
        ),
        (&json!(["a", "z"]), Some(24)),
        "{article}"
    );
    let login = |password| json!({"user": {"email": "ANN@example.com", "password": password}});
    for (who, line, body, status, place, expected) in [
        (
            "",
            "POST /users/login",
            login("long enough"),
            200,
            "/user/username",
            json!("ann"),
        ),
        (
            "",
            "POST /users/login",
            login("wrong"),
            401,
            "/errors/email or password/0",
            json!("is invalid"),
        ),
        ("", "POST /users", json!([]), 422, "/user", json!(null)),
        ("", "GET /user", none.clone(), 401, "/user", json!(null)),
        (
            ann,
            "PUT /user",
            json!({"user": {"bio": "hi"}}),
            200,
            "/user/bio",
            json!("hi"),
        ),
        (
            ann,
            "PUT /user",
            json!({"user": {"email": ""}}),
            422,
            "/errors/email/0",
            json!("email is required."),
        ),
        (
            ann,
            "PUT /user",
            json!({"user": {"username": "bob"}}),
            422,
            "/errors/username/0",
            json!("has already been taken"),
        ),
        (
            bob,
            "GET /articles/feed",
            none.clone(),
            200,
            "/articlesCount",
            json!(0),
        ),
        (
            bob,
            "POST /profiles/ann/follow",
            none.clone(),
            200,
            "/profile/following",
            json!(true),
        ),
        (
            "",
            "GET /profiles/ann",
            none.clone(),
            200,
            "/profile/following",
            json!(false),
        ),
        (
            bob,
            "GET /articles/feed",
            none.clone(),
            200,
            "/articles/0/author/bio",
            json!("hi"),
        ),
        (
            bob,
            "DELETE /profiles/ann/follow",
            none.clone(),
            200,
            "/profile/following",
            json!(false),
        ),
        (
            bob,
            "POST /articles/@/favorite",
            none.clone(),
            200,
            "/article/favorited",
            json!(true),
        ),
        (
            bob,
            "POST /articles/@/favorite",
            none.clone(),
            200,
            "/article/favoritesCount",
            json!(1),
        ),
        (
            "",
            "GET /articles?favorited=bob&tag=z&author=ann",
            none.clone(),
            200,
            "/articles/0/favorited",
            json!(false),
        ),
        (
            "",
            "GET /articles?tag=q",
            none.clone(),
            200,
            "/articles",
            json!([]),
        ),
        (
            "",
            "GET /articles?offset=1",
            none.clone(),
            200,
            "/articlesCount",
            json!(1),
        ),
        (
            bob,
            "DELETE /articles/@/favorite",
            none.clone(),
            200,
            "/article/favoritesCount",
            json!(0),
        ),
        (
            bob,
            "PUT /articles/@",
            draft(),
            403,
            "/article",
            json!(null),
        ),
        (
            ann,
            "PUT /articles/@",
            json!({"article": {"body": "e"}}),
            200,
            "/article/createdAt",
            article["createdAt"].clone(),
        ),
        (
            bob,
            "POST /articles/@/comments",
            json!({"comment": {"body": "c"}}),
            201,
            "/comment/id",
            json!(1),
        ),
        (
            ann,
            "DELETE /articles/@/comments/1",
            none.clone(),
            403,
            "/comment",
            json!(null),
        ),
        (
            "",
            "GET /articles/@/comments",
            none.clone(),
            200,
            "/comments/0/author/username",
            json!("bob"),
        ),
        (
            bob,
            "DELETE /articles/@/comments/1",
            none.clone(),
            204,
            "/comment",
            json!(null),
        ),
        (
            "",
            "GET /tags",
            none.clone(),
            200,
            "/tags",
            json!(["a", "z"]),
        ),
        (
            ann,
            "DELETE /articles/@",
            none.clone(),
            204,
            "/article",
            json!(null),
        ),
        (
            "",
            "GET /articles/@",
            none.clone(),
            404,
            "/article",
            json!(null),
        ),
    ] {
        let (got, answer) = call(
            &server,
            who,
            &line.replace('@', article["slug"].as_str().unwrap()),
            body,
        );
        assert_eq!(
            (got, answer.pointer(place).unwrap_or(&none)),
            (status, &expected),
            "{line}: {answer}"
        );
    }
    let mut statuses = std::thread::scope(|scope| {
        let server = &server;
        ["a", "b", "c", "d"]
            .map(|name| scope.spawn(move || sign_up(server, name, "one@example.com").0))
            .map(|it| it.join().unwrap())
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [201, 422, 422, 422]);
    for _ in 0..2 {
        output_of(
            Command::new(program("examples/conduit"))
                .args(["seed", "run"])
                .env("DATABASE_URL", url),
        );
    }
    assert_eq!(
        call(&server, "", "GET /articles", none).1["articlesCount"],
        30
    );
}

pub fn conduit_keeps_its_data_through_an_upgrade_under_load(url: &str) {
    let server = start(url);
    let (ann, is_over, made) = (
        token(&server, "ann"),
        AtomicBool::new(false),
        AtomicU64::new(0),
    );
    let write = || {
        while !is_over.load(SeqCst) && call(&server, &ann, "POST /articles", draft()).0 == 201 {
            made.fetch_add(1, SeqCst);
        }
        is_over.swap(true, SeqCst)
    };
    let go_on = || {
        let before = made.load(SeqCst);
        until("more is written", || {
            is_over.load(SeqCst) || made.load(SeqCst) > before + 20
        });
    };
    let is_sound = std::thread::scope(|scope| {
        let writers = [(); 6].map(|()| scope.spawn(write));
        go_on();
        let has_upgraded = server.control(["upgrade"]).status.success();
        go_on();
        is_over.store(true, SeqCst);
        has_upgraded && writers.into_iter().all(|it| it.join().unwrap_or(false))
    });
    let count = call(&server, "", "GET /articles?tag=a", Value::Null).1["articlesCount"].take();
    assert!(
        server.control(["stop"]).status.success() && is_sound,
        "{}",
        server.log()
    );
    assert_eq!(count, made.load(SeqCst));
}

pub fn notes_and_sessions_outlast_their_process(url: &str) {
    let start = || {
        Setup::new("examples/notes")
            .command(|it| _ = it.env("DATABASE_URL", url).env("NOTES_PASSWORD", "pw"))
            .start()
    };
    let (server, form) = (
        start(),
        ("Content-Type", "application/x-www-form-urlencoded"),
    );
    assert_eq!(
        server
            .connect()
            .request("POST", "/notes", &[form], b"title=Milk")
            .status,
        201
    );
    let cookie = |reply: &reactor_tests::Reply| {
        reply
            .header("set-cookie")
            .unwrap()
            .split(';')
            .next()
            .unwrap()
            .to_owned()
    };
    let page = server.get("/login");
    let text = page.text();
    let csrf = text
        .split("name=\"_csrf\" value=\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap();
    let body = format!("_csrf={csrf}&username=demo&password=pw");
    let login = cookie(&server.connect().request(
        "POST",
        "/login",
        &[form, ("Cookie", &cookie(&page))],
        body.as_bytes(),
    ));
    drop(server);
    let server = start();
    assert_eq!(
        server.get("/notes").json(),
        json!([{"id": 1, "title": "Milk"}])
    );
    assert_eq!(
        server
            .connect()
            .request("GET", "/account", &[("Cookie", &login)], b"")
            .status,
        200
    );

    super::with(url, async |db| {
        use reactor_server::session::Store;
        let ttl = std::time::Duration::from_secs(60);
        reactor_data::update("reactor_sessions")
            .set("expires", 1)
            .all_rows()
            .execute(&db)
            .await?;
        let store = reactor_data::DatabaseStore::new(db).max_sessions(1);
        store.create("a", b"x", ttl).await?;
        assert!(store.create("b", b"x", ttl).await.is_err());
        assert_eq!(
            [
                store.replace("a", b"X", b"z", ttl).await?,
                store.replace("a", b"x", b"y", ttl).await?
            ],
            [false, true]
        );
        assert_eq!(store.load("a").await?.unwrap(), b"y");
        store.delete("a").await?;
        assert_eq!(store.load("a").await?, None);
        Ok(())
    });
}
