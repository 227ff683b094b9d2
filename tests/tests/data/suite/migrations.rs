//! Migrations that are run from code, and the schema builder.

use futures_util::future::LocalBoxFuture;
use reactor_data::prelude::*;
use reactor_data::schema::{Action, Schema};
use reactor_data::{Decimal, Dialect, ErrorKind, MigrationState, Migrations, Row, Seeders, jiff};
use reactor_server::Result;

use super::{kind, with};

type Work<'s> = LocalBoxFuture<'s, Result<()>>;

fn create(schema: &Schema) -> Work<'_> {
    Box::pin(async move {
        schema
            .create_table("teams", |table| {
                table.id();
                table.string("name", 20).unique();
                table.integer("size").default(1);
                table.text("motto").default("it's \\ fine");
                table.enumeration("league", ["a", "b"]).default("a");
                table.decimal("budget", 24, 4).nullable();
                table.boolean("active").default(true);
                table.timestamp("founded").default_now();
                table.uuid("token").nullable();
                table.json("extra").nullable();
            })
            .await?;
        schema
            .create_table("players", |table| {
                table
                    .big_integer("team_id")
                    .primary()
                    .references("teams", "id")
                    .on_delete(Action::Cascade);
                table.small_integer("shirt").primary();
                table.integer("twice").computed("shirt * 2");
                table.date("born").nullable().index();
            })
            .await?;
        Ok(schema
            .sql("CREATE VIEW names AS SELECT id, motto FROM teams")
            .await?)
    })
}

fn uncreate(schema: &Schema) -> Work<'_> {
    Box::pin(async move {
        schema.sql("DROP VIEW names").await?;
        schema.drop_table("players").await?;
        Ok(schema.drop_table("teams").await?)
    })
}

fn alter(schema: &Schema) -> Work<'_> {
    Box::pin(async move {
        schema
            .alter_table("teams", |table| {
                table.string("name", 80).nullable().change();
                table.big_integer("size").default(11).change();
                table.rename_column("size", "headcount");
                table.rename_index("teams_name_unique", "one_name");
                table.timestamp("seen").default_now();
                table
                    .big_integer("rival_id")
                    .nullable()
                    .references("teams", "id")
                    .on_delete(Action::SetNull);
                table.enumeration("tier", ["x"]).nullable();
                table.index(["seen", "name"]);
                table.check("some", "headcount > 0");
            })
            .await?;
        Ok(schema.rename_table("players", "members").await?)
    })
}

fn unalter(schema: &Schema) -> Work<'_> {
    Box::pin(async move {
        schema.rename_table("members", "players").await?;
        schema
            .alter_table("teams", |table| {
                table.drop_constraint("some");
                table.drop_constraint("teams_rival_id_foreign");
                table
                    .foreign_key(["rival_id"], "teams", ["id"])
                    .name("again");
                ["tier", "rival_id", "seen"]
                    .into_iter()
                    .for_each(|it| table.drop_column(it));
                table.rename_index("one_name", "teams_name_unique");
                table.rename_column("headcount", "size");
                table.integer("size").default(1).change();
                table.string("name", 20).change();
            })
            .await?;
        Ok(())
    })
}

/// The database's own account of its schema.
async fn described(db: &Database) -> Result<Vec<String>> {
    let queries: &[&str] = match db.dialect() {
        Dialect::Postgres => &[
            "SELECT table_name, column_name, data_type, is_nullable, column_default, character_maximum_length FROM information_schema.columns WHERE table_schema = 'public'",
            "SELECT indexdef FROM pg_indexes WHERE schemaname = 'public'",
            "SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint WHERE connamespace = 'public'::regnamespace",
        ],
        Dialect::MySql => &[
            "SELECT table_name, column_name, column_type, is_nullable, column_default FROM information_schema.columns WHERE table_schema = DATABASE()",
            "SELECT table_name, index_name, column_name, non_unique FROM information_schema.statistics WHERE table_schema = DATABASE()",
            "SELECT table_name, constraint_name FROM information_schema.table_constraints WHERE table_schema = DATABASE()",
        ],
        _ => &["SELECT name, sql FROM sqlite_schema WHERE name <> 'sqlite_sequence'"],
    };
    let mut lines = Vec::new();
    for query in queries {
        lines.extend(
            sql(*query)
                .all::<Row>(db)
                .await?
                .iter()
                .map(|it| serde_json::to_string(it).unwrap()),
        );
    }
    lines.retain(|it| !it.contains("reactor_migrations"));
    lines.sort();
    Ok(lines)
}

