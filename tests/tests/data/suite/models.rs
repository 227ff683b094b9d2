//! Models and their relations.

use reactor_data::ErrorKind;
use reactor_data::prelude::*;
use serde::Serialize;
use serde_json::json;

use super::application::start;
use super::{create, kind, with};

#[derive(Debug, Default, Model, Serialize)]
#[model(table = "people")]
struct Person {
    #[model(key)]
    id: Option<i64>,
    #[model(name = "full name")]
    name: String,
    #[model(no_update)]
    born: i32,
    #[model(generated)]
    karma: i32,
    #[model(skip)]
    #[serde(skip)]
    is_new: bool,
    #[model(has_one = "person_id")]
    #[serde(skip_serializing_if = "Related::is_unloaded")]
    card: Related<Option<Card>>,
}

#[derive(Debug, Model, Serialize)]
#[model(table = "cards")]
struct Card {
    #[model(key, assigned)]
    code: String,
    person_id: Option<i64>,
    #[model(belongs_to = "person_id")]
    person: Related<Person>,
}

fn person(name: &str) -> Person {
    Person {
        name: name.into(),
        born: 1815,
        ..Person::default()
    }
}

pub fn models_are_saved_found_and_paged(url: &str) {
    with(url, async |db| {
        let name = if is_mysql(&db) {
            "`full name`"
        } else {
            "\"full name\""
        };
        create(&db, &format!("CREATE TABLE people (id KEY_TYPE, {name} VARCHAR(20) UNIQUE, born INT, karma INT DEFAULT 7);
            CREATE TABLE cards (code VARCHAR(9) PRIMARY KEY, person_id BIGINT)")).await?;
        assert_eq!(kind(person("a").update(&db).await), Some(ErrorKind::Misuse));
        let mut ada = person("Ada").insert(&db).await?;
        (ada.name, ada.born, ada.karma, ada.is_new) = ("Ada L.".into(), 0, 0, true);
        db.transact(async |db| Ok(ada.update(db).await?)).await?;
        let expected = json!({"id": 1, "name": "Ada L.", "born": 1815, "karma": 7});
        assert_eq!(json!(Person::find(1, &db).await?), expected);
        assert_eq!(json!(ada.upsert(&db).await?), expected);
        assert_eq!(
            json!(
                person("Ada L.")
                    .upsert_on([Person::NAME.name()], &db)
                    .await?
            ),
            expected
        );
        assert_eq!(kind(Person::find(99, &db).await), Some(ErrorKind::NotFound));

        let crowd = Vec::from_iter((0..25).map(|it| person(&format!("p{it:02}"))));
        assert_eq!(Person::insert_all(&crowd, &db).await?, 25);
        let crowd = || {
            Person::select()
                .filter(Person::NAME.starts_with("p"))
                .filter(Person::BORN.lt(1900))
        };
        let page = crowd()
            .order_by(Person::NAME.desc())
            .paginate(3, 10, &db)
            .await?;
        assert_eq!(
            (
                page.total,
                page.pages,
                page.items.len(),
                &*page.items[0].name
            ),
            (25, 3, 5, "p04")
        );
        assert!(crowd().paginate(u64::MAX, 0, &db).await?.items.is_empty());
        page.items[0].delete(&db).await?;
        assert_eq!(
            (
                kind(page.items[0].delete(&db).await),
                crowd().count(&db).await?
            ),
            (Some(ErrorKind::NotFound), 24)
        );

        let card = |code: &str, person_id| Card {
            code: code.into(),
            person_id,
            person: Related::default(),
        };
        let held = card("0", Some(1)).insert(&db).await?;
        let message = serde_json::to_string(&held).unwrap_err().to_string();
        assert_eq!(message, "the relation Card.person has not been loaded");
        assert_eq!(held.person.load(&db).await?.name, "Ada L.");
        assert_eq!(
            kind(card("1", None).upsert(&db).await?.person.load(&db).await),
            Some(ErrorKind::Type)
        );
        let mut people = Person::select()
            .order_by(Person::ID)
            .limit(2)
            .all(&db)
            .await?;
        assert_eq!(kind(people[1].card.get()), Some(ErrorKind::Misuse));
        Person::CARD
            .with(Card::PERSON)
            .load(&mut people, &db)
            .await?;
        assert_eq!(
            (
                &json!(people)[0]["card"]["person"],
                people[1].card.get()?.is_none()
            ),
            (&expected, true)
        );
        Ok(())
    });
}

fn is_mysql(db: &Database) -> bool {
    db.dialect() == reactor_data::Dialect::MySql
}

/// The queries that a request for `path` makes, and its answer.
pub fn queries_for(server: &reactor_tests::Running, path: &str) -> (f64, String) {
    let count = || super::application::metric(server, "query_duration_seconds_count");
    let (before, text) = (count(), server.get(path).text());
    (count() - before, text)
}

pub fn relations_load_in_a_fixed_number_of_queries(url: &str) {
    with(url, async |db| {
        db.script("CREATE TABLE artist (artist_id INT PRIMARY KEY, name VARCHAR(20));
            CREATE TABLE album (album_id INT PRIMARY KEY, artist_id INT);
            CREATE TABLE track (track_id INT PRIMARY KEY, album_id INT);
            CREATE TABLE playlist (playlist_id INT PRIMARY KEY);
            CREATE TABLE playlist_track (playlist_id INT, track_id INT); INSERT INTO playlist VALUES (0), (1), (2)").await?;
        insert("artist")
            .columns(["artist_id"])
            .rows((0..101).map(|it| [it]))
            .execute(&db)
            .await?;
        insert("album")
            .columns(["album_id", "artist_id"])
            .rows((0..200).map(|it| [it, it / 2]))
            .execute(&db)
            .await?;
        insert("track")
            .columns(["track_id", "album_id"])
            .rows((0..600).map(|it| [it, it / 3]))
            .execute(&db)
            .await?;
        insert("playlist_track")
            .columns(["playlist_id", "track_id"])
            .rows((0..900).map(|it| [it / 600, it % 600]))
            .execute(&db)
            .await?;
        Ok(())
    });
    let server = start(url, json!({}));
    for way in ["eager", "later", "lazy"] {
        assert_eq!(
            queries_for(&server, &format!("/music/{way}/2")),
            (5.0, "2 4 12 24".into()),
            "{way}"
        );
        assert_eq!(
            queries_for(&server, &format!("/music/{way}/999")),
            (5.0, "101 200 600 900".into()),
            "{way}"
        );
    }
}
