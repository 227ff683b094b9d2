//! Middleware that admits only requests with an identity.

use std::collections::BTreeSet;
use std::fmt;
use std::pin::Pin;
use std::rc::Rc;

use http::{Method, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Credentials, Identity, Jwt};
use crate::http::{Error, IntoResponse, Request, Response, Result};
use crate::router::{Middleware, Next};

/// Middleware that puts an [`Identity`] on the request, or answers 401 with a challenge.
///
/// ```
/// use reactor_server::auth::{Guard, Identity, secrets_match};
///
/// let staff = Guard::basic(async |_request, credentials| {
///     let is_staff = secrets_match(credentials.password(), "s3cret");
///     Ok(is_staff.then(|| Identity::new(credentials.username())))
/// });
/// let guard = Guard::session().or(staff).realm("Staff");
/// ```
///
/// A check that gives `None` refuses the credentials. An error from it is the response as it is, so
/// a database that is down does not look like a wrong password.
#[derive(Clone)]
#[must_use]
pub struct Guard {
    schemes: Vec<(Scheme, Rc<dyn Check>)>,
    realm: String,
    login_page: Option<String>,
    is_optional: bool,
}

/// In the order of the challenges.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Scheme {
    Basic,
    Token(String),
    Session,
}

impl Scheme {
    fn name(&self) -> &str {
        match self {
            Self::Basic => "Basic",
            Self::Token(name) => name,
            Self::Session => "Session",
        }
    }
}

enum Verdict {
    Absent,
    Refused(String),
    Admitted(Identity),
}

impl Guard {
    /// Admits the Basic credentials that `check` knows.
    pub fn basic(
        check: impl AsyncFn(&Request, &Credentials) -> Result<Option<Identity>> + 'static,
    ) -> Self {
        Self::new(Scheme::Basic, async move |request, _| {
            Ok(match request.basic_credentials() {
                Ok(Some(credentials)) => match check(request, &credentials).await? {
                    Some(identity) => Verdict::Admitted(identity),
                    None => Verdict::Refused("the user name or password is wrong".into()),
                },
                Ok(None) => Verdict::Absent,
                Err(malformed) => Verdict::Refused(malformed.message().into()),
            })
        })
    }

    /// Admits the Bearer tokens that `check` knows.
    pub fn bearer(
        check: impl AsyncFn(&Request, &str) -> Result<Option<Identity>> + 'static,
    ) -> Self {
        Self::new(
            Scheme::Token("Bearer".into()),
            async move |request, scheme| {
                Ok(match request.token(scheme) {
                    Ok(Some(token)) => match check(request, token).await? {
                        Some(identity) => Verdict::Admitted(identity),
                        None => Verdict::Refused("the token is not known".into()),
                    },
                    Ok(None) => Verdict::Absent,
                    Err(malformed) => Verdict::Refused(malformed.message().into()),
                })
            },
        )
    }

    /// Admits the Bearer tokens that `jwt` verifies.
    pub fn jwt(jwt: Jwt) -> Self {
        Self::new(
            Scheme::Token("Bearer".into()),
            async move |request, scheme| {
                let token = request.token(scheme).transpose();
                Ok(match token.map(|token| jwt.verify(token?)) {
                    Some(Ok(identity)) => Verdict::Admitted(identity),
                    Some(Err(invalid)) => Verdict::Refused(invalid.message().into()),
                    None => Verdict::Absent,
                })
            },
        )
    }

    /// Admits sessions that have [logged in](crate::session::Session::login). It must run inside
    /// [`Sessions`](crate::session::Sessions).
    pub fn session() -> Self {
        Self::new(Scheme::Session, async |request, _| {
            let identity = request.session().await?.identity();
            Ok(identity.map_or(Verdict::Absent, Verdict::Admitted))
        })
    }

    /// Also admits the credentials that `other` does, trying these first. The realm and the other
    /// settings stay as they are on this guard.
    pub fn or(mut self, other: Self) -> Self {
        self.schemes.extend(other.schemes);
        self
    }

    /// Takes this guard's tokens after `name`, such as `Token` or `JWT`, in place of `Bearer`. To
    /// take both, join two guards with [`or`](Self::or).
    pub fn scheme(mut self, name: &str) -> Self {
        for (scheme, _) in &mut self.schemes {
            if let Scheme::Token(own) = scheme {
                name.clone_into(own);
            }
        }
        self
    }

