//! Accounts and profiles.

use std::time::Duration;

use reactor_data::ErrorKind;
use reactor_data::prelude::*;
use reactor_server::auth::{Identity, JwtSigner};
use reactor_server::validate::{Rule, Validator};
use reactor_server::{Error, IntoResponse, Request, Response, Result, StatusCode, blocking};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};

use crate::{body, check, invalid, reply, text, toggle, viewer};

const TOKEN_LIFETIME: Duration = Duration::from_hours(14 * 24);

#[derive(Default, Model, Serialize)]
#[model(table = "users")]
pub struct User {
    #[model(key)]
    pub id: i64,
    pub username: String,
    pub email: String,
    #[serde(skip)]
    pub password_hash: String,
    pub bio: Option<String>,
    pub image: Option<String>,
}

#[derive(Deserialize)]
struct Input {
    username: Option<String>,
    email: Option<String>,
    password: Option<String>,
    #[serde(default, deserialize_with = "given")]
    bio: Option<Option<String>>,
    #[serde(default, deserialize_with = "given")]
    image: Option<Option<String>>,
}

/// Tells a null, which clears a field, from a field that is left out.
fn given<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(from).map(Some)
}

/// The users whom the viewer follows, of those in one answer.
pub struct Followed(Vec<i64>);

impl Followed {
    pub async fn among(ids: impl Iterator<Item = i64>, request: &Request) -> Result<Self> {
        let follows = select("follows")
            .column("author_id")
            .filter(col("author_id").is_in(ids));
        let own = follows.filter(col("user_id").eq(viewer(request)));
        Ok(Self(own.all(&request.database().await?).await?))
    }

    pub fn profile(&self, user: &User) -> Value {
        json!({"username": user.username, "bio": user.bio, "image": user.image, "following": self.0.contains(&user.id)})
    }
}

pub async fn register(mut request: Request) -> Result<Response> {
    let mut input: Input = body(&mut request, "user").await?;
    input.password.get_or_insert_default();
    Ok(save(User::default(), input, &request)
        .await?
        .with_status(StatusCode::CREATED))
}

pub async fn login(mut request: Request) -> Result<Response> {
    let input: Input = body(&mut request, "user").await?;
    let rules = Validator::new()
        .field("email", text(254))
        .field("password", text(1000));
    check(
        rules,
        &json!({"email": input.email, "password": input.password}),
    )?;
    let by_email =
        User::select().filter(User::EMAIL.eq(input.email.unwrap_or_default().to_lowercase()));
    let (user, password) = (
        by_email.optional(&request.database().await?).await?,
        input.password.unwrap_or_default(),
    );
    let user = blocking(move || {
        user.filter(|it| password_auth::verify_password(password, &it.password_hash).is_ok())
    });
    let wrong = || {
        Error::from_response(
            invalid("email or password", "is invalid")
                .into_response()
                .with_status(StatusCode::UNAUTHORIZED),
        )
    };
    account(&user.await?.ok_or_else(wrong)?, &request)
}

pub async fn current(request: Request) -> Result<Response> {
    account(
        &User::find(viewer(&request), &request.database().await?).await?,
        &request,
    )
}

pub async fn update(mut request: Request) -> Result<Response> {
    let input = body(&mut request, "user").await?;
    save(
        User::find(viewer(&request), &request.database().await?).await?,
        input,
        &request,
    )
    .await
}

/// Shows one, after following it for a POST or ceasing to for a DELETE.
pub async fn profile(request: Request) -> Result<Response> {
    let by_name = User::select().filter(User::USERNAME.eq(request.param::<String>("username")?));
    let user = by_name.one(&request.database().await?).await?;
    toggle(&request, "follows", "author_id", user.id).await?;
    reply(
        "profile",
        Followed::among([user.id].into_iter(), &request)
            .await?
            .profile(&user),
    )
}

async fn save(mut user: User, input: Input, request: &Request) -> Result<Response> {
    user.username = input.username.unwrap_or(user.username);
    user.email = input.email.unwrap_or(user.email).to_lowercase();
    user.bio = input.bio.unwrap_or(user.bio);
    user.image = input.image.unwrap_or(user.image);
    let optional = |most| text(most).into_iter().skip(1);
    let rules = Validator::new()
        .field("username", text(100))
        .field("email", text(254).into_iter().chain([Rule::email()]));
    check(
        rules
            .field("bio", optional(10_000))
            .field("image", optional(2000)),
        &user,
    )?;
    if let Some(password) = input.password {
        let rules = Validator::new().field(
            "password",
            text(1000).into_iter().chain([Rule::min_length(8)]),
        );
        check(rules, &json!({"password": password}))?;
        user.password_hash = blocking(|| password_auth::generate_hash(password)).await?;
    }
    let db = request.database().await?;
    let saved = match user.id {
        0 => user.insert(&db).await,
        _ => user.update(&db).await.map(|()| user),
    };
    // The database's constraints decide, so two sign-ups at once cannot both succeed.
    match saved {
        Err(error) if error.kind() == ErrorKind::Unique => {
            let is_email = error.constraint().is_some_and(|it| it.contains("email"));
            Err(invalid(
                if is_email { "email" } else { "username" },
                "has already been taken",
            ))
        }
        saved => account(&saved?, request),
    }
}

fn account(user: &User, request: &Request) -> Result<Response> {
    let token = request
        .state::<JwtSigner>()?
        .sign(&Identity::new(user.id.to_string()), TOKEN_LIFETIME)?;
    reply(
        "user",
        json!({"email": user.email, "token": token, "username": user.username, "bio": user.bio, "image": user.image}),
    )
}
