//! The data layer on PostgreSQL, through PgBouncer, and on MariaDB.
#![cfg(feature = "interop")]

#[macro_use]
#[path = "data/suite/mod.rs"]
mod suite;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;

use reactor_data::prelude::*;
use reactor_data::{Dialect, ErrorKind, Row, Value};
use reactor_tests::{Authority, DatabaseServer, Engine, output_of, until};
use serde_json::json;

use self::suite::application::{metric, post, start};
use self::suite::values::{Mood, round_trip};
use self::suite::{eventually, kind, with, with_settings};

/// One server serves all cases, since starting it takes longer than most of them.
fn run_suite(engine: Engine) {
    macro_rules! listed {
        ($($module:ident::$case:ident,)*) => {
            [$((stringify!($case), suite::$module::$case as fn(&str)),)*]
        };
    }
    let server = DatabaseServer::start(engine);
    let mut cases = Vec::from(for_all_cases!(listed));
    cases.retain(|(_, case)| catch_unwind(AssertUnwindSafe(|| case(&server.fresh_url()))).is_err());
    assert!(
        cases.is_empty(),
        "these failed: {:?}",
        Vec::from_iter(cases.iter().map(|it| it.0))
    );
}

/// Side by side, since they mostly wait.
#[test]
fn the_suite_on_each_server() {
    std::thread::scope(|scope| {
        for engine in [Engine::Postgres, Engine::PgBouncer, Engine::MariaDb] {
            let builder = std::thread::Builder::new().name(format!("{engine:?}"));
            builder
                .spawn_scoped(scope, move || run_suite(engine))
                .unwrap();
        }
    });
}

/// Whether the connection has TLS, or why there is none.
fn encryption(url: &str) -> String {
    let (sender, outcome) = std::sync::mpsc::channel();
    with(url, async move |db| {
        let text = match db.dialect() {
            Dialect::Postgres => "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()",
            _ => {
                "SELECT variable_value <> '' FROM information_schema.session_status WHERE variable_name = 'Ssl_cipher'"
            }
        };
        Ok(sender.send(
            sql(text)
                .one::<bool>(&db)
                .await
                .map_or_else(|it| format!("{it:?}"), |it| it.to_string()),
        )?)
    });
    outcome.recv().unwrap()
}

#[test]
fn every_sslmode_checks_what_it_says() {
    for engine in [Engine::Postgres, Engine::MariaDb] {
        let server = DatabaseServer::start(engine);
        let (url, stranger) = (server.fresh_url(), Authority::new(server.dir()).ca_file);
        let (ca, stranger, dir) = (
            server.ca_file.display(),
            stranger.display(),
            server.dir().display(),
        );
        let socket = if engine == Engine::Postgres {
            format!("host={dir}")
        } else {
            format!("socket={dir}/socket")
        };
        let mut cases = vec![
            (String::new(), "true"),
            ("sslmode=disable".into(), "false"),
            ("sslmode=require".into(), "true"),
            (format!("sslmode=verify-full&sslrootcert={ca}"), "true"),
            (
                format!("sslmode=verify-full&sslrootcert={ca}&host=127.0.0.1"),
                "true",
            ),
            (format!("sslmode=verify-ca&sslrootcert={ca}"), "true"),
            (
                format!("sslmode=require&sslrootcert={stranger}"),
                "invalid peer certificate",
            ),
            ("sslmode=verify-full".into(), "invalid peer certificate"),
            (socket, "false"),
            ("password=wrong".into(), "Unavailable"),
        ];
        if engine == Engine::Postgres {
            cases.push(("channel_binding=require".into(), "true"));
            cases.push((
                "channel_binding=require&sslmode=disable".into(),
                "channel_binding is required",
            ));
        }
        for (query, expected) in cases {
            let outcome = encryption(&format!("{url}?{query}"));
            assert!(
                outcome.contains(expected) && !outcome.contains("s3cret"),
                "{engine:?} {query}: {outcome}"
            );
        }
    }
    let plain = DatabaseServer::start(Engine::PgBouncer);
    assert!(
        encryption(&(plain.fresh_url() + "&sslmode=require")).contains("the server has no TLS")
    );
}