pub fn up_down_and_up_give_one_schema_and_keep_the_rows(url: &str) {
    with(url, async |db| {
        let first = Migrations::new().file("1", b"", Some([create, uncreate]));
        let both = first.clone().file("2", b"", Some([alter, unalter]));
        assert_eq!(first.up(&db).await?, ["1"]);
        let created = described(&db).await?;
        let budget: Decimal = "12345678901234567890.1234".parse()?;
        let team = |name: &str| insert("teams").set("name", name).set("budget", budget);
        for name in ["a", "A", "gone"] {
            team(name).execute(&db).await?;
        }
        delete("teams").filter(col("id").eq(3)).execute(&db).await?;
        insert("players")
            .columns(["team_id", "shirt"])
            .rows([(1, 7), (2, 7)])
            .execute(&db)
            .await?;

        assert_eq!(both.up(&db).await?, ["2"]);
        let altered = described(&db).await?;
        let row = team(&"x".repeat(80)).returning([
            "id",
            "headcount",
            "motto",
            "budget",
            "active",
            "seen",
        ]);
        let (id, count, motto, kept, active, seen): (
            i64,
            i64,
            String,
            Decimal,
            bool,
            jiff::Timestamp,
        ) = row.one(&db).await?;
        assert_eq!(
            (id, count, &*motto, kept, active),
            (4, 11, "it's \\ fine", budget, true)
        );
        assert!(seen.duration_until(jiff::Timestamp::now()).abs().as_mins() < 10);
        assert_eq!(
            select("teams")
                .filter(col("seen").eq(seen))
                .filter(col("id").eq(4))
                .count(&db)
                .await?,
            1
        );
        assert_eq!(kind(team("a").execute(&db).await), Some(ErrorKind::Unique));
        assert_eq!(
            kind(team("b").set("rival_id", 99).execute(&db).await),
            Some(ErrorKind::ForeignKey)
        );
        assert_eq!(
            kind(team("b").set("league", "c").execute(&db).await),
            Some(ErrorKind::Check)
        );
        assert_eq!(
            kind(team("b").set("headcount", 0).execute(&db).await),
            Some(ErrorKind::Check)
        );
        delete("teams").filter(col("id").gt(1)).execute(&db).await?;
        assert_eq!(
            select("members")
                .columns(["team_id", "twice"])
                .all::<(i64, i64)>(&db)
                .await?,
            [(1, 14)]
        );

        assert_eq!(both.down(1, &db).await?, ["2"]);
        assert_eq!(
            (described(&db).await?, select("names").count(&db).await?),
            (created, 1)
        );
        both.up(&db).await?;
        assert_eq!(
            Vec::from_iter(both.status(&db).await?.iter().map(|it| it.batch)),
            [Some(1), Some(2)]
        );
        assert_eq!(both.down(5, &db).await?, ["2", "1"]);
        assert_eq!(described(&db).await?, [""; 0]);
        both.up(&db).await?;
        assert_eq!(described(&db).await?, altered);
        Ok(())
    });
}

const TRIGGERS: &str = "\u{feff}-- migrate:up\r
CREATE TABLE t (n INT, note VARCHAR(9)); -- one; two\r
-- migrate:up sqlite\r
CREATE TRIGGER g AFTER INSERT ON t BEGIN UPDATE t SET note = CASE WHEN n > 0 THEN 'a;b' END; END;\r
-- migrate:up postgres\r
CREATE FUNCTION f() RETURNS trigger AS $$ BEGIN new.note = 'a;b'; RETURN new; END; $$ LANGUAGE plpgsql;\r
CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION f();\r
-- migrate:up mysql\r
DELIMITER //\r
CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW BEGIN SET new.note = 'a;b'; END//\r
";

const INDEX: &str = "-- migrate:no-transaction
-- migrate:up postgres
CREATE INDEX CONCURRENTLY i ON t (n);
-- migrate:up sqlite mysql
CREATE INDEX i ON t (n);";

