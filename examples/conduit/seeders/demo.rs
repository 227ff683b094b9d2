//! Ten authors, with three articles each. They have no password, so nobody can log in as one.

use reactor_data::Fake;
use reactor_data::jiff::Timestamp;
use reactor_data::prelude::*;
use reactor_server::Result;

use crate::articles::Article;
use crate::users::User;

pub async fn run(db: &Database) -> Result<()> {
    let (mut fake, now) = (Fake::new(1), Timestamp::now());
    for number in 1..=10 {
        let (username, email) = (format!("demo{number}"), fake.email());
        let user = User {
            username,
            email,
            bio: Some(fake.sentences(1)),
            ..User::default()
        };
        let author_id = user.upsert_on([User::EMAIL.name()], db).await?.id;
        for part in 1..=3 {
            let article = Article {
                slug: format!("demo-{number}-{part}"),
                title: fake.words(4),
                description: fake.sentences(1),
                body: fake.sentences(12),
                created_at: now,
                updated_at: now,
                author_id,
                ..Article::default()
            };
            article.upsert_on([Article::SLUG.name()], db).await?;
        }
    }
    Ok(())
}
