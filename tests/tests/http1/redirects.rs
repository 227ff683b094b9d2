//! The `redirect` action's parameters and query.

use reactor_tests::Setup;
use serde_json::json;

#[test]
fn parameters_are_filled_in_as_they_were_spelled() {
    let routes = json!([
        {"path": "/a/*path", "redirect": {"to": "https://example.test:8443/*path"}},
        {"path": "/b/*path", "redirect": {"to": "/*path", "keep_query": false}},
        {"path": "/c/:id/:id2", "redirect": {"to": "/:id2/x?q=:id#top"}},
        {"path": "/d", "redirect": {"to": "/new"}},
        {"path": "/e", "redirect": {"to": "/new?a=1", "keep_query": true}},
    ]);
    let server = Setup::runner().config(json!({"routes": routes})).start();
    for (target, location) in [
        (
            "/a/blog/a%20b%2F?x=1",
            "https://example.test:8443/blog/a%20b%2F?x=1",
        ),
        ("/a", "https://example.test:8443/"),
        ("/a/@evil.test", "https://example.test:8443/@evil.test"),
        ("/b/x/?y", "/x/"),
        ("/b///evil.test", "/evil.test"),
        ("/b/\\evil.test", "/%5Cevil.test"),
        ("/c/a&b=c+d/%0D%0A?z", "/%0D%0A/x?q=a%26b%3Dc%2Bd&z#top"),
        ("/d?x", "/new"),
        ("/e?x", "/new?a=1&x"),
    ] {
        assert_eq!(
            server.get(target).header("location"),
            Some(location),
            "{target}"
        );
    }
}

#[test]
fn a_parameter_that_could_change_the_host_is_an_error_and_a_stray_one_warns() {
    let validate = |to| {
        let routes = json!([{"path": "/:site/*path", "redirect": {"to": to}}]);
        let output = Setup::runner().config(json!({"routes": routes})).validate();
        (
            output.status.success(),
            String::from_utf8(output.stderr).unwrap(),
        )
    };
    for to in [
        "https://:site.test/",
        "https://a.test*path",
        "//:site/",
        "https:/*path",
        "https:///*path",
        "*path",
    ] {
        let (is_valid, said) = validate(to);
        assert!(
            !is_valid && said.contains("cannot change the host"),
            "{to}: {said}"
        );
    }
    let (is_valid, said) = validate("/new/*rest");
    assert!(
        is_valid && said.contains("routes[0].redirect.to: the path has no *rest"),
        "{said}"
    );
}
