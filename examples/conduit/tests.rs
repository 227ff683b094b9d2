//! Run with `cargo test --example conduit`.

use std::time::Duration;

use reactor_test::prelude::*;
use reactor_test::{Fixture, fixture};

#[reactor_test::suite]
fn api() -> Suite {
    let config = json!({"app": {"secret": "a key that is only for these tests"}});
    Suite::new().app(crate::application).config(config)
}

async fn sign_up(app: &TestApp, name: &str) -> TestApp {
    let user = json!({"username": name, "email": format!("{name}@example.com"), "password": "long enough"});
    let answer = app.post("/api/users").json(json!({"user": user})).await;
    let token = expect(answer).to_succeed().json().at("/user/token").value();
    app.with_header(
        "Authorization",
        format!("Token {}", token.as_str().unwrap()),
    )
}

/// A user with one article.
#[derive(Clone)]
struct Author {
    client: TestApp,
    article: String,
}

impl Fixture for Author {
    async fn create() -> Self {
        let client = sign_up(&fixture().await, "ann").await;
        let draft =
            json!({"title": "Hello", "description": "d", "body": "b", "tagList": ["z", "a"]});
        let made = client
            .post("/api/articles")
            .json(json!({"article": draft}))
            .await
            .json();
        let article = format!(
            "/api/articles/{}",
            made["article"]["slug"].as_str().unwrap()
        );
        Self { client, article }
    }
}

#[reactor_test::test(over(in_process, http2_tls))]
async fn anyone_reads_an_article(app: TestApp, ann: Author) {
    expect(app.get(ann.article).await)
        .json()
        .at("/article")
        .to_have_shape(json!({
            "title": "Hello", "tagList": ["a", "z"], "createdAt": "<string>", "favorited": false,
            "favoritesCount": 0, "author": {"username": "ann", "following": false},
        }));
}

#[reactor_test::test]
async fn only_its_author_deletes_it(app: TestApp, ann: Author) {
    let bob = sign_up(&app, "bob").await;
    check(app.delete(&ann.article).await).to_have_status(401);
    check(bob.delete(&ann.article).await).to_have_status(403);
    expect(ann.client.delete(&ann.article).await).to_succeed();
    expect(app.get(&ann.article).await).to_have_status(404);
}

#[reactor_test::test]
async fn the_feed_has_those_who_are_followed(app: TestApp, ann: Author) {
    app.seed("demo").await;
    expect(ann.client.post("/api/profiles/demo3/follow").await).to_succeed();
    let by_them = json!({"author": {"username": "demo3"}});
    let feed = ann.client.get("/api/articles/feed").await;
    expect(feed)
        .json()
        .to_have_shape(json!({"articlesCount": 3, "articles": [by_them, "..."]}));
}

#[reactor_test::test]
#[case::taken("username", "ann")]
#[case::no_address("email", "ann")]
#[case::short("password", "short")]
async fn a_refusal_names_its_field(field: &str, value: &str, app: TestApp, _ann: Author) {
    let mut user =
        json!({"username": "bob", "email": "bob@example.com", "password": "long enough"});
    user[field] = value.into();
    let refusal = app.post("/api/users").json(json!({"user": user})).await;
    expect(refusal)
        .to_have_status(422)
        .json()
        .at("/errors")
        .to_have_count(1)
        .to_have_key(field);
}

#[reactor_test::test]
async fn a_token_expires(ann: Author) {
    expect(ann.client.get("/api/user").await).to_succeed();
    advance(Duration::from_hours(24 * 365)).await;
    expect(ann.client.get("/api/user").await).to_have_status(401);
}
