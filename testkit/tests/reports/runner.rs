//! The command line of `cargo reactor-test`.

use std::fs;

use reactor_test::prelude::*;

use crate::*;

#[reactor_test::test]
#[cases([
    ("inline::", &["data::double_inline::case_1", "data::inline::bad", "data::inline::good"][..]),
    ("--exact passes data::provided[x]", &["data::provided", "passes"]),
    ("--suite patient by_the", &["again::by_the_suite", "again::group::by_the_group"]),
    ("--tag slow,good", &["marks::blocks", "marks::waits", "passes"]),
    ("--tag quick --exclude-tag good passes standard", &["assertions::standard"]),
    ("--file testkit/samples --tag good", &["passes"]),
    ("--file failing.rs plain", &["plain_fails", "plain_passes"]),
])]
fn it_selects((arguments, names): (&str, &[&str])) {
    let (has_passed, report) = json_of(&mut on_sample("failing", &format!("--list {arguments}")));
    expect(statuses(&report)).to_be(Vec::from_iter(
        names.iter().map(|it| format!("{it} listed")),
    ));
    expect(has_passed).to_be(true);
}

#[reactor_test::test]
fn it_prints_as_much_as_is_asked() {
    let _turn = alone();
    let run = |flags: &str| {
        let mut command = on_sample(
            "failing",
            &format!("--exact passes assertions::differs {flags}"),
        );
        text_of(
            command
                .env("CARGO_TERM_COLOR", "always")
                .env_remove("NO_COLOR"),
        )
        .1
    };
    expect(run("")).to_contain("\x1b[31mfailed:\x1b[0m assertions::differs");
    expect(run("--no-color"))
        .to_contain("sample_failing › Assertions\n  failed     assertions::differs\n")
        .to_contain("1 passed, 1 failed, in ")
        .not()
        .to_contain("\x1b")
        .not()
        .to_contain("chatter");
    expect(run("--no-color -v"))
        .to_contain("3 assertions")
        .to_contain("chatter");
    expect(run("--no-color -q"))
        .to_start_with("\nfailed: assertions::differs\n  testkit/samples/failing.rs:");
}

/// A package of its own, with no dependencies.
fn package(dir: &TestDir, source: &str) {
    fs::create_dir_all(dir.join("src")).unwrap();
    fs::create_dir_all(dir.join(".cargo")).unwrap();
    fs::write(
        dir.join("Cargo.toml"),
        "[package]\nname = 'tiny'\nedition = '2024'\n[workspace]",
    )
    .unwrap();
    fs::write(dir.join(".cargo/config.toml"), "env.FROM_CARGO = 'yes'").unwrap();
    fs::write(dir.join("src/lib.rs"), source).unwrap();
}

fn in_package(dir: &TestDir, arguments: &str) -> Command {
    let mut command = runner(arguments);
    command
        .current_dir(dir)
        .env("CARGO_TARGET_DIR", dir.join("target"));
    command
}

#[reactor_test::test]
fn it_reruns_what_failed_until_that_passes(dir: TestDir) {
    let source = r#"
        #[test] fn good() { assert_eq!(std::env::var("FROM_CARGO").unwrap(), "yes") }
        #[test] fn bad() { assert!(std::fs::exists("mended").unwrap()) }
    "#;
    package(&dir, source);
    let run = |arguments| statuses(&json_of(&mut in_package(&dir, arguments)).1);
    expect(run("")).to_be(["bad failed", "good passed"]);
    expect(run("good")).to_be(["good passed"]);
    expect(run("--failed")).to_be(["bad failed"]);
    fs::write(dir.join("mended"), "").unwrap();
    expect(run("--failed")).to_be(["bad passed"]);
    expect(run("--failed")).to_be_empty();
}

#[reactor_test::test]
#[cases(Cases::named([
    ("a compile error", ("\nfn f() -> u8 { true }", "", "mismatched types", 2)),
    ("no tests", ("", "", "no test was selected", 0)),
    ("a wrong option of cargo's", ("", "--test absent", "absent", 0)),
]))]
fn nothing_passes_by_being_empty(
    (source, arguments, cause, line): (&str, &str, &str, u32),
    dir: TestDir,
) {
    package(&dir, source);
    let (has_passed, report) = json_of(&mut in_package(&dir, arguments));
    expect(has_passed).to_be(false);
    expect(&report).to_have_shape(
        json!({"summary": {"total": 1, "failed": 1}, "tests": [{"error": {"line": line}}]}),
    );
    expect(report)
        .at("/tests/0/error/message")
        .to_contain(cause);
}

#[reactor_test::test]
fn a_missing_tool_is_named(dir: TestDir) {
    package(&dir, "");
    let coverage = text_of(in_package(&dir, "--coverage").env("LLVM_COV", dir.join("absent")));
    expect(coverage.1).to_contain("rustup component add llvm-tools");
    // Only rustc is on this path.
    let rustc = std::path::Path::new(env!("CARGO")).parent().unwrap();
    if !rustc.join("valgrind").exists() {
        expect(text_of(in_package(&dir, "--profile").env("PATH", rustc)).1)
            .to_contain("apt install valgrind");
    }
}

#[reactor_test::test]
fn skills_are_installed_and_local_files_are_kept(dir: TestDir) {
    let skills =
        |arguments: &str| text_of(runner(&format!("skills {arguments}")).current_dir(&dir)).1;
    expect(
        skills("--dry-run")
            .matches("would add .agents/skills/")
            .count(),
    )
    .to_be(9);
    expect(dir.read_dir().unwrap().count()).to_be(0);
    expect(skills("here").lines().count()).to_be(9);
    let [fix, flaky] =
        ["fix", "flaky"].map(|it| dir.join(format!("here/reactor-test-{it}/SKILL.md")));
    let (usual, page) = (
        fs::read_to_string(&fix).unwrap(),
        fs::read_to_string(dir.join("here/reactor-test/llms.txt")),
    );
    expect(&usual).to_start_with("---\nname: reactor-test-fix\ndescription: Find");
    expect(page)
        .to_be_ok()
        .to_contain("\n\n> `reactor-test` tests")
        .to_contain("## Retry and repeat");
    fs::write(&fix, usual.replace("Mend", "Always mend")).unwrap();
    // As an earlier release might have left it.
    fs::write(&flaky, "a<!-- reactor-test 1 af63dc4c8601ec8c -->\r\n").unwrap();
    expect(skills("here")).to_be(
        "kept here/reactor-test-fix/SKILL.md, which has local changes\nupdated here/reactor-test-flaky/SKILL.md\n",
    );
    expect(fs::read_to_string(fix))
        .to_be_ok()
        .to_contain("Always mend");
}
