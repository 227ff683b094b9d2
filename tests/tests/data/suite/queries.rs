//! Raw and built queries.

use reactor_data::prelude::*;
use reactor_data::{Dialect, ErrorKind, Row, Select, exists, table};
use reactor_server::Result;

use super::{create, kind, with};

async fn library(db: &Database) -> Result<()> {
    let schema = "
        CREATE TABLE authors (id KEY_TYPE, name VARCHAR(50) NOT NULL, born INTEGER,
            CONSTRAINT one_name UNIQUE (name), CONSTRAINT modern CHECK (born > 1000));
        CREATE TABLE books (id KEY_TYPE, author_id BIGINT, title VARCHAR(50), pages INTEGER DEFAULT 1,
            CONSTRAINT written_by FOREIGN KEY (author_id) REFERENCES authors (id));";
    create(db, schema).await?;
    let authors = [("Ada", Some(1815)), ("Émile", Some(1840)), ("Nobody", None)];
    insert("authors")
        .columns(["name", "born"])
        .rows(authors)
        .execute(db)
        .await?;
    let books = [
        (1, "Notes", 60),
        (2, "Nana", 400),
        (2, "100% Germinal", 600),
    ];
    insert("books")
        .columns(["author_id", "title", "pages"])
        .rows(books)
        .execute(db)
        .await?;
    Ok(())
}

pub fn selects_filter_join_group_and_nest(url: &str) {
    with(url, async |db| {
        library(&db).await?;
        let authors = || {
            select("authors")
                .column("authors.id")
                .order_by("authors.id")
        };
        let theirs = || select("books").filter(col("books.author_id").eq(col("authors.id")));
        let long = select("books")
            .column("author_id")
            .filter(col("pages").gt(100));
        let none: [i64; 0] = [];
        let cases: [(Select, &[i64]); 16] = [
            (authors().filter(col("born").between(1800, 1820)), &[1]),
            (
                authors()
                    .filter(col("born").is_null().or(col("id").eq(1)))
                    .filter(col("id").ne(3)),
                &[1],
            ),
            (
                authors()
                    .filter(sql("id = ? OR id = ? -- why").bind(1).bind(2))
                    .filter(col("id").gt(1)),
                &[2],
            ),
            (authors().filter(((col("born") - 1800) * 2).eq(80)), &[2]),
            (authors().filter(col("id").is_in([1, 3])), &[1, 3]),
            (authors().filter(col("born").is_in(none)), &[]),
            (authors().filter(col("born").not_in(none)), &[1, 2, 3]),
            (authors().filter(col("id").in_query(long)), &[2]),
            (authors().filter(!exists(theirs())), &[3]),
            (
                authors().filter(reactor_data::value(2).eq(theirs().column(count_all()))),
                &[2],
            ),
            (authors().filter(col("name").starts_with("aD")), &[1]),
            (
                authors().filter(exists(theirs().filter(col("title").contains("%")))),
                &[2],
            ),
            (authors().filter(col("id").eq(99_999_999_999i64)), &[]),
            (authors().offset(1), &[2, 3]),
            (authors().limit(1).offset(1), &[2]),
            (
                authors()
                    .distinct()
                    .join("books", col("author_id").eq(col("authors.id"))),
                &[1, 2],
            ),
        ];
        for (query, expected) in cases {
            let shown = query.to_sql(db.dialect())?;
            assert_eq!(query.clone().all::<i64>(&db).await?, expected, "{shown:?}");
            assert_eq!(query.count(&db).await?, expected.len() as u64, "{shown:?}");
        }
        let totals = select(table("authors").alias("a"))
            .left_join(
                table("books").alias("b"),
                col("b.author_id").eq(col("a.id")),
            )
            .columns([
                col("a.name"),
                col("b.id").count().alias("n"),
                col("pages").sum().coalesce(0).alias("pages"),
            ])
            .group_by("a.name")
            .having(col("b.id").count().ne(1));
        let totals: Vec<(String, i64, i64)> = select(totals.alias("t"))
            .order_by(col("pages").desc())
            .all(&db)
            .await?;
        assert_eq!(totals, [("Émile".into(), 2, 1000), ("Nobody".into(), 0, 0)]);
        let pages = col("pages");
        let summary = select("books").columns([
            pages.clone().min(),
            pages.clone().max(),
            pages.avg(),
            col("author_id").count_distinct(),
        ]);
        let (least, most, mean, writers): (i32, i32, f64, u32) = summary.one(&db).await?;
        assert_eq!((least, most, mean.round(), writers), (60, 600, 353.0, 2));
        assert_eq!(
            select("authors")
                .join("books", col("author_id").eq(col("authors.id")))
                .count(&db)
                .await?,
            3
        );
        Ok(())
    });
}