#[test]
fn a_restart_is_503_meanwhile_and_dropped_connections_are_not_noticed() {
    for engine in [Engine::Postgres, Engine::MariaDb] {
        let mut database = DatabaseServer::start(engine);
        let server = start(&database.fresh_url(), json!({"database": {"pool_min": 3}}));
        until("the least connections are open", || {
            metric(&server, "connections") >= 3.0
        });
        assert_eq!(post(&server, "/marks/1", "").status, 200);
        let mut client = server.connect();
        (0..50).for_each(|_| assert_eq!(client.get("/marks/1").status, 200));

        let others = "FROM pg_stat_activity WHERE datname = 'test0'";
        match engine {
            Engine::MariaDb => database.ask("", "KILL USER app"),
            _ => database.ask(
                "",
                &format!("SELECT pg_terminate_backend(pid, 10000) {others}"),
            ),
        };
        assert_eq!(
            [
                client.get("/marks/1").status,
                post(&server, "/marks/2", "").status
            ],
            [200, 200]
        );

        database.stop();
        assert_eq!(
            [
                client.get("/marks/1").status,
                post(&server, "/marks/3", "").status
            ],
            [503, 503]
        );
        database.resume();
        until("it serves again", || client.get("/marks/2").status == 200);
        assert_eq!(
            [
                server.get("/marks/3").status,
                post(&server, "/marks/3", "").status
            ],
            [404, 200]
        );
        assert!(!server.log().contains("s3cret"));
    }
}

#[test]
fn on_postgresql_reads_share_a_connection_and_no_write_is_repeated() {
    let database = DatabaseServer::start(Engine::Postgres);
    let url = database.fresh_url();
    let server = start(&url, json!({}));
    let mut client = server.connect();
    until("reads are pipelined", || {
        client.get("/marks/1").status == 404 && metric(&server, "queries_pipelined_total") > 10.0
    });

    with(&url, async |db| {
        db.script(
            "
            CREATE SEQUENCE calls; CREATE TABLE t (n INT);
            CREATE FUNCTION note(writes BOOL) RETURNS INT LANGUAGE plpgsql AS $$ BEGIN
                IF writes THEN INSERT INTO t VALUES (1); END IF; RETURN pg_backend_pid(); END $$;
            CREATE FUNCTION die() RETURNS BOOL LANGUAGE sql AS
                $$ SELECT nextval('calls'); SELECT pg_terminate_backend(pg_backend_pid()) $$;",
        )
        .await?;
        let note = |writes: bool| sql("SELECT note(?)").bind(writes).one::<i32>(&db);
        eventually("they share", async || {
            together([false; 30].map(note))
                .await
                .unwrap()
                .windows(2)
                .all(|it| it[0] == it[1])
        })
        .await;
        together([true; 30].map(note)).await?;
        assert_eq!(select("t").count(&db).await?, 30);

        assert_eq!(
            kind(sql("SELECT die()").execute(&db).await),
            Some(ErrorKind::Unavailable)
        );
        assert_eq!(
            sql("SELECT last_value FROM calls").one::<i64>(&db).await?,
            1
        );
        Ok(())
    });
}

