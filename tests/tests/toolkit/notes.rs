//! The notes example as a program. Its own tests have the rest.

use reactor_tests::Setup;
use serde_json::json;

use crate::support::*;

const HTML: (&str, &str) = ("Accept", "text/html,application/xhtml+xml,*/*;q=0.8");

#[test]
fn anyone_can_post_and_every_worker_sees_it() {
    let server = Setup::new("examples/notes").start();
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