pub fn names_and_values_stay_data(url: &str) {
    with(url, async |db| {
        let (name, text) = ("a\"b`c ?; --$1", "'); DROP TABLE t; -- \\' ? $1 😀");
        let quoted = match db.dialect() {
            Dialect::MySql => format!("`{}`", name.replace('`', "``")),
            _ => format!("\"{}\"", name.replace('"', "\"\"")),
        };
        db.script(&format!("CREATE TABLE {quoted} ({quoted} TEXT)"))
            .await?;
        insert(name).set(name, text).execute(&db).await?;
        let query = select(name)
            .column(col(name).alias(name))
            .filter(col(name).eq(text));
        assert!(!query.to_sql(db.dialect())?.0.contains("DROP"));
        assert_eq!(query.one::<Row>(&db).await?.get::<String>(name)?, text);
        assert_eq!(
            kind(select(name).column("misspelt").all::<String>(&db).await),
            Some(ErrorKind::Other)
        );
        let both = sql("SELECT $2, '?', $1, $2")
            .bind(1)
            .bind(2)
            .one::<(i64, String, i64, i64)>(&db);
        assert_eq!(both.await?, (2, "?".into(), 1, 2));
        assert_eq!(
            kind(sql("SELECT ?, ?").bind(1).execute(&db).await),
            Some(ErrorKind::Misuse)
        );
        assert!(sql("SELECT 1; SELECT 2").execute(&db).await.is_err());
        Ok(())
    });
}

pub fn changes_count_and_return_their_rows(url: &str) {
    with(url, async |db| {
        library(&db).await?;
        let his = || col("author_id").eq(2);
        assert_eq!(
            update("books")
                .set("pages", col("pages"))
                .filter(his())
                .execute(&db)
                .await?,
            2
        );
        let longer = update("books")
            .set("pages", col("pages") + 1)
            .set("author_id", 1)
            .filter(his());
        let mut changed: Vec<(i64, i32)> = longer.returning(["id", "pages"]).all(&db).await?;
        changed.sort();
        assert_eq!(changed, [(2, 401), (3, 601)]);
        let nobody = update("books")
            .set("pages", 0)
            .filter(his())
            .returning(["id"]);
        assert_eq!(nobody.optional::<i64>(&db).await?, None);
        let gone: Row = delete("books")
            .filter(col("id").eq(1))
            .returning(["*"])
            .one(&db)
            .await?;
        assert_eq!(gone.get::<String>("title")?, "Notes");
        assert_eq!(
            kind(delete("books").execute(&db).await),
            Some(ErrorKind::Misuse)
        );
        assert_eq!(delete("books").all_rows().execute(&db).await?, 2);
        assert_eq!(sql("CREATE TABLE other (n INTEGER)").execute(&db).await?, 0);
        assert_eq!(
            insert("books").returning(["pages"]).one::<i32>(&db).await?,
            1
        );
        Ok(())
    });
}

pub fn inserts_update_or_skip_what_is_there(url: &str) {
    with(url, async |db| {
        library(&db).await?;
        let add = |rows: [(&str, i32); 2]| insert("authors").columns(["name", "born"]).rows(rows);
        let new: Vec<(i64, String)> = add([("C", 1900), ("D", 1901)])
            .returning(["id", "name"])
            .all(&db)
            .await?;
        assert_eq!(new, [(4, "C".into()), (5, "D".into())]);
        assert_eq!(
            add([("Ada", 1900), ("E", 1900)])
                .or_ignore()
                .execute(&db)
                .await?,
            1
        );
        let skipping = add([("Ada", 1900), ("F", 1900)])
            .or_ignore()
            .returning(["name"]);
        assert_eq!(skipping.all::<String>(&db).await?, ["F"]);
        assert_eq!(
            add([("Ada", 1816), ("G", 1900)])
                .or_update(["name"], ["born"])
                .execute(&db)
                .await?,
            2
        );
        let upsert = add([("Ada", 1817), ("C", 1900)])
            .or_update(["name"], ["born"])
            .returning(["id", "born"]);
        assert_eq!(upsert.all::<(i64, i32)>(&db).await?, [(1, 1817), (4, 1900)]);
        assert_eq!(
            kind(add([("H", 1900), ("I", 1)]).or_ignore().execute(&db).await),
            Some(ErrorKind::Check)
        );
        assert_eq!(
            insert("authors")
                .columns(["name"])
                .rows(Vec::<[&str; 1]>::new())
                .execute(&db)
                .await?,
            0
        );
        assert_eq!(select("authors").count(&db).await?, 8);
        Ok(())
    });
}

