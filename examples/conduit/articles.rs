//! Articles, their tags and favourites.

use std::collections::{BTreeSet, HashMap};

use reactor_data::jiff::Timestamp;
use reactor_data::prelude::*;
use reactor_data::{Select, Uuid};
use reactor_server::validate::{Rule, Validator};
use reactor_server::{Request, Response, Result, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::users::{Followed, User};
use crate::{body, check, must_own, reply, text, time, toggle, viewer};

const MAX_LIMIT: u64 = 100;

#[derive(Default, Model)]
#[model(table = "articles")]
pub struct Article {
    #[model(key)]
    pub id: i64,
    pub slug: String,
    pub title: String,
    pub description: String,
    pub body: String,
    #[model(no_update)]
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub author_id: i64,
    #[model(belongs_to = "author_id")]
    pub author: Related<User>,
    #[model(has_many = "article_id")]
    pub tags: Related<Vec<Tag>>,
}

#[derive(Model)]
#[model(table = "tags")]
pub struct Tag {
    #[model(key)]
    id: i64,
    article_id: i64,
    name: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Input {
    title: Option<String>,
    description: Option<String>,
    body: Option<String>,
    tag_list: Option<BTreeSet<String>>,
}

#[derive(Deserialize)]
struct Filter {
    tag: Option<String>,
    author: Option<String>,
    favorited: Option<String>,
    limit: Option<u64>,
    offset: Option<u64>,
}

pub async fn named(request: &Request) -> Result<Article> {
    let by_slug = Article::select().filter(Article::SLUG.eq(request.param::<String>("slug")?));
    Ok(by_slug.one(&request.database().await?).await?)
}

pub async fn list(request: Request, is_feed: bool) -> Result<Response> {
    let (db, filter) = (request.database().await?, request.query::<Filter>()?);
    let user = |name: String| {
        select("users")
            .column(User::ID)
            .filter(User::USERNAME.eq(name))
    };
    let by = |table, column: &str, user: Select| {
        select(table)
            .column(column)
            .filter(col("user_id").in_query(user))
    };
    let me = select("users")
        .column(User::ID)
        .filter(User::ID.eq(viewer(&request)));
    let conditions = [
        is_feed.then(|| Article::AUTHOR_ID.in_query(by("follows", "author_id", me))),
        filter
            .author
            .map(|it| Article::AUTHOR_ID.in_query(user(it))),
        filter
            .favorited
            .map(|it| Article::ID.in_query(by("favorites", "article_id", user(it)))),
        filter.tag.map(|it| {
            Article::ID.in_query(
                select("tags")
                    .column(Tag::ARTICLE_ID)
                    .filter(Tag::NAME.eq(it)),
            )
        }),
    ];
    let query = || {
        conditions
            .iter()
            .flatten()
            .fold(Article::select(), |query, it| query.filter(it.clone()))
    };
    let page = query()
        .order_by(Article::ID.desc())
        .limit(filter.limit.unwrap_or(20).min(MAX_LIMIT));
    let (page, count) = together((
        page.offset(filter.offset.unwrap_or(0)).all(&db),
        query().count(&db),
    ))
    .await?;
    Response::json(&json!({"articles": views(&page, &request).await?, "articlesCount": count}))
}

/// Shows one, after making it a favourite for a POST or no longer one for a DELETE.
pub async fn show(request: Request) -> Result<Response> {
    let article = named(&request).await?;
    toggle(&request, "favorites", "article_id", article.id).await?;
    reply("article", views(&[article], &request).await?.remove(0))
}

pub async fn create(request: Request) -> Result<Response> {
    let article = Article {
        author_id: viewer(&request),
        ..Article::default()
    };
    Ok(save(article, request)
        .await?
        .with_status(StatusCode::CREATED))
}

pub async fn update(request: Request) -> Result<Response> {
    let article = named(&request).await?;
    must_own(&request, article.author_id)?;
    save(article, request).await
}

pub async fn remove(request: Request) -> Result<StatusCode> {
    let article = named(&request).await?;
    must_own(&request, article.author_id)?;
    article.delete(&request.database().await?).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn tags(request: Request) -> Result<Response> {
    let tags = select("tags").column(Tag::NAME).group_by(Tag::NAME);
    let popular = tags
        .order_by(count_all().desc())
        .order_by(Tag::NAME)
        .limit(MAX_LIMIT);
    reply(
        "tags",
        json!(popular.all::<String>(&request.database().await?).await?),
    )
}

async fn save(mut article: Article, mut request: Request) -> Result<Response> {
    let input: Input = body(&mut request, "article").await?;
    if let Some(title) = input.title.filter(|it| *it != article.title) {
        // The random end lets two articles have one title.
        let end = format!("{:08x}", Uuid::new_v4().as_fields().0);
        let words = title
            .split(|it: char| !it.is_ascii_alphanumeric())
            .filter(|it| !it.is_empty());
        article.slug = Vec::from_iter(words.chain([&*end]))
            .join("-")
            .to_lowercase();
        article.title = title;
    }
    article.description = input.description.unwrap_or(article.description);
    article.body = input.body.unwrap_or(article.body);
    article.updated_at = Timestamp::now();
    article.created_at = article.updated_at;
    let rules = Validator::new()
        .field("title", text(200))
        .field("description", text(1000))
        .field("body", text(200_000));
    let fields = json!({"title": article.title, "description": article.description, "body": article.body, "tagList": input.tag_list});
    check(rules.field("tagList", [Rule::max_count(20)]), &fields)?;
    for tag in input.tag_list.iter().flatten() {
        check(
            Validator::new().field("tagList", text(100)),
            &json!({"tagList": tag}),
        )?;
    }
    let db = request.database().await?;
    let article = db
        .transact(async |db| {
            let article = match article.id {
                0 => article.insert(db).await?,
                id => {
                    article.update(db).await?;
                    if input.tag_list.is_some() {
                        delete("tags")
                            .filter(Tag::ARTICLE_ID.eq(id))
                            .execute(db)
                            .await?;
                    }
                    Article::find(id, db).await?
                }
            };
            let tags = input.tag_list.into_iter().flatten().map(|name| Tag {
                id: 0,
                article_id: article.id,
                name,
            });
            Tag::insert_all(&Vec::from_iter(tags), db).await?;
            Ok(article)
        })
        .await?;
    reply("article", views(&[article], &request).await?.remove(0))
}

/// Five queries, however many articles there are.
async fn views(articles: &[Article], request: &Request) -> Result<Vec<Value>> {
    let db = request.database().await?;
    let favorites = select("favorites")
        .column("article_id")
        .filter(col("article_id").is_in(articles.iter().map(|it| it.id)));
    let counts = favorites
        .clone()
        .column(count_all())
        .group_by("article_id")
        .all::<(i64, u64)>(&db);
    let (counts, own) = together((
        counts,
        favorites
            .filter(col("user_id").eq(viewer(request)))
            .all::<i64>(&db),
    ))
    .await?;
    let (counts, mut views) = (HashMap::<_, _>::from_iter(counts), Vec::new());
    let followed = Followed::among(articles.iter().map(|it| it.author_id), request).await?;
    for it in articles {
        views.push(json!({
            "slug": it.slug, "title": it.title, "description": it.description, "body": it.body,
            "tagList": Vec::from_iter(it.tags.load(&db).await?.iter().map(|tag| &tag.name)),
            "createdAt": time(it.created_at), "updatedAt": time(it.updated_at),
            "favorited": own.contains(&it.id), "favoritesCount": counts.get(&it.id).unwrap_or(&0),
            "author": followed.profile(it.author.load(&db).await?),
        }));
    }
    Ok(views)
}