#[test]
fn postgresqls_domains_arrays_and_other_types_work() {
    let database = DatabaseServer::start(Engine::Postgres);
    with_settings(
        &database.fresh_url(),
        |it| (it.pool_max, it.statements) = (1, 5),
        async |db| {
            db.script(
                "
            CREATE TYPE mood AS ENUM ('very_good', 'so, so'); CREATE DOMAIN feeling AS mood;
            CREATE DOMAIN positive AS INT CHECK (VALUE > 0); CREATE DOMAIN few AS positive[];",
            )
            .await?;
            round_trip(&db, &["positive"], &[7]).await?;
            round_trip(&db, &["positive[]"], &[vec![1, 2]]).await?;
            round_trip(&db, &["few"], &[vec![1, 2]]).await?;
            round_trip(&db, &["feeling[]"], &[vec![Mood::Fair]]).await?;
            round_trip(&db, &["BYTEA[]"], &[vec![vec![0u8, b'"']]]).await?;
            round_trip(&db, &["INET"], &["10.0.0.1".to_owned()]).await?;
            db.script("CREATE DOMAIN fresh AS INT").await?;
            let text = "SELECT '{1}'::fresh[] a, 'infinity'::date b, 'NaN'::numeric c, '{\"k\": 1}'::jsonb ? 'k' d, $1::int[] e";
            let row: Row = sql(text).bind(vec![1]).one(&db).await?;
            assert_eq!(
                json!(row),
                json!({"a": [1], "b": "infinity", "c": "NaN", "d": true, "e": [1]})
            );
            assert_eq!(
                kind(sql("SELECT 0::positive").execute(&db).await),
                Some(ErrorKind::Check)
            );
            assert_eq!(
                kind(sql("COPY t FROM STDIN").execute(&db).await),
                Some(ErrorKind::Misuse)
            );
            for n in 0..50 {
                sql(format!("SELECT {n}")).execute(&db).await?;
            }
            assert!((5..=6).contains(&select("pg_prepared_statements").count(&db).await?));
            Ok(())
        },
    );
}

#[test]
fn mariadb_keeps_a_bounded_number_of_statements() {
    let database = DatabaseServer::start(Engine::MariaDb);
    with_settings(
        &database.fresh_url(),
        |it| (it.pool_max, it.statements) = (1, 5),
        async |db| {
            for n in 0..50 {
                sql(format!("SELECT {n}")).execute(&db).await?;
            }
            let (_, kept): (String, String) = sql("SHOW GLOBAL STATUS LIKE 'Prepared_stmt_count'")
                .one(&db)
                .await?;
            assert!(["5", "6"].contains(&&*kept), "{kept}");
            let odd: Row = sql("SELECT CAST('0000-00-00' AS DATE) a, SEC_TO_TIME(90000) b")
                .one(&db)
                .await?;
            assert!(
                odd.iter()
                    .all(|(_, value)| matches!(value, Value::Text(_) | Value::Null)),
                "{odd:?}"
            );
            Ok(())
        },
    );
}

/// The names are PostgreSQL's. The other two scripts have them without underscores.
const CHINOOK_QUERIES: [&str; 5] = [
    "SELECT ar.name, count(*), max(t.milliseconds) FROM Artist ar JOIN Album al ON al.artist_id = ar.artist_id \
     JOIN Track t ON t.album_id = al.album_id GROUP BY ar.artist_id, ar.name ORDER BY ar.artist_id",
    "SELECT billing_country, round(sum(total), 2), count(*) FROM Invoice GROUP BY billing_country ORDER BY 3, 1",
    "SELECT i.invoice_date, i.total, c.first_name, c.city FROM Invoice i JOIN Customer c ON c.customer_id = i.customer_id \
     ORDER BY i.invoice_id",
    "SELECT e.birth_date, coalesce(b.last_name, '-') FROM Employee e LEFT JOIN Employee b ON b.employee_id = e.reports_to \
     ORDER BY e.employee_id",
    "SELECT name, unit_price FROM Track WHERE name LIKE '%ç%' ORDER BY track_id",
];

/// SQLite's client writes 1.90 as 1.9, so no number keeps zeros at its end.
fn comparable(printed: &str) -> Vec<Vec<&str>> {
    fn trim(field: &str) -> &str {
        let is_fraction = field.contains('.') && field.parse::<f64>().is_ok();
        if is_fraction {
            field.trim_end_matches('0').trim_end_matches('.')
        } else {
            field
        }
    }
    printed
        .lines()
        .map(|line| line.split('\t').map(trim).collect())
        .collect()
}

