//! Run with `cargo test --example notes`.

use std::time::Duration;

use reactor_test::client::Request;
use reactor_test::prelude::*;

#[reactor_test::suite]
fn site() -> Suite {
    Suite::new().app(|| crate::application(Some("pw".into()), None))
}

/// A POST with the token that the form on `page` has.
async fn submit(app: &TestApp, page: &str, action: &str) -> Request {
    let page = app.get(page).await.text();
    let token = page
        .split(r#"name="_csrf" value=""#)
        .nth(1)
        .and_then(|it| it.split('"').next());
    app.post(action)
        .field("_csrf", expect(token).to_be_some().value())
}

#[reactor_test::test]
async fn a_note_is_shown_as_text(app: TestApp) {
    expect(app.post("/notes").json(json!({"title": "<i>é</i>"})).await).to_have_status(201);
    expect(app.get("/notes").await)
        .json()
        .to_be_json(json!([{"id": 1, "title": "<i>é</i>"}]));
    expect(app.get("/notes").header("Accept", "text/html").await)
        .text()
        .to_contain("&lt;i&gt;é");
}

#[reactor_test::test]
async fn a_login_needs_the_token_and_the_password(app: TestApp) {
    let login = |password| [("username", "demo"), ("password", password)];
    expect(app.get("/account").await).to_have_status(401);
    expect(app.post("/login").form(login("pw")).await).to_have_status(403);
    let wrong = submit(&app, "/login", "/login").await.form(login("no"));
    expect(wrong.await)
        .to_have_status(422)
        .text()
        .to_contain("is wrong");
    let luring = submit(&app, "/login", "/login?next=//other.example")
        .await
        .form(login("pw"));
    expect(luring.await).to_redirect_to("/account");
}

mod logged_in {
    use super::*;

    #[reactor_test::before_each]
    async fn log_in(app: TestApp) {
        let login = submit(&app, "/login", "/login")
            .await
            .form([("username", "demo"), ("password", "pw")]);
        expect(login.follow_redirects().await).to_succeed();
    }

    #[reactor_test::test]
    async fn an_avatar_must_be_a_picture(app: TestApp) {
        let upload = async |kind| {
            let form = submit(&app, "/account", "/account/avatar").await;
            form.file("avatar", "<me>.png", kind, "image")
                .follow_redirects()
                .await
        };
        expect(upload("image/svg+xml").await)
            .to_have_status(422)
            .text()
            .to_contain("must be a PNG");
        expect(upload("image/png").await)
            .text()
            .to_contain("&lt;me&gt;.png is your avatar now.");
        expect(app.get("/account").await)
            .text()
            .not()
            .to_contain("avatar now");
        expect(app.get("/account/avatar").await)
            .text()
            .to_be("image");
    }

    #[reactor_test::test]
    async fn logging_out_ends_the_session(app: TestApp) {
        expect(submit(&app, "/account", "/logout").await.await).to_redirect_to("/login");
        expect(app.get("/account").await).to_have_status(401);
    }

    #[reactor_test::test]
    async fn so_does_time(app: TestApp) {
        advance(Duration::from_hours(24 * 60)).await;
        expect(app.get("/account").await).to_have_status(401);
    }
}
