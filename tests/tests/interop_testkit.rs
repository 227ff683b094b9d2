//! The test kit under nextest, on a ring, and on database servers.
#![cfg(feature = "interop")]

use std::process::Command;

use reactor_tests::{DatabaseServer, Engine, output_of, repository, until};

/// With the features that this test was built with, so that nothing is built again.
fn cargo(words: &str) -> Command {
    let mut command = Command::new("cargo");
    let (own, libtest) = words.split_once(" -- ").unwrap_or((words, ""));
    command.current_dir(repository()).args(own.split(' '));
    command.args(["--workspace", "--features", "reactor-tests/interop", "--"]);
    command.args(libtest.split_whitespace());
    command
}

#[test]
fn nextest_runs_the_kits_tests_on_a_ring() {
    let mut nextest = cargo("nextest run --test kit --example conduit --example notes");
    output_of(nextest.env("REACTOR_IO_BACKEND", "auto"));
    let failing = cargo("nextest run --no-fail-fast --test sample_failing")
        .env("INSTA_UPDATE", "no")
        .output();
    let said = String::from_utf8(failing.unwrap().stderr).unwrap();
    assert!(said.contains("12 passed, 34 failed, 2 skipped"), "{said}");
}

fn scratch_databases(engine: Engine, list: &str, dialect: &str) {
    let server = DatabaseServer::start(engine);
    let url = server.fresh_url();
    let name = url.rsplit('/').next().unwrap().split('?').next().unwrap();
    let left = || server.ask(name, list).matches("reactor_test_").count();
    let on_server = |words| {
        let mut command = cargo(words);
        command
            .env("TEST_DATABASE_URL", &url)
            .env("DATABASE_URL", "postgres://127.0.0.1:1/never");
        command
    };
    output_of(&mut on_server(
        "test --test kit --example conduit --example notes",
    ));
    assert_eq!(left(), 0);
    // Each test is a process here, and sweeps while others run.
    output_of(&mut on_server("nextest run -j4 --example conduit"));
    assert_eq!(left(), 0);

    let crash = on_server("test --test sample_crashing -- b_aborts").output();
    assert!(!crash.unwrap().status.success() && left() > 0);
    until("a later run has dropped what the crash left", || {
        let said = output_of(&mut on_server(
            "test --test sample_crashing -- d_passes --nocapture",
        ));
        assert!(said.contains(dialect), "{said}");
        left() == 0
    });
}

#[test]
fn each_test_has_a_database_on_postgresql() {
    scratch_databases(
        Engine::Postgres,
        "SELECT datname FROM pg_database",
        "on Postgres",
    );
}

#[test]
fn each_test_has_a_database_on_mariadb() {
    scratch_databases(Engine::MariaDb, "SHOW DATABASES", "on MySql");
}