#[test]
#[ignore = "needs the folder of Chinook's scripts in CHINOOK"]
fn chinook_agrees_with_each_databases_own_client() {
    let (folder, dir) = (
        std::env::var("CHINOOK").unwrap(),
        tempfile::tempdir().unwrap(),
    );
    for (engine, script, name) in [
        (None, "Sqlite", ""),
        (Some(Engine::Postgres), "PostgreSql", "chinook"),
        (Some(Engine::MariaDb), "MySql", "Chinook"),
    ] {
        let (server, file) = (
            engine.map(DatabaseServer::start),
            dir.path().join("chinook.db"),
        );
        let ask = |database: &str, input: &str| {
            let mut sqlite = Command::new("sqlite3");
            sqlite.args(["-bail", "-tabs"]).arg(&file);
            std::fs::write(dir.path().join("input"), input).unwrap();
            let mut client = server.as_ref().map_or(sqlite, |it| it.client(database));
            output_of(client.stdin(std::fs::File::open(dir.path().join("input")).unwrap()))
        };
        let script = std::fs::read_to_string(format!("{folder}/Chinook_{script}.sql")).unwrap();
        ask("", script.trim_start_matches('\u{feff}'));
        let url = server
            .as_ref()
            .map_or(format!("sqlite:{}", file.display()), |it| it.url(name));
        for query in CHINOOK_QUERIES {
            let query = if engine == Some(Engine::Postgres) {
                query.into()
            } else {
                query.replace('_', "")
            };
            let theirs = ask(name, &format!("{query};"));
            with(&url, async move |db| {
                let field = |(_, value): (&str, &Value)| match value {
                    Value::Text(text) => text.clone(),
                    Value::DateTime(at) => at.to_string().replace('T', " "),
                    other => json!(other).to_string().replace('"', ""),
                };
                let rows: Vec<Row> = sql(query.clone()).all(&db).await?;
                let ours: String = rows
                    .iter()
                    .map(|row| Vec::from_iter(row.iter().map(field)).join("\t") + "\n")
                    .collect();
                assert!(
                    rows.len() >= 8 && comparable(&ours) == comparable(&theirs),
                    "{query}\n{ours}\n{theirs}"
                );
                Ok(())
            });
        }
        let [table, total] = if engine == Some(Engine::Postgres) {
            ["invoice", "total"]
        } else {
            ["Invoice", "Total"]
        };
        with(&url, async move |db| {
            let sum: reactor_data::Decimal =
                select(table).column(col(total).sum()).one(&db).await?;
            assert_eq!(sum.normalize().to_string(), "2328.6");
            Ok(db.script(&snake_case_names(db.dialect())).await?)
        });
        let server = start(&url, json!({}));
        for way in ["eager", "later", "lazy"] {
            let outcome = suite::models::queries_for(&server, &format!("/music/{way}/999"));
            assert_eq!(outcome, (5.0, "275 347 3503 8715".into()), "{way}");
        }
    }
}

/// Gives what the models read of Chinook the names that it has in PostgreSQL.
fn snake_case_names(dialect: Dialect) -> String {
    let tables = [
        ("Artist", "artist", &["Artist"][..]),
        ("Album", "album", &["Album", "Artist"]),
        ("Track", "track", &["Track", "Album"]),
        ("Playlist", "playlist", &["Playlist"]),
        ("PlaylistTrack", "playlist_track", &["Playlist", "Track"]),
    ];
    let mut script = String::new();
    for (old, new, keys) in tables.into_iter().filter(|_| dialect != Dialect::Postgres) {
        for key in keys {
            script += &format!(
                "ALTER TABLE {old} RENAME COLUMN {key}Id TO {}_id;",
                key.to_lowercase()
            );
        }
        script +=
            &format!("ALTER TABLE {old} RENAME TO passing; ALTER TABLE passing RENAME TO {new};");
    }
    script
}
