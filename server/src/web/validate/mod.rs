//! Checks what a client sent, and reports all that is wrong with it at once.
//!
//! ```no_run
//! use reactor_server::validate::{Rule, Validator};
//! use reactor_server::{Handler, Request, Router};
//!
//! async fn create(_: Request) -> &'static str {
//!     "valid"
//! }
//!
//! let validator = Validator::new()
//!     .field("title", [Rule::required(), Rule::max_length(80)])
//!     .query("page", [Rule::integer(), Rule::min(1)])
//!     .file("cover", [Rule::extension(["png", "jpg"]).message("Choose a picture.")]);
//! let router = Router::new().post("/posts", create.with(validator));
//! ```
//!
//! A request that fails gets 422 with `{"errors": {"title": ["title is required."]}}`.

mod errors;
mod input;
mod rule;

use std::fmt;
use std::pin::Pin;
use std::rc::Rc;

use serde::Serialize;
use serde_json::Value;

pub use self::errors::Errors;
pub use self::input::Field;
use self::input::{Input, Place};
pub use self::rule::Rule;
use super::input::content::Format;
use crate::http::{Error, IntoResponse, Request, Response, Result};
use crate::router::{Middleware, Next};

type Fallback = Rc<dyn Fn(Request, Errors) -> Pin<Box<dyn Future<Output = Response>>>>;

/// Rules for the parts of a request. It is middleware, and also works alone.
///
/// ```
/// use reactor_server::validate::{Rule, Validator};
///
/// let validator = Validator::new().field("user.email", [Rule::required(), Rule::email()]);
/// let errors = validator.errors_in(&serde_json::json!({"user": {"email": "ada"}}))?;
/// assert_eq!(errors.get("user.email"), ["user.email must be an email address."]);
/// # Ok::<(), reactor_server::Error>(())
/// ```
///
/// A value that is absent, null, `""` or `[]` is *missing*, and only [`Rule::required`] and
/// [implicit](Rule::implicit) rules run on it. Where a name has several values, each must pass.
#[derive(Clone, Default)]
#[must_use]
pub struct Validator {
    checks: Vec<(Place, String, Vec<Rule>)>,
    fallback: Option<Fallback>,
}

impl Validator {
    /// No rules.
    pub fn new() -> Self {
        Self::default()
    }

    /// Checks a field of a form or a JSON body. In JSON, `a.b` is the `b` of `a`, or of each object
    /// in `a`.
    pub fn field(self, name: &str, rules: impl IntoIterator<Item = Rule>) -> Self {
        self.add(Place::Body, name, rules)
    }

    /// Checks the uploaded files of a field.
    pub fn file(self, name: &str, rules: impl IntoIterator<Item = Rule>) -> Self {
        self.add(Place::File, name, rules)
    }

    /// Checks a field of the query.
    pub fn query(self, name: &str, rules: impl IntoIterator<Item = Rule>) -> Self {
        self.add(Place::Query, name, rules)
    }

    /// Checks a header.
    pub fn header(self, name: &str, rules: impl IntoIterator<Item = Rule>) -> Self {
        self.add(Place::Header, name, rules)
    }

    /// Checks a cookie.
    pub fn cookie(self, name: &str, rules: impl IntoIterator<Item = Rule>) -> Self {
        self.add(Place::Cookie, name, rules)
    }

    /// As middleware, has `handler` answer a request that fails, in place of the 422. The request
    /// still has its form, to be shown again.
    pub fn fallback<Fut>(mut self, handler: impl Fn(Request, Errors) -> Fut + 'static) -> Self
    where
        Fut: Future<Output: IntoResponse> + 'static,
    {
        self.fallback = Some(Rc::new(move |request, errors| {
            let answer = handler(request, errors);
            Box::pin(async move { answer.await.into_response() })
        }));
        self
    }

    /// Checks `request`, for a handler to use with `?`. The error is the 422.
    pub async fn check(&self, request: &mut Request) -> Result<()> {
        match self.errors(request).await? {
            errors if errors.is_empty() => Ok(()),
            errors => Err(Error::from_response(errors.into_response())),
        }
    }

    /// All that is wrong with `request`. The body is read only if a rule needs it, and the handler
    /// can read it again. One that cannot be read at all is an error.
    pub async fn errors(&self, request: &mut Request) -> Result<Errors> {
        let mut input = Input::default();
        if self.looks_at(Place::Body) || self.looks_at(Place::File) {
            match request.format() {
                Format::Json => input.json = Some(request.json().await?),
                Format::Other => return Err(request.unsupported("JSON or a form")),
                _ => input.form = Some(request.form_data().await?),
            }
        }
        if self.looks_at(Place::Query) {
            input.query = request.query_fields()?;
        }
        input.request = Some(request);
        self.run(&input)
    }

    /// All that is wrong with `value`, taken as a JSON body: a WebSocket message, for one.
    pub fn errors_in<T: Serialize + ?Sized>(&self, value: &T) -> Result<Errors> {
        let json: Option<Value> = Some(serde_json::to_value(value)?);
        self.run(&Input {
            json,
            ..Input::default()
        })
    }

    fn run(&self, input: &Input<'_>) -> Result<Errors> {
        let mut errors = Errors::new();
        for (place, name, rules) in &self.checks {
            let items = input.items(*place, name)?;
            for rule in rules {
                if !rule.holds(&items, *place, input)? {
                    errors.add(name, rule.describe(name));
                }
            }
        }
        Ok(errors)
    }

    fn add(mut self, place: Place, name: &str, rules: impl IntoIterator<Item = Rule>) -> Self {
        self.checks
            .push((place, name.into(), rules.into_iter().collect()));
        self
    }

    fn looks_at(&self, place: Place) -> bool {
        self.checks.iter().any(|(other, ..)| *other == place)
    }
}

impl Middleware for Validator {
    async fn handle(&self, mut request: Request, next: Next) -> Result<Response> {
        let errors = self.errors(&mut request).await?;
        Ok(match &self.fallback {
            _ if errors.is_empty() => next.run(request).await,
            Some(fallback) => fallback(request, errors).await,
            None => errors.into_response(),
        })
    }
}

impl fmt::Debug for Validator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.checks).finish()
    }
}