pub fn files_of_sql_run_and_the_history_tells_all(url: &str) {
    use MigrationState::*;
    with(url, async |db| {
        let states = async |all: &Migrations| {
            Vec::from_iter(all.status(&db).await.unwrap().iter().map(|it| it.state))
        };
        let base = Migrations::new().sql("b", INDEX).sql("a", TRIGGERS);
        assert_eq!(base.up(&db).await?, ["a", "b"]);
        assert!(
            base.down(1, &db)
                .await
                .unwrap_err()
                .to_string()
                .contains("b.sql has no `-- migrate:down`")
        );

        // Without a change of schema, even MySQL rolls back.
        let failing = base.clone().sql(
            "c",
            "INSERT INTO t (n) VALUES (1);\n\nINSERT INTO nowhere VALUES (1)",
        );
        let message = failing.up(&db).await.unwrap_err().to_string();
        assert!(
            message.starts_with("c.sql:3: statement 2 (INSERT INTO nowhere VALUES (1)): ")
                && message.ends_with("changed nothing."),
            "{message}"
        );
        assert_eq!(
            (select("t").count(&db).await?, states(&failing).await),
            (0, vec![Applied, Applied, LocalOnly])
        );

        let halting = base.clone().sql(
            "c",
            "-- migrate:no-transaction\nINSERT INTO t (n) VALUES (1); BREAK",
        );
        for _ in 0..2 {
            let message = halting.up(&db).await.unwrap_err().to_string();
            assert!(
                message.contains("after statement 1") && message.contains("--from 2"),
                "{message}"
            );
        }
        assert_eq!(
            select("t").column("note").all::<String>(&db).await?,
            ["a;b"]
        );
        let other = Migrations::new()
            .sql("a", &TRIGGERS.replace('\r', ""))
            .sql("b", "SELECT 1")
            .sql("d", "BREAK");
        assert_eq!(states(&other).await, [Applied, Changed, Partial, LocalOnly]);
        assert_eq!(
            (other.sync(&db).await?.len(), states(&other).await),
            (3, vec![Applied; 3])
        );
        assert_eq!(states(&base).await, [Applied, Changed, DatabaseOnly]);

        let seeders = Seeders::new().sql(
            "a",
            "INSERT INTO t (n) VALUES (2); INSERT INTO nowhere VALUES (1)",
        );
        assert!(seeders.run_all(&db).await.is_err());
        assert_eq!(select("t").count(&db).await?, 1);
        update("reactor_migrations")
            .set("format", 2)
            .all_rows()
            .execute(&db)
            .await?;
        assert!(
            base.up(&db)
                .await
                .unwrap_err()
                .to_string()
                .contains("has format 2")
        );
        Ok(())
    });
}

pub fn a_table_written_in_sql_keeps_its_constraints(url: &str) {
    fn widen(schema: &Schema) -> Work<'_> {
        Box::pin(async move {
            schema
                .alter_table("c", |table| {
                    table.integer("p").nullable().change();
                    table.string("code", 30).default("z").change();
                    table.drop_column("spare");
                })
                .await?;
            Ok(())
        })
    }
    const TABLES: &str = "CREATE TABLE p (id INT PRIMARY KEY);
        CREATE TABLE c (id INTEGER PRIMARY KEY, -- the key, (really
            p INT NOT NULL REFERENCES p (id) ON DELETE CASCADE, code VARCHAR(5) DEFAULT NULL UNIQUE, spare INT UNIQUE);
        INSERT INTO p VALUES (1), (2); INSERT INTO c VALUES (5, 1, 'a', 1), (9, 2, 'b', 2)";
    with(url, async |db| {
        let all = Migrations::new()
            .sql("1", TABLES)
            .file("2", b"", Some([widen; 2]));
        all.up(&db).await?;
        let orphaning = all.sql("3", "UPDATE c SET p = 7").up(&db).await;
        assert_eq!(kind(orphaning), Some(ErrorKind::ForeignKey));
        insert("c").set("id", 10).execute(&db).await?;
        assert_eq!(
            kind(insert("c").set("id", 11).execute(&db).await),
            Some(ErrorKind::Unique)
        );
        delete("p").filter(col("id").eq(1)).execute(&db).await?;
        let rows: Vec<(i64, Option<i64>, String)> = select("c").order_by("id").all(&db).await?;
        assert_eq!(rows, [(9, Some(2), "b".into()), (10, None, "z".into())]);
        Ok(())
    });
}
