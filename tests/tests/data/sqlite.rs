//! What is particular to SQLite, and what needs no more than it.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use reactor_data::prelude::*;
use reactor_data::{Dialect, ErrorKind, Value};
use reactor_tests::{Setup, free_port, output_of, program};
use serde_json::json;

use crate::suite::application::post;
use crate::suite::{kind, with};

#[test]
fn with_no_settings_it_is_a_file_that_commands_share() {
    let setup = Setup::new("fixture_data").command(|it| _ = it.env_remove("DATABASE_URL"));
    assert!(setup.validate().status.success() && !setup.dir().join("database").exists());
    let mut server = setup.start();
    server.wait_for_log("the table is there");
    assert_eq!(post(&server, "/marks/1", "").status, 200);
    let file = server
        .dir()
        .join("database/app.sqlite3")
        .metadata()
        .unwrap();
    assert_eq!(file.permissions().mode() & 0o007, 0);
    let mut count = Command::new(program("fixture_data"));
    assert_eq!(
        output_of(
            count
                .arg("count")
                .current_dir(server.dir())
                .env_remove("DATABASE_URL")
        ),
        "1\n"
    );

    let reloaded = server.reload(json!({"database": {"url": "sqlite:other.db"}}));
    assert!(
        String::from_utf8_lossy(&reloaded.stderr).contains("skipped database"),
        "{reloaded:?}"
    );
    assert_eq!(server.get("/marks/1").status, 200);
}

#[test]
fn a_server_that_is_not_there_is_a_503_and_its_password_is_never_shown() {
    for connection in ["postgres", "mysql"] {
        let port = free_port().to_string();
        let variables = [
            ("DB_CONNECTION", connection),
            ("DB_HOST", "127.0.0.1"),
            ("DB_PORT", &port),
            ("DB_USER", "ada"),
            ("DB_PASS", "s3cret"),
            ("DB_POOL_MAX", "3"),
        ];
        let server = Setup::new("fixture_data")
            .command(|it| _ = it.env_remove("DATABASE_URL").envs(variables))
            .start();
        let reply = server.get("/marks/1");
        assert_eq!(
            (reply.status, &*reply.text()),
            (503, "the database is unavailable; try again later\n")
        );
        server.wait_for_log(&format!("at 127.0.0.1:{port}: cannot connect"));
        let shown = output_of(
            Command::new(program("fixture_data"))
                .arg("config")
                .current_dir(server.dir())
                .envs(variables),
        );
        assert!(shown.contains("\"pool_max\": 3") && !(shown + &server.log()).contains("s3cret"));
    }
    for (database, complaint) in [
        (json!({"url": "postgres://ada:s3/cret@h"}), "%2F"),
        (json!({"sslmod": "require"}), "looks like a protection"),
    ] {
        let said = Setup::new("fixture_data")
            .config(json!({"database": database}))
            .fails();
        assert!(said.contains(complaint) && !said.contains("cret"), "{said}");
    }
}

#[test]
fn a_full_disk_is_a_clear_error_and_loses_nothing() {
    let dir = tempfile::tempdir().unwrap();
    with(
        &format!("sqlite:{}/a.db", dir.path().display()),
        async |db| {
            db.script(
                "CREATE TABLE t (v BLOB); INSERT INTO t VALUES (1); PRAGMA max_page_count = 20",
            )
            .await?;
            let fill = async || insert("t").set("v", vec![0u8; 1 << 20]).execute(&db).await;
            let error = fill().await.unwrap_err();
            assert_eq!(
                (error.kind(), &*error.to_string()),
                (ErrorKind::DiskFull, "database or disk is full")
            );
            db.script("PRAGMA max_page_count = 100000").await?;
            assert_eq!((fill().await?, select("t").count(&db).await?), (1, 2));
            Ok(())
        },
    );
}

#[test]
fn a_file_that_cannot_be_opened_is_named() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("text"), "not a database ".repeat(100)).unwrap();
    for name in ["text", "text/below"] {
        with(
            &format!("sqlite:{}/{name}", dir.path().display()),
            async move |db| {
                let error = sql("SELECT 1").execute(&db).await.unwrap_err();
                assert!(
                    error.kind() == ErrorKind::Unavailable && error.to_string().contains(name),
                    "{error}"
                );
                Ok(())
            },
        );
    }
}

#[test]
fn a_database_in_memory_is_one_for_the_pool() {
    with("sqlite::memory:", async |db| {
        db.script("CREATE TABLE t (n); INSERT INTO t VALUES (1)")
            .await?;
        assert_eq!(
            together([0; 8].map(|_| select("t").count(&db))).await?,
            [1; 8]
        );
        assert_eq!(
            kind(sql("SELECT 1\0").execute(&db).await),
            Some(ErrorKind::Misuse)
        );
        Ok(())
    });
}

#[test]
fn a_query_can_be_shown_in_each_dialect() {
    let query = insert("s.t")
        .set("k", 1)
        .set("v", "x")
        .or_update(["k"], ["v"]);
    for (dialect, text) in [
        (
            Dialect::Postgres,
            r#"INSERT INTO "s"."t" ("k", "v") VALUES ($1, $2) ON CONFLICT ("k") DO UPDATE SET "v" = excluded."v""#,
        ),
        (
            Dialect::MySql,
            "INSERT INTO `s`.`t` (`k`, `v`) VALUES (?, ?) ON DUPLICATE KEY UPDATE `v` = VALUES(`v`)",
        ),
    ] {
        assert_eq!(
            query.to_sql(dialect).unwrap(),
            (text.into(), vec![Value::Int(1), "x".into()])
        );
    }
}
