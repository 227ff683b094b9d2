//! Values of every type, there and back.

use std::collections::BTreeMap;
use std::fmt::Debug;

use reactor_data::jiff::Timestamp;
use reactor_data::jiff::civil::{date, time};
use reactor_data::prelude::*;
use reactor_data::{Decimal, Dialect, ErrorKind, FromValue, Json, Row, Uuid, Value};
use reactor_server::Result;
use serde_json::json;

use super::{kind, with};

#[derive(Clone, Debug, PartialEq, SqlType)]
pub enum Mood {
    VeryGood,
    #[sql(name = "so, so")]
    Fair,
}

#[derive(Clone, Debug, PartialEq, SqlType)]
struct UserId(i64);

/// `types` are the column's for SQLite, PostgreSQL and MySQL, or one for all.
pub async fn round_trip<T>(db: &Database, types: &[&str], values: &[T]) -> Result<()>
where
    T: Into<Value> + FromValue + Clone + PartialEq + Debug,
{
    let place = [Dialect::Sqlite, Dialect::Postgres, Dialect::MySql]
        .iter()
        .position(|it| *it == db.dialect());
    let declared = types.get(place.unwrap()).unwrap_or(&types[0]);
    db.script(&format!(
        "DROP TABLE IF EXISTS t; CREATE TABLE t (n INTEGER, v {declared} NULL)"
    ))
    .await?;
    let values: Vec<_> = values.iter().cloned().map(Some).chain([None]).collect();
    for (n, value) in values.iter().enumerate() {
        insert("t")
            .set("n", n)
            .set("v", value.clone())
            .execute(db)
            .await?;
    }
    assert_eq!(
        select("t")
            .column("v")
            .order_by("n")
            .all::<Option<T>>(db)
            .await?,
        values,
        "{declared}"
    );
    if !declared.contains("JSON") {
        let first = select("t")
            .column("n")
            .filter(col("v").eq(values[0].clone()));
        assert_eq!(first.all::<i64>(db).await?, [0], "{declared}");
    }
    Ok(())
}

pub fn every_type_comes_back_as_it_went(url: &str) {
    with(url, async |db| {
        let (db, decimal) = (&db, |text: &str| text.parse::<Decimal>().unwrap());
        round_trip(db, &["BIGINT"], &[i64::MIN, 0, i64::MAX]).await?;
        round_trip(db, &["SMALLINT"], &[i16::MIN, i16::MAX]).await?;
        round_trip(db, &["TEXT", "NUMERIC(20)", "BIGINT UNSIGNED"], &[u64::MAX]).await?;
        round_trip(db, &["BIGINT"], &[UserId(7)]).await?;
        round_trip(db, &["DOUBLE PRECISION"], &[0.1, -1e300, f64::MIN_POSITIVE]).await?;
        round_trip(db, &["REAL", "REAL", "FLOAT"], &[0.5f32, 0.1]).await?;
        round_trip(db, &["BOOLEAN"], &[true, false]).await?;
        round_trip(
            db,
            &["TEXT"],
            &["é😀\n\\'", "", "NULL", "007"].map(String::from),
        )
        .await?;
        let large = reactor_tests::noise(15, 17 << 20);
        round_trip(
            db,
            &["BLOB", "BYTEA", "LONGBLOB"],
            &[vec![0, 255, b'\\'], Vec::new(), large],
        )
        .await?;
        round_trip(
            db,
            &["DECIMAL(15, 2)"],
            &["0.10", "-9999999999999.99", "5"].map(decimal),
        )
        .await?;
        round_trip(
            db,
            &["TEXT", "NUMERIC", "DECIMAL(28, 10)"],
            &[decimal("123456789012345678.0123456789")],
        )
        .await?;
        round_trip(
            db,
            &["DATE"],
            &[date(2024, 2, 29), date(1000, 1, 1), date(9999, 12, 31)],
        )
        .await?;
        round_trip(
            db,
            &["TIME(6)"],
            &[time(23, 59, 59, 999_999_000), time(0, 0, 0, 0)],
        )
        .await?;
        let noon = date(1969, 7, 20).at(12, 0, 0, 500_000_000);
        round_trip(
            db,
            &["DATETIME", "TIMESTAMP", "DATETIME(6)"],
            &[noon, date(2040, 1, 1).at(0, 0, 0, 0)],
        )
        .await?;
        let moment: Timestamp = "2026-03-29T02:30:00.000001+02:00".parse()?;
        round_trip(
            db,
            &["TIMESTAMPTZ", "TIMESTAMPTZ", "TIMESTAMP(6)"],
            &[moment],
        )
        .await?;
        let now: Timestamp = sql("SELECT CURRENT_TIMESTAMP").one(db).await?;
        assert!(
            now.duration_until(Timestamp::now()).as_secs().abs() < 600,
            "{now}"
        );
        round_trip(db, &["UUID"], &[Uuid::new_v4(), Uuid::nil()]).await?;
        round_trip(
            db,
            &["JSON TEXT", "JSONB", "JSON"],
            &[json!({"a": [1, null, "é"]}), json!("text"), json!(1)],
        )
        .await?;
        round_trip(
            db,
            &["JSON"],
            &[Json(BTreeMap::from([("k".to_owned(), 1.5)]))],
        )
        .await?;
        if db.dialect() == Dialect::Postgres {
            db.script("CREATE TYPE mood AS ENUM ('very_good', 'so, so')")
                .await?;
        }
        round_trip(
            db,
            &["TEXT", "mood", "ENUM('very_good', 'so, so')"],
            &[Mood::Fair, Mood::VeryGood],
        )
        .await?;
        round_trip(
            db,
            &["JSON", "mood[]", "JSON"],
            &[vec![Some(Mood::Fair), None], Vec::new()],
        )
        .await?;
        round_trip(
            db,
            &["JSON", "INT[]", "JSON"],
            &[vec![vec![1, 2], vec![3, 4]]],
        )
        .await?;
        round_trip(db, &["JSON", "TIMESTAMPTZ[]", "JSON"], &[vec![moment]]).await?;
        let unwritable = Json(BTreeMap::from([((1, 2), 3)]));
        assert_eq!(
            kind(sql("SELECT ?").bind(unwritable).execute(db).await),
            Some(ErrorKind::Misuse)
        );
        Ok(())
    });
}