    /// Names the protected area in the challenge. The default is `restricted`.
    pub fn realm(mut self, realm: &str) -> Self {
        self.realm = realm.replace('\\', "\\\\").replace('"', "\\\"");
        self
    }

    /// Sends a browser to `page` with a 303 instead of the 401. After a GET, the query's `next` has
    /// the target that it wanted: read it with [`Request::next_page`].
    pub fn login_page(mut self, page: impl Into<String>) -> Self {
        self.login_page = Some(page.into());
        self
    }

    /// Lets a request with no credentials through, with no identity. Wrong ones still get 401.
    pub fn optional(mut self) -> Self {
        self.is_optional = true;
        self
    }

    fn new(
        scheme: Scheme,
        check: impl AsyncFn(&Request, &str) -> Result<Verdict> + 'static,
    ) -> Self {
        Self {
            schemes: vec![(scheme, Rc::new(check))],
            realm: "restricted".into(),
            login_page: None,
            is_optional: false,
        }
    }

    fn refuse(&self, request: &Request, refusal: Option<(&Scheme, String)>) -> Result<Response> {
        if let Some(page) = &self.login_page
            && request.preferred_type(&["text/plain", "text/html"]) == Some("text/html")
        {
            let mut location = page.clone();
            if request.method() == Method::GET {
                location += if page.contains('?') {
                    "&next="
                } else {
                    "?next="
                };
                location.extend(utf8_percent_encode(request.target(), NON_ALPHANUMERIC));
            }
            return Ok(Response::redirect(StatusCode::SEE_OTHER, &location));
        }
        let (refused, reason) = refusal.unzip();
        let reason = reason.unwrap_or_else(|| "authentication is required".into());
        let mut response = Error::new(StatusCode::UNAUTHORIZED, reason).into_response();
        // RFC 9110 §15.5.2: a 401 always has a challenge, even where no scheme is registered.
        for scheme in BTreeSet::from_iter(self.schemes.iter().map(|(scheme, _)| scheme)) {
            let detail = match scheme {
                Scheme::Basic => ", charset=\"UTF-8\"",
                Scheme::Token(_) if refused == Some(scheme) => ", error=\"invalid_token\"",
                _ => "",
            };
            let challenge = format!("{} realm=\"{}\"{detail}", scheme.name(), self.realm);
            response
                .headers_mut()
                .append("WWW-Authenticate", challenge)?;
        }
        Ok(response)
    }
}

impl Middleware for Guard {
    async fn handle(&self, mut request: Request, next: Next) -> Result<Response> {
        let mut refusal = None;
        for (scheme, check) in &self.schemes {
            let verdict = check.run(&request, scheme.name()).await?;
            match verdict {
                Verdict::Absent => {}
                Verdict::Refused(reason) => drop(refusal.get_or_insert((scheme, reason))),
                Verdict::Admitted(identity) => {
                    request.insert_extension(identity);
                    return Ok(next.run(request).await);
                }
            }
        }
        match self.is_optional && refusal.is_none() {
            true => Ok(next.run(request).await),
            false => self.refuse(&request, refusal),
        }
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard")
            .field("realm", &self.realm)
            .finish_non_exhaustive()
    }
}

impl Request {
    /// The query's `next`, if it is a path on this site and so is safe to redirect to after a
    /// login. [`Guard::login_page`] sets it.
    pub fn next_page(&self) -> Option<String> {
        let query = self.query_fields().ok()?;
        let is_local = |to: &&str| {
            // Browsers take `//host` and `/\host` for another site, and skip tabs and line breaks.
            to.starts_with('/')
                && !to[1..].starts_with(['/', '\\'])
                && !to.contains(char::is_control)
        };
        query.get("next").filter(is_local).map(String::from)
    }
}

/// An async closure, with its type erased.
trait Check {
    fn run<'a>(
        &'a self,
        request: &'a Request,
        scheme: &'a str,
    ) -> Pin<Box<dyn Future<Output = Result<Verdict>> + 'a>>;
}

impl<F: AsyncFn(&Request, &str) -> Result<Verdict>> Check for F {
    fn run<'a>(
        &'a self,
        request: &'a Request,
        scheme: &'a str,
    ) -> Pin<Box<dyn Future<Output = Result<Verdict>> + 'a>> {
        Box::pin(self(request, scheme))
    }
}
