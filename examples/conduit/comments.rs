//! Comments on an article.

use reactor_data::jiff::Timestamp;
use reactor_data::prelude::*;
use reactor_server::validate::Validator;
use reactor_server::{Request, Response, Result, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::users::{Followed, User};
use crate::{articles, body, check, must_own, reply, text, time, viewer};

/// The API has no pages of comments, so it gives this many of the newest.
const MAX_SHOWN: u64 = 1000;

#[derive(Default, Model)]
#[model(table = "comments")]
struct Comment {
    #[model(key)]
    id: i64,
    article_id: i64,
    body: String,
    #[model(generated)]
    created_at: Timestamp,
    author_id: i64,
    #[model(belongs_to = "author_id")]
    author: Related<User>,
}

#[derive(Deserialize, Serialize)]
struct Input {
    body: String,
}

pub async fn list(request: Request) -> Result<Response> {
    let all = Comment::select().filter(Comment::ARTICLE_ID.eq(articles::named(&request).await?.id));
    let newest = all
        .order_by(Comment::ID.desc())
        .limit(MAX_SHOWN)
        .all(&request.database().await?)
        .await?;
    reply("comments", views(&newest, &request).await?.into())
}

pub async fn create(mut request: Request) -> Result<Response> {
    let input: Input = body(&mut request, "comment").await?;
    check(Validator::new().field("body", text(10_000)), &input)?;
    let (article_id, author_id) = (articles::named(&request).await?.id, viewer(&request));
    let comment = Comment {
        article_id,
        author_id,
        body: input.body,
        ..Comment::default()
    };
    let comment = comment.insert(&request.database().await?).await?;
    Ok(
        reply("comment", views(&[comment], &request).await?.remove(0))?
            .with_status(StatusCode::CREATED),
    )
}

pub async fn remove(request: Request) -> Result<StatusCode> {
    let (db, article) = (request.database().await?, articles::named(&request).await?);
    let by_id = Comment::select().key(request.param::<i64>("id")?);
    let comment = by_id
        .filter(Comment::ARTICLE_ID.eq(article.id))
        .one(&db)
        .await?;
    must_own(&request, comment.author_id)?;
    comment.delete(&db).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn views(comments: &[Comment], request: &Request) -> Result<Vec<Value>> {
    let (db, mut views) = (request.database().await?, Vec::new());
    let followed = Followed::among(comments.iter().map(|it| it.author_id), request).await?;
    for it in comments {
        let (at, author) = (
            time(it.created_at),
            followed.profile(it.author.load(&db).await?),
        );
        views.push(json!({"id": it.id, "createdAt": at, "updatedAt": at, "body": it.body, "author": author}));
    }
    Ok(views)
}