pub fn a_mismatch_names_the_column_and_both_types(url: &str) {
    #[derive(Debug, FromRow)]
    #[expect(dead_code, reason = "it is never read")]
    struct Wrong {
        absent: i32,
    }

    with(url, async |db| {
        db.script("CREATE TABLE t (title TEXT, big BIGINT, gap TEXT); INSERT INTO t VALUES ('s3cret', 5000000000, NULL)").await?;
        let row: Row = select("t").one(&db).await?;
        let wide = if db.dialect() == Dialect::Postgres {
            "int8"
        } else {
            "bigint"
        };
        for (error, expected) in [
            (
                row.get::<i64>("title").err(),
                "column title is text, and its value cannot be read as i64".to_owned(),
            ),
            (
                row.get::<Option<Mood>>("title").err(),
                "column title is text, and its value cannot be read as Option<Mood>".into(),
            ),
            (
                row.get::<i32>("big").err(),
                format!("column big is {wide}, and its value cannot be read as i32"),
            ),
            (
                row.get::<String>("gap").err(),
                "column gap (text) is null, which String cannot hold; use an Option".into(),
            ),
            (
                select("t").one::<Wrong>(&db).await.err(),
                "the result has no column absent, only title, big, gap".into(),
            ),
            (
                select("t").one::<String>(&db).await.err(),
                "the result has 3 columns, and its type takes 1".into(),
            ),
        ] {
            assert_eq!(
                error.map(|it| (it.kind(), it.to_string())),
                Some((ErrorKind::Type, expected))
            );
        }
        Ok(())
    });
}

pub fn a_dynamic_row_serialises_as_json(url: &str) {
    with(url, async |db| {
        let bytes = if db.dialect() == Dialect::Postgres {
            "BYTEA"
        } else {
            "BLOB"
        };
        db.script(&format!(
            "CREATE TABLE t (n INT, b BOOLEAN, d DECIMAL(8, 2), day DATE, raw {bytes}, gap TEXT)"
        ))
        .await?;
        let row = (
            1,
            true,
            Decimal::new(15, 1),
            date(2026, 1, 2),
            b"hi".to_vec(),
            None::<String>,
        );
        insert("t")
            .columns(["n", "b", "d", "day", "raw", "gap"])
            .rows([row])
            .execute(&db)
            .await?;
        assert_eq!(
            serde_json::to_string(&select("t").all::<Row>(&db).await?)?,
            r#"[{"n":1,"b":true,"d":"1.50","day":"2026-01-02","raw":"aGk=","gap":null}]"#
        );
        Ok(())
    });
}
