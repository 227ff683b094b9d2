//! What is said of each way in which a test ends.

use std::fs;

use reactor_test::prelude::*;
use serde_json::Value;

use crate::*;

/// Each test's name, status and attempts, and what its errors, notes and output must have in them.
#[rustfmt::skip]
const ENDINGS: &[(&str, &str, u64, &[&str])] = &[
    ("passes", "passed", 1, &["chatter"]),
    ("plain_passes", "passed", 0, &[]),
    ("plain_fails", "failed", 0, &["<plain & "]),
    ("assertions::differs", "failed", 1, &["lines are kept: expected the value to be equal", "\n-2\\n\n+two\\n\n"]),
    ("assertions::collects", "failed", 1, &[
        "actual: 1\n  expected: 2", "to have /b", r#"/a/0 is "x", not "<integer>""#, "not to be empty",
        "to fail with a core::fmt::Error", "the call to panic", "not to contain 1",
    ]),
    ("assertions::negates_in_vain", "failed", 1, &["not to contain", "not to have the key", "is none of the kinds", "after a negated step"]),
    ("assertions::on_a_thread", "failed", 1, &["failed on another thread"]),
    ("assertions::panics_in_a_fixture", "failed", 1, &["Broken panicked: no parts"]),
    ("assertions::standard", "failed", 1, &["left: 8"]),
    ("assertions::response", "failed", 1, &["actual: 500", "GET /\n  | HTTP/1.1 500", "| content-type: ", "the disk is on fire"]),
    ("assertions::in_a_task", "failed", 1, &["left: 8", "expected: 0"]),
    ("assertions::snapshot", "failed", 1, &["to match the snapshot", "-old", "+new"]),
    ("assertions::leaks", "failed", 1, &["to be dropped by the end"]),
    ("assertions::takes_too_long", "failed", 1, &["to take ..1s\n    actual: 9s"]),
    ("assertions::returns_false", "failed", 1, &["it returned false"]),
    ("assertions::returns_an_error", "failed", 1, &["no luck"]),
    ("assertions::asserts_nothing", "incomplete", 1, &["it asserted nothing"]),
    ("assertions::asserts_elsewhere", "passed", 1, &[]),
    ("assertions::panics_otherwise", "failed", 1, &[r#"with "right", and this one says: wrong"#]),
    ("assertions::has_no_application", "failed", 1, &["#[reactor_test::suite]"]),
    ("assertions::misspells_a_key", "failed", 1, &["max_body_sise", "max_body_size"]),
    ("hooks::before::never_runs", "aborted", 1, &["the hook prepare failed", "not ready"]),
    ("hooks::before_all::never_runs::case_1", "aborted", 1, &["the hook connect failed", "no server"]),
    ("hooks::before_all::never_runs::case_2", "aborted", 1, &["the hook connect failed", "no server"]),
    ("hooks::keeps_its_result", "passed", 1, &["the hook tidy failed", "mess"]),
    ("data::inline::good", "passed", 1, &[]),
    ("data::inline::bad", "failed", 1, &[]),
    ("data::provided[1, one, true]", "passed", 1, &[]),
    ("data::provided[2, two, true]", "failed", 1, &["expected: 3"]),
    ("data::provided[((4, 4), true)]", "passed", 1, &[]),
    ("data::uneven", "failed", 0, &["cannot zip 1 data sets with 2"]),
    ("data::none", "failed", 0, &["no data sets"]),
    ("data::double_inline::case_1", "failed", 1, &["actual: 4"]),
    ("data::found::test_one", "passed", 1, &[]),
    ("data::found::it_works", "passed", 1, &[]),
    ("data::found::should_fail", "failed", 1, &[]),
    ("again::by_the_suite", "failed", 5, &[]),
    ("again::group::by_the_group", "failed", 4, &[]),
    ("again::group::by_itself", "failed", 3, &[]),
    ("again::each_set[0]", "flaky", 2, &["it returned false"]),
    ("again::each_set[1]", "flaky", 3, &[]),
    ("again::quietly", "passed", 2, &[]),
    ("again::decided", "failed", 2, &["broken"]),
    ("again::repeated[0]", "flaky", 6, &[]),
    ("again::repeated[1]", "failed", 3, &["3 of 3 runs failed, and 2 may"]),
    ("marks::waits", "failed", 1, &["timed out after 200ms"]),
    ("marks::blocks", "failed", 1, &["is blocking its thread"]),
    ("marks::skipped", "skipped", 0, &["no printer"]),
    ("marks::left", "skipped", 0, &["todo: write it"]),
    ("marks::decides_to_skip", "skipped", 1, &["it is Sunday"]),
    ("marks::doubtful", "passed", 1, &["the specification is unclear"]),
    ("marks::at_once_bench::compared", "passed", 1, &["deviation", "1  at_once", "2  by_sleep"]),
];

fn all_text(value: &Value) -> String {
    match value {
        Value::Array(items) => items.iter().map(all_text).collect(),
        Value::Object(members) => members.values().map(all_text).collect(),
        other => other.as_str().unwrap_or_default().to_owned() + "\n",
    }
}

#[reactor_test::test]
fn the_documents_tell_every_ending(dir: TestDir) {
    let (_turn, junit) = (alone(), dir.join("new/junit.xml"));
    let (has_passed, report) = json_of(on_sample("failing", "--junit").arg(&junit));
    let tests = report["tests"].as_array().unwrap();
    let find = |name: &str| {
        tests
            .iter()
            .find(|it| it["name"] == name)
            .unwrap_or_else(|| panic!("no {name} in {:#?}", statuses(&report)))
    };
    for &(name, status, attempts, texts) in ENDINGS {
        let test = find(name);
        check((&test["status"], test["attempts"].as_u64().unwrap_or(0)))
            .because(name)
            .to_be((&json!(status), attempts));
        texts
            .iter()
            .for_each(|it| _ = check(all_text(test)).because(name).to_contain(it));
    }
    let count = |statuses: &[&str]| ENDINGS.iter().filter(|it| statuses.contains(&it.1)).count();
    expect(has_passed).to_be(false);
    expect(&report["summary"]).to_have_shape(json!({
        "total": ENDINGS.len(), "passed": count(&["passed"]), "failed": count(&["failed", "aborted"]),
        "flaky": 3, "incomplete": 1, "skipped": 3, "duration": "<number>",
    }));
    expect(&report["warnings"])
        .to_have_count(1)
        .at("/0")
        .to_contain("the door is stuck");
    expect(find("passes"))
        .to_have_shape(json!({"assertions": 3, "tags": ["good", "quick"], "error": null}));
    expect(&find("assertions::collects")["further_errors"]).to_have_count(6);
    expect(find("again::each_set[1]")["duration"].as_f64())
        .to_be_some()
        .to_be_at_least(0.1);

    let source = Vec::from_iter(include_str!("../../samples/failing.rs").lines());
    for (name, code) in [
        ("assertions::differs", "expect(\"one"),
        ("assertions::standard", "assert_eq!(u8"),
        ("assertions::returns_false", "fn returns_false"),
        ("data::double_inline::case_1", "inline((2)"),
        ("plain_fails", "assert_eq!(\"1\""),
    ] {
        let error = &find(name)["error"];
        check(&error["file"]).to_be_json("testkit/samples/failing.rs");
        check(source[error["line"].as_u64().unwrap() as usize - 1]).to_contain(code);
    }

    let xml = fs::read_to_string(junit).unwrap();
    let xml = roxmltree::Document::parse(&xml).unwrap();
    let elements = ["testcase", "failure", "skipped", "flakyFailure"]
        .map(|name| xml.descendants().filter(|it| it.has_tag_name(name)).count());
    expect(elements).to_be([
        ENDINGS.len(),
        count(&["failed", "aborted", "incomplete"]),
        3,
        3,
    ]);
}

fn plain(sample: &str, arguments: &str) -> Command {
    let mut cargo = command(env!("CARGO"));
    cargo
        .args(format!("test --workspace --test sample_{sample} -- {arguments}").split_whitespace());
    cargo
}

#[reactor_test::test]
fn plain_cargo_test_has_the_same_results() {
    let (code, text) = text_of(&mut plain("failing", ""));
    expect(code).to_be(101);
    for &(name, status, _, _) in ENDINGS {
        let has_failed = ["failed", "aborted", "incomplete"].contains(&status);
        if has_failed && !name.starts_with("plain") || status == "flaky" {
            check(&text).to_contain(format!("{status}: {name}"));
        }
        if !name.contains('[') {
            check(text.contains(&format!("\n    {name}\n")))
                .because(name)
                .to_be(has_failed);
        }
    }
    for seen in [
        "ignored, no printer",
        "it is Sunday",
        "the hook tidy failed",
        "the door is stuck",
        "2  by_sleep",
    ] {
        check(&text).to_contain(seen);
    }
    expect(text)
        .not()
        .to_contain("unseen")
        .not()
        .to_contain("chatter");
}

#[reactor_test::test]
fn hooks_plugins_and_events_keep_their_order(dir: TestDir) {
    let order = |arguments| {
        fs::write(dir.join("order"), "").unwrap();
        expect(text_of(plain("order", arguments).env("ORDER_FILE", dir.join("order"))).0).to_be(0);
        fs::read_to_string(dir.join("order")).unwrap()
    };
    // Its groups never get to their last test, and close at the exit.
    expect(order("first")).to_match_snapshot(snapshot!());
    let whole = order("--test-threads=1");
    expect(&whole).to_contain("with 7\nGroupFinished(\"sample_order::inner\")\nTestStarted(last)");
    expect(whole.matches("before all").count()).to_be(1);
}

#[reactor_test::test]
fn a_crash_is_pinned_on_its_test_and_leaves_no_database(dir: TestDir) {
    let (_turn, left) = (alone(), || dir.read_dir().unwrap().count());
    expect(text_of(plain("crashing", "b_aborts").env("TMPDIR", &*dir)).0)
        .not()
        .to_be(0);
    expect(left()).to_be(1);
    let (has_passed, report) = json_of(on_sample("crashing", "--threads 1").env("TMPDIR", &*dir));
    expect(statuses(&report)).to_be([
        "a_passes passed",
        "b_aborts[1] failed",
        "c_exits_as_if_all_were_well failed",
        "d_passes passed",
    ]);
    expect(&report)
        .at("/tests/1/error/message")
        .to_contain("SIGABRT");
    expect((has_passed, left())).to_be((false, 0));
}
