//! Credentials and guards.

use base64::prelude::{BASE64_STANDARD, Engine};
use reactor_tests::Reply;
use serde_json::json;

use crate::support::*;

/// Signed by Python's `hmac` with the fixture's secret.
const TOKEN: &str = "eyJhbGciOiJIUzI1NiJ9.\
    eyJzdWIiOiJhZGEiLCJhdWQiOiJ0ZXN0cyIsImV4cCI6OTk5OTk5OTk5OTl9.\
    bZ9FfAkXdwxdQS7zc2tT_Gz50cciAXYB1P0flxRMDDA";

fn challenges(reply: &Reply) -> Vec<&str> {
    let named = reply
        .headers
        .iter()
        .filter(|(name, _)| name == "www-authenticate");
    named.map(|(_, value)| &**value).collect()
}

#[test]
fn basic() {
    let server = fixture().start();
    let ask = |value: &str| get(&server, "/basic", &[("Authorization", value)]);
    let basic = |pair: &[u8]| format!("bAsIc  {}", BASE64_STANDARD.encode(pair));
    assert_eq!(ask(&basic("zoë:pä:ss".as_bytes())).json()["id"], "zoë");
    assert_eq!(ask(&basic(b"zo\xeb:p\xe4:ss")).json()["id"], "zoë");
    for (value, text) in [
        (basic(b"ada:pass"), "password is wrong"),
        (basic(b"ada"), "Authorization header has no colon"),
        (basic(b"a\n:b"), "control character"),
        ("Basic !".into(), "Authorization header is not Base64"),
        ("Bearer key".into(), "authentication is required"),
    ] {
        let reply = ask(&value);
        assert_says(&reply, 401, text);
        assert_eq!(
            challenges(&reply),
            ["Basic realm=\"restricted\", charset=\"UTF-8\""]
        );
    }
    assert_says(&ask(&basic(b"outage:x")), 503, "no database");
    let twice = [("Authorization", "Basic YTpi"); 2];
    assert_says(&get(&server, "/basic", &twice), 401, "is repeated");
}

#[test]
fn an_optional_guard_still_refuses_wrong_credentials() {
    let server = fixture().start();
    let ask = |value: &str| get(&server, "/optional", &[("Authorization", value)]);
    assert_eq!(server.get("/optional").json(), json!(null));
    assert_eq!(ask("BEARER key").json()["id"], "robot");
    assert_says(&ask("Bearer other"), 401, "not known");
    assert_says(&ask("Bearer"), 401, "no valid token");
}

#[test]
fn a_jwt_or_a_password() {
    let server = fixture().start();
    let ask = |token: &str| {
        get(
            &server,
            "/either",
            &[("Authorization", &format!("Bearer {token}"))],
        )
    };
    assert_eq!(
        ask(TOKEN).json()["claims"],
        json!({"sub": "ada", "aud": "tests", "exp": 99_999_999_999u64})
    );
    let (basic, bearer) = (
        r#"Basic realm="a \"b\"", charset="UTF-8""#,
        r#"Bearer realm="a \"b\"""#,
    );
    assert_eq!(challenges(&server.get("/either")), [basic, bearer]);
    let forged = ask(&TOKEN.replacen(".eyJzdWIiOiJh", ".eyJzdWIiOiJi", 1));
    assert_says(&forged, 401, "wrong signature");
    assert_eq!(
        challenges(&forged)[1],
        format!("{bearer}, error=\"invalid_token\"")
    );
}