pub fn an_insert_of_any_size_is_atomic(url: &str) {
    with(url, async |db| {
        db.script("CREATE TABLE t (a INTEGER PRIMARY KEY, b INTEGER, c TEXT)")
            .await?;
        let many = || {
            insert("t")
                .columns(["a", "b", "c"])
                .rows((0..40_000).map(|it| (it, -it, "x")))
        };
        assert_eq!(
            kind(many().rows([(7, 0, "again")]).execute(&db).await),
            Some(ErrorKind::Unique)
        );
        assert_eq!(select("t").count(&db).await?, 0);
        assert_eq!(many().execute(&db).await?, 40_000);
        assert_eq!(
            select("t").column(col("b").sum()).one::<i64>(&db).await?,
            -799_980_000
        );
        assert_eq!(
            select("t")
                .filter(col("a").is_in(0..32_000))
                .count(&db)
                .await?,
            32_000
        );
        assert_eq!(
            kind(
                select("t")
                    .filter(col("a").is_in(0..40_000))
                    .count(&db)
                    .await
            ),
            Some(ErrorKind::Misuse)
        );
        Ok(())
    });
}

pub fn results_come_in_every_shape(url: &str) {
    #[derive(Debug, FromRow, PartialEq)]
    struct Author {
        born: Option<i16>,
        #[row(name = "name")]
        r#type: String,
    }

    with(url, async |db| {
        library(&db).await?;
        let by_id = |id| select("authors").filter(col("id").eq(id));
        let ada = Author {
            born: Some(1815),
            r#type: "Ada".into(),
        };
        assert_eq!(by_id(1).one::<Author>(&db).await?, ada);
        assert_eq!(by_id(9).optional::<Author>(&db).await?, None);
        assert_eq!(
            kind(by_id(9).one::<Author>(&db).await),
            Some(ErrorKind::NotFound)
        );
        let (first, count) =
            together((by_id(1).one::<Author>(&db), select("books").count(&db))).await?;
        assert_eq!((first, count), (ada, 3));
        let echo = |n: i64| sql("SELECT ? + 0").bind(n).one::<i64>(&db);
        assert_eq!(
            together(Vec::from_iter((0..500).map(echo))).await?,
            Vec::from_iter(0..500)
        );
        assert_eq!(
            kind(together([1, 9].map(|id| by_id(id).one::<Row>(&db))).await),
            Some(ErrorKind::NotFound)
        );

        let mut rows = select("authors")
            .column("id")
            .order_by("id")
            .stream::<i64>(&db);
        assert_eq!(
            [
                rows.next().await?,
                rows.next().await?,
                rows.next().await?,
                rows.next().await?
            ],
            [Some(1), Some(2), Some(3), None]
        );
        assert_eq!(
            kind(select("nothing").stream::<Row>(&db).next().await),
            Some(ErrorKind::Other)
        );
        Ok(())
    });
}

pub fn violations_are_told_apart(url: &str) {
    with(url, async |db| {
        library(&db).await?;
        let (author, is_sqlite) = (
            |name: Option<&str>| insert("authors").set("name", name),
            db.dialect() == Dialect::Sqlite,
        );
        let parent = delete("authors").filter(col("id").eq(1));
        for (result, kind, named, by_sqlite) in [
            (
                author(Some("Ada")).execute(&db).await,
                ErrorKind::Unique,
                "one_name",
                Some("authors.name"),
            ),
            (
                author(None).execute(&db).await,
                ErrorKind::NotNull,
                "name",
                Some("authors.name"),
            ),
            (
                insert("authors").set("born", 1900).execute(&db).await,
                ErrorKind::NotNull,
                "name",
                Some("authors.name"),
            ),
            (
                author(Some("Old")).set("born", 1).execute(&db).await,
                ErrorKind::Check,
                "modern",
                Some("modern"),
            ),
            (
                insert("books").set("author_id", 9).execute(&db).await,
                ErrorKind::ForeignKey,
                "written_by",
                None,
            ),
            (
                parent.execute(&db).await,
                ErrorKind::ForeignKey,
                "written_by",
                None,
            ),
        ] {
            let error = result.unwrap_err();
            assert_eq!(
                (error.kind(), error.constraint()),
                (kind, if is_sqlite { by_sqlite } else { Some(named) }),
                "{error}"
            );
            assert!(
                error.code().is_some() && !error.to_string().contains("Ada"),
                "{error}"
            );
        }
        Ok(())
    });
}
