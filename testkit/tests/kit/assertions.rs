//! Assertions that hold. Those that fail are in `samples/failing.rs`.

use std::collections::{BTreeMap, HashSet};
use std::num::ParseIntError;
use std::time::Duration;

use reactor_test::Snapshot;
use reactor_test::prelude::*;

#[reactor_test::test]
fn values_and_text() {
    expect(5)
        .to_be(5)
        .not()
        .to_be(6)
        .to_be_above(4)
        .to_be_below(6)
        .to_be_at_least(5)
        .to_be_at_most(5);
    expect(5)
        .to_be_in(1..=5)
        .not()
        .to_be_in(..5)
        .not()
        .to_be_above(5)
        .not()
        .to_be_below(5);
    expect(0.1 + 0.2)
        .to_be_near(0.3, 1e-9)
        .not()
        .to_be_near(0.4, 0.01);
    expect(f64::NAN).not().to_be_near(0.0, f64::INFINITY);
    let text = String::from("Éa b");
    expect(&text)
        .to_contain("a b")
        .not()
        .to_contain("é")
        .to_contain_any_case("éA")
        .to_have_count(4);
    expect(text)
        .to_be_any_case("éA B")
        .to_start_with("É")
        .to_end_with("b")
        .to_match(r"^\w+ b$")
        .not()
        .to_match("^b");
}

#[reactor_test::test]
fn collections() {
    expect(vec![String::from("a")])
        .to_contain("a")
        .not()
        .to_contain("b")
        .to_have_count(1)
        .not()
        .to_be_empty();
    expect([1, 1, 2]).to_be_sorted().to_contain(2);
    expect(&[2, 1][..]).not().to_be_sorted();
    expect(HashSet::<u8>::new()).to_be_empty();
    expect(&BTreeMap::from([("a", 1)]))
        .to_have_key("a")
        .not()
        .to_have_key("b")
        .to_have_count(1);
}

#[reactor_test::test]
#[case(json!({"id": "<integer>", "tags": ["<string>", "..."]}), true)]
#[case(json!({"none": ["<any>", "..."], "bio": "<string|null>", "html": "<b>"}), true)]
#[case(json!({"tags": ["a", "b"]}), true)]
#[case(json!({"tags": ["a"]}), false)]
#[case(json!({"tags": ["a", "<integer>", "..."]}), false)]
#[case(json!({"id": "<string>"}), false)]
#[case(json!({"missing": "<any>"}), false)]
fn shapes(shape: serde_json::Value, fits: bool) {
    let value =
        expect(json!({"id": 1, "bio": null, "tags": ["a", "b"], "none": [], "html": "<b>"}));
    if fits { value } else { value.not() }.to_have_shape(shape);
}

#[reactor_test::test]
fn json_by_path() {
    let value = json!({"a": [{"b": "text"}, 2]});
    expect(&value)
        .to_have_key("a")
        .at("/a")
        .to_have_count(2)
        .to_contain(2)
        .at("/0/b")
        .to_be("text")
        .to_contain("ex");
    expect(&value).not().at("/a/2");
    expect(value)
        .at("/a/0")
        .to_be_json(BTreeMap::from([("b", "text")]));
}

#[reactor_test::test]
fn errors_and_panics() {
    let parse = |text: &str| text.parse::<u8>();
    expect(parse("1")).to_be_ok().to_be(1);
    expect(parse("x"))
        .to_be_err()
        .message()
        .to_contain("invalid digit");
    expect(parse("300").map_err(reactor_server::Error::from))
        .to_fail_with::<ParseIntError>("too large");
    expect(parse("x")).not().to_fail_with::<std::io::Error>("");
    expect(parse("x"))
        .not()
        .to_fail_with::<ParseIntError>("too large");
    expect(|| assert_eq!(parse("1"), Ok(2), "why"))
        .to_panic()
        .to_contain("why");
    expect(|| std::panic::panic_any(7u8))
        .to_panic_with::<u8>()
        .to_be(7);
    expect(parse("").map_err(anyhow::Error::from)).to_fail_with::<ParseIntError>("empty");
    expect(|| 1).not().to_panic();
    expect(|| std::thread::sleep(Duration::from_millis(5))).to_take(Duration::from_millis(5)..);
}

#[reactor_test::test(repeat(runs = 2), over(in_process, http1))]
#[cases(["a/b"])]
fn snapshots(name: &str) {
    let users = json!([{"name": name, "id": fastrand::u32(..)}]);
    expect(users).redact("/*/id").to_match_snapshot(snapshot!());
    expect(format!("took {} ms\n", fastrand::u8(..)))
        .redact_matches(r"\d+")
        .to_match_snapshot(snapshot!());
    let kept = Snapshot::in_memory();
    expect(1).to_match_snapshot(&kept).to_match_snapshot(&kept);
    expect(2).not().to_match_snapshot(&kept);
}
