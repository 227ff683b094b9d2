//! The list of notes, as a page and as JSON.

use reactor_data::prelude::*;
use reactor_server::validate::{Errors, Rule, Validator};
use reactor_server::{Error, Handler, IntoResponse, Request, Response, Result, Router, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::json;

/// Anyone may post, so something has to bound the table.
const MAX_NOTES: u64 = 1000;

#[derive(Model, Serialize)]
#[model(table = "notes")]
struct Note {
    #[model(key)]
    id: Option<i64>,
    title: String,
}

#[derive(Deserialize)]
struct Draft {
    title: String,
}

async fn all(request: &Request) -> Result<Vec<Note>> {
    Ok(Note::select()
        .order_by(Note::ID)
        .all(&request.database().await?)
        .await?)
}

async fn add(title: String, db: &Database) -> Result<Note> {
    if Note::select().count(db).await? >= MAX_NOTES {
        return Err(Error::new(
            StatusCode::INSUFFICIENT_STORAGE,
            "the notebook is full",
        ));
    }
    Ok(Note { id: None, title }.insert(db).await?)
}

pub fn routes() -> Router {
    let validator = Validator::new()
        .field("title", [Rule::required(), Rule::max_length(200)])
        .fallback(refuse);
    Router::new()
        .get("/notes", list)
        .post("/notes", create.with(validator))
}

async fn list(request: Request) -> Result<Response> {
    let response = match wants_html(&request) {
        true => page(&request, "", Errors::new()).await?,
        false => Response::json(&all(&request).await?)?,
    };
    Ok(response.with_header("Vary", "Accept"))
}

async fn create(mut request: Request) -> Result<Response> {
    let draft: Draft = request.input().await?;
    let note = add(draft.title, &request.database().await?).await?;
    Ok(match wants_html(&request) {
        true => Response::redirect(StatusCode::SEE_OTHER, "/notes"),
        false => Response::json(&note)?.with_status(StatusCode::CREATED),
    })
}

/// A browser gets its form back, with what it typed. Others get the usual 422.
async fn refuse(mut request: Request, errors: Errors) -> Result<Response> {
    if !wants_html(&request) {
        return Ok(errors.into_response());
    }
    let typed = request
        .input()
        .await
        .map_or(String::new(), |draft: Draft| draft.title);
    let page = page(&request, &typed, errors).await?;
    Ok(page.with_status(StatusCode::UNPROCESSABLE_ENTITY))
}

async fn page(request: &Request, typed: &str, errors: Errors) -> Result<Response> {
    let notes = all(request).await?;
    let context = json!({"notes": notes, "typed": typed, "errors": errors});
    request.view("notes.html", &context).await
}

fn wants_html(request: &Request) -> bool {
    request.preferred_type(&["application/json", "text/html"]) == Some("text/html")
}
