//! Cross-origin resource sharing, as the Fetch standard has it.

use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use http::{Method, StatusCode};

use super::canonical_origin;
use crate::http::{Error, Headers, Request, Response, Result};
use crate::router::{Middleware, Next};
use crate::web::header::{grammar, negotiate};
use crate::web::input::text::excerpt;

/// Lets pages on other origins call these routes.
///
/// ```
/// use reactor_server::middleware::Cors;
///
/// let cors = Cors::new(["https://app.example.com"]).credentials().expose(["X-Request-Id"]);
/// ```
///
/// It answers preflights itself: 204, or a 403 that says what is not allowed. Any other request
/// reaches its handler whatever its origin, and it is the browser that hides the response.
#[derive(Clone)]
#[must_use]
pub struct Cors {
    /// None allows any.
    origins: Option<Rc<OriginTest>>,
    methods: Option<Vec<Method>>,
    headers: Option<Vec<String>>,
    exposed: Vec<String>,
    credentials: bool,
    max_age: Duration,
}

type OriginTest = dyn Fn(&str) -> bool;

impl Cors {
    /// Allows these origins, such as `https://app.example.com`, with any method and header.
    pub fn new(origins: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let origins: Vec<_> = origins
            .into_iter()
            .map(|it| canonical_origin(it.as_ref()))
            .collect();
        match origins.iter().any(|origin| origin == "*") {
            true => Self::any_origin(),
            false => Self::origins_where(move |origin| origins.iter().any(|known| known == origin)),
        }
    }

    /// Allows the origins that `is_allowed` accepts.
    pub fn origins_where(is_allowed: impl Fn(&str) -> bool + 'static) -> Self {
        Self {
            origins: Some(Rc::new(is_allowed)),
            ..Self::any_origin()
        }
    }

    /// Allows every origin, for a public API.
    pub fn any_origin() -> Self {
        Self {
            origins: None,
            methods: None,
            headers: None,
            exposed: Vec::new(),
            credentials: false,
            max_age: Duration::from_mins(10),
        }
    }

    /// Allows only these methods in a preflight.
    pub fn methods(mut self, methods: impl IntoIterator<Item = Method>) -> Self {
        self.methods = Some(methods.into_iter().collect());
        self
    }

    /// Allows only these request headers in a preflight.
    pub fn headers(mut self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        self.headers = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Lets scripts read these response headers.
    pub fn expose(mut self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        self.exposed.extend(names.into_iter().map(Into::into));
        self
    }

    /// Lets requests carry cookies. With any origin, that would let every site act as the user, so
    /// each request is then a 500 and the log says why.
    pub fn credentials(mut self) -> Self {
        self.credentials = true;
        self
    }

    /// How long a browser may remember a preflight: 10 minutes.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.max_age = age;
        self
    }

    fn preflight(&self, request: &Request, origin: Option<&str>, method: &str) -> Result<Response> {
        let refuse = |what: &str, value: &str| {
            let message = format!("CORS does not allow the {what} {:?}", excerpt(value));
            Err(Error::new(StatusCode::FORBIDDEN, message))
        };
        if origin.is_none() {
            return refuse("origin", request.header("origin").unwrap_or_default());
        }
        if self
            .methods
            .as_ref()
            .is_some_and(|known| known.iter().all(|it| it != method))
        {
            return refuse("method", method);
        }
        let asked = request.headers().get_all("access-control-request-headers");
        let asked: Vec<_> = asked.flat_map(|list| grammar::split(list, b',')).collect();
        if let Some(known) = &self.headers {
            let is_known = |name: &str| known.iter().any(|it| it.eq_ignore_ascii_case(name));
            if let Some(name) = asked.iter().find(|name| !is_known(name)) {
                return refuse("header", name);
            }
        }
        let mut response = Response::new(StatusCode::NO_CONTENT)
            .with_header("Access-Control-Allow-Methods", method)
            .with_header("Access-Control-Max-Age", self.max_age.as_secs().to_string())
            .with_header(
                "Vary",
                "Access-Control-Request-Method, Access-Control-Request-Headers",
            );
        if !asked.is_empty() {
            response = response.with_header("Access-Control-Allow-Headers", asked.join(", "));
        }
        Ok(response)
    }

    fn grant(&self, headers: &mut Headers, origin: &str) -> Result<()> {
        headers.insert("Access-Control-Allow-Origin", origin)?;
        if self.credentials {
            headers.insert("Access-Control-Allow-Credentials", "true")?;
        }
        for name in &self.exposed {
            headers.append("Access-Control-Expose-Headers", name)?;
        }
        Ok(())
    }
}

impl Middleware for Cors {
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        let sent = request.header("origin");
        let origin = match &self.origins {
            Some(is_allowed) => sent.filter(|origin| is_allowed(origin)).map(String::from),
            None if self.credentials => {
                return Err(Error::internal(
                    "Cors cannot allow credentials from any origin",
                ));
            }
            // The same for every request, so that caches can share the response.
            None => Some("*".into()),
        };
        let mut response = match request.header("access-control-request-method") {
            Some(method) if request.method() == Method::OPTIONS && sent.is_some() => {
                self.preflight(&request, origin.as_deref(), method)?
            }
            _ => next.run(request).await,
        };
        if self.origins.is_some() {
            negotiate::vary(response.headers_mut(), "Origin");
        }
        if let Some(origin) = origin {
            self.grant(response.headers_mut(), &origin)?;
        }
        Ok(response)
    }

    fn sees_refusals(&self) -> bool {
        true
    }
}

impl fmt::Debug for Cors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cors")
            .field("credentials", &self.credentials)
            .finish_non_exhaustive()
    }
}
