//! Logging in and out, and an avatar.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use reactor_server::auth::{Guard, Identity, secrets_match};
use reactor_server::middleware::Csrf;
use reactor_server::session::Sessions;
use reactor_server::validate::{Errors, Rule, Validator};
use reactor_server::{
    Bytes, Error, FormLimits, Handler, Request, Response, Result, Router, StatusCode,
};
use serde::Deserialize;
use serde_json::json;

/// The one account, `demo`.
#[derive(Clone)]
pub struct Account {
    /// Without one, nobody can log in.
    password: Option<String>,
    avatar: Arc<Mutex<Option<Avatar>>>,
}

#[derive(Clone)]
struct Avatar {
    content_type: String,
    image: Bytes,
}

#[derive(Deserialize)]
struct Login {
    username: String,
    password: String,
}

impl Account {
    pub fn new(password: Option<String>) -> Self {
        Self {
            password: password.filter(|it| !it.is_empty()),
            avatar: Arc::default(),
        }
    }

    fn admits(&self, login: &Login) -> bool {
        let known = self.password.as_ref();
        known.is_some_and(|known| secrets_match(known, &login.password)) && login.username == "demo"
    }

    fn avatar(&self) -> MutexGuard<'_, Option<Avatar>> {
        self.avatar.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub fn routes(account: Account, sessions: Sessions) -> Router {
    // SVG is left out, since it can hold scripts.
    let is_picture = Rule::mime_type(["image/png", "image/jpeg", "image/gif", "image/webp"])
        .message("avatar must be a PNG, JPEG, GIF or WebP picture.");
    let validator = Validator::new()
        .file(
            "avatar",
            [Rule::required(), is_picture, Rule::max_file_size(2 << 20)],
        )
        .fallback(refuse_avatar);
    // The guard comes first, so that a stranger's upload is never read.
    let private = Router::new()
        .wrap(Guard::session().login_page("/login"))
        .wrap(Csrf::new())
        .max_body_size(16 << 20)
        .form_limits(FormLimits::new().max_files(1))
        .get("/account", show)
        .get("/account/avatar", avatar)
        .post("/account/avatar", upload.with(validator))
        .post("/logout", logout);
    let public = Router::new()
        .wrap(Csrf::new())
        .get("/login", |request| login_page(request, false))
        .post("/login", login);
    Router::new()
        .state(account)
        .wrap(sessions)
        .merge(public)
        .merge(private)
}

async fn login_page(request: Request, has_failed: bool) -> Result<Response> {
    let context = json!({
        "csrf": request.csrf_token()?,
        "has_failed": has_failed,
        "has_password": request.state::<Account>()?.password.is_some(),
    });
    request.view("login.html", &context).await
}

async fn login(mut request: Request) -> Result<Response> {
    let login: Login = request.form().await?;
    if !request.state::<Account>()?.admits(&login) {
        let page = login_page(request, true).await?;
        return Ok(page.with_status(StatusCode::UNPROCESSABLE_ENTITY));
    }
    request
        .session()
        .await?
        .login(Identity::new(login.username));
    let next = request.next_page().unwrap_or_else(|| "/account".into());
    Ok(Response::redirect(StatusCode::SEE_OTHER, &next))
}

async fn logout(request: Request) -> Result<Response> {
    request.session().await?.logout();
    Ok(Response::redirect(StatusCode::SEE_OTHER, "/login"))
}

async fn show(request: Request) -> Result<Response> {
    page(&request, Errors::new()).await
}

async fn refuse_avatar(request: Request, errors: Errors) -> Result<Response> {
    let page = page(&request, errors).await?;
    Ok(page.with_status(StatusCode::UNPROCESSABLE_ENTITY))
}

async fn page(request: &Request, errors: Errors) -> Result<Response> {
    let notice: Option<String> = request.session().await?.take("notice")?;
    let context = json!({
        "user": request.identity()?.id(),
        "csrf": request.csrf_token()?,
        "has_avatar": request.state::<Account>()?.avatar().is_some(),
        "notice": notice,
        "errors": errors,
    });
    request.view("account.html", &context).await
}

async fn upload(mut request: Request) -> Result<Response> {
    let form = request.form_data().await?;
    if let Some(file) = form.file("avatar") {
        let avatar = Avatar {
            content_type: file.content_type().into(),
            image: file.bytes().await?,
        };
        *request.state::<Account>()?.avatar() = Some(avatar);
        let notice = format!("{} is your avatar now.", file.file_name());
        request.session().await?.insert("notice", notice)?;
    }
    Ok(Response::redirect(StatusCode::SEE_OTHER, "/account"))
}

async fn avatar(request: Request) -> Result<Response> {
    let avatar = request.state::<Account>()?.avatar().clone();
    let avatar =
        avatar.ok_or_else(|| Error::new(StatusCode::NOT_FOUND, "there is no avatar yet"))?;
    Ok(Response::new(StatusCode::OK)
        .with_header("Content-Type", avatar.content_type)
        .with_header("Cache-Control", "private, no-cache")
        .with_body(avatar.image))
}
