//! The list of notes, as a page and as JSON.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use reactor_server::validate::{Errors, Rule, Validator};
use reactor_server::{Error, Handler, IntoResponse, Request, Response, Result, Router, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::json;

/// Anyone may post, so something has to bound the memory.
const MAX_NOTES: usize = 1000;

#[derive(Clone, Serialize)]
struct Note {
    id: usize,
    title: String,
}

#[derive(Deserialize)]
struct Draft {
    title: String,
}

/// The notes of the whole process. The lock is never held across an `await`.
#[derive(Clone, Default)]
pub struct Notebook(Arc<Mutex<Vec<Note>>>);

impl Notebook {
    fn notes(&self) -> MutexGuard<'_, Vec<Note>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn add(&self, title: String) -> Result<Note> {
        let mut notes = self.notes();
        if notes.len() >= MAX_NOTES {
            return Err(Error::new(
                StatusCode::INSUFFICIENT_STORAGE,
                "the notebook is full",
            ));
        }
        let note = Note {
            id: notes.len() + 1,
            title,
        };
        notes.push(note.clone());
        Ok(note)
    }
}

pub fn routes(notebook: Notebook) -> Router {
    let validator = Validator::new()
        .field("title", [Rule::required(), Rule::max_length(200)])
        .fallback(refuse);
    Router::new()
        .state(notebook)
        .get("/notes", list)
        .post("/notes", create.with(validator))
}

async fn list(request: Request) -> Result<Response> {
    let response = match wants_html(&request) {
        true => page(&request, "", Errors::new()).await?,
        false => Response::json(&*request.state::<Notebook>()?.notes())?,
    };
    Ok(response.with_header("Vary", "Accept"))
}

async fn create(mut request: Request) -> Result<Response> {
    let draft: Draft = request.input().await?;
    let note = request.state::<Notebook>()?.add(draft.title)?;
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
    let notes = request.state::<Notebook>()?.notes().clone();
    let context = json!({"notes": notes, "typed": typed, "errors": errors});
    request.view("notes.html", &context).await
}

fn wants_html(request: &Request) -> bool {
    request.preferred_type(&["application/json", "text/html"]) == Some("text/html")
}
