//! The rules, alone and as middleware.

use reactor_server::validate::{Rule, Validator};
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn each_rule_takes_and_refuses() {
    let many = |value: Value| value.as_array().unwrap().clone();
    #[rustfmt::skip]
    let cases = [
        (Rule::required(), "is required", json!(["a", 0, false, {}, ["a"]]), json!([null, "", " \t\u{a0}", [], ["a", ""]])),
        (Rule::email(), "must be an email address", json!(["a.b+c@d.co", "用户@例子.中国", "", null]),
            json!(["a", "a@b", "a@@b.c", "a b@c.d", ".a@b.c", "a@-b.c", "a@b.c\n", " ", {}])),
        (Rule::integer(), "must be an integer", json!([-1, "42", u64::MAX]), json!([1.5, "1e3", "x", true, "99999999999999999999"])),
        (Rule::min(2), "must be at least 2", json!([2, "2.5"]), json!([1.9, "x", "inf", [3, 1]])),
        (Rule::max(0.5), "must be at most 0.5", json!([0.5, "-7"]), json!([1, "NaN"])),
        (Rule::min_length(2), "must have at least 2 characters", json!(["éé", ""]), json!(["é"])),
        (Rule::max_length(1), "must have at most 1 character", json!(["😀"]), json!(["ab", "  ", [["a"]]])),
        (Rule::min_count(2), "must have at least 2 items", json!([[1, 2], []]), json!([[1], [1, ""], "a"])),
        (Rule::min_count(1).implicit(), "must have at least 1 item", json!([[1]]), json!([[], null])),
        (Rule::max_count(1), "must have at most 1 item", json!([[{}], 1]), json!([[1, 2]])),
        (Rule::regex("a|b+"), "is not in the right format", json!(["a", "bb"]), json!(["ab", "xa", "a\n"])),
    ];
    for (rule, message, good, bad) in cases {
        let validator = Validator::new().field("x", [rule]);
        let errors = |value: &Value| validator.errors_in(&json!({"x": value})).unwrap();
        for value in many(good) {
            assert!(errors(&value).is_empty(), "{value} {message}");
        }
        for value in many(bad) {
            assert_eq!(
                errors(&value).get("x"),
                [format!("x {message}.")],
                "{value}"
            );
        }
    }
    let invalid = Validator::new().field("x", [Rule::regex("a)|(b")]);
    assert_eq!(invalid.errors_in(&json!({})).unwrap_err().status(), 500);
}

#[test]
fn custom_rules_see_other_fields_and_nested_ones() {
    let same = Rule::custom("{field} differs.", |field| {
        field.value() == field.other("password")
    });
    let needed = Rule::custom("Firms need one.", |field| {
        field.value().is_some() || field.other("firm").is_none()
    });
    let validator = Validator::new()
        .field("again", [same])
        .field("vat", [needed.implicit()])
        .field("items.count", [Rule::max(9).message("Too many.")]);
    let errors = |value: Value| serde_json::to_value(validator.errors_in(&value).unwrap()).unwrap();
    assert_eq!(
        errors(json!({"password": "a", "items": [{"count": 9}, {}]})),
        json!({})
    );
    assert_eq!(
        errors(
            json!({"password": "a", "again": "b", "firm": "F", "items": [{"count": 1}, {"count": 10}]})
        ),
        json!({"again": ["again differs."], "vat": ["Firms need one."], "items.count": ["Too many."]}),
    );
    // serde would read each of these as a struct with a count of 10.
    assert_eq!(
        errors(json!({"items": [[10]]})),
        json!({"items.count": ["Too many."]})
    );
    assert_eq!(errors(json!([10]))["items.count"], json!(["Too many."]));
    // One look-up for each of these would be quadratic.
    assert_eq!(
        errors(json!({"again": vec!["a"; 50_000], "password": vec!["a"; 50_000]})),
        json!({})
    );
}

#[test]
fn middleware_collects_every_failure_and_leaves_the_body() {
    let server = fixture().start();
    for (headers, body) in [(&[JSON][..], "{}"), (&[FORM], "title=+"), (&[], "")] {
        let reply = post(&server, "/validated", headers, body);
        assert_eq!(
            (reply.status, &*reply.text()),
            (422, r#"{"errors":{"title":["title is required."]}}"#)
        );
    }
    let headers = [MULTIPART, ("x-tenant", "A"), ("Cookie", "theme=x")];
    let covers = [
        field("title", "too long"),
        file("cover", "a.txt", "text/plain", "12345"),
        file("cover", "b.png", "image/png", ""),
    ];
    let expected = json!({"errors": {
        "title": ["title must have at most 5 characters."],
        "page": ["page must be an integer."],
        "X-Tenant": ["X-Tenant is not in the right format."],
        "theme": ["theme must have at least 3 characters."],
        "cover": [
            "cover must end in .png.",
            "cover must be of type image/*.",
            "cover must be at most 4 bytes.",
            "cover must have at most 1 item.",
        ],
    }});
    assert_eq!(
        post(&server, "/validated?page=x", &headers, multipart(&covers)).json(),
        expected
    );

    let good = multipart(&[
        field("title", "ok"),
        file("cover", "A.PNG", "image/png", "1234"),
    ]);
    for (header, body) in [
        (MULTIPART, &good[..]),
        (FORM, b"title=ok"),
        (JSON, br#"{"title":"ok"}"#),
    ] {
        assert_says(
            &post(&server, "/validated?page=1", &[header], body),
            200,
            "\"ok\"",
        );
    }
}
