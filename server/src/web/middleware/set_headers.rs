//! Sets and removes the headers of responses.

use std::time::SystemTime;

use crate::http::{Request, Response, Result};
use crate::router::{Middleware, Next};

/// Sets and removes headers on every response that passes it.
///
/// ```
/// use reactor_server::middleware::SetHeaders;
///
/// let headers = SetHeaders::new().set("X-Frame-Options", "DENY").remove("Server");
/// ```
///
/// Of two calls for one name, the later counts. A lifetime for caches, such as `max-age`, is left off
/// errors and off a fallback page, which would outlast their cause.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct SetHeaders {
    added: Vec<Added>,
    removed: Vec<String>,
}

#[derive(Clone, Debug)]
struct Added {
    name: String,
    value: String,
    is_lifetime: bool,
}

impl SetHeaders {
    /// Changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets a header, in place of any of that name, except that cookies add up.
    pub fn set(mut self, name: &str, value: &str) -> Self {
        self.added
            .retain(|it| !it.name.eq_ignore_ascii_case(name) || is_cookie(name));
        self.added.push(Added {
            name: name.into(),
            value: value.into(),
            is_lifetime: is_lifetime(name, value),
        });
        self
    }

    /// Removes a header. The server adds Date afterwards.
    pub fn remove(mut self, name: &str) -> Self {
        self.added.retain(|it| !it.name.eq_ignore_ascii_case(name));
        self.removed.push(name.into());
        self
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.added.is_empty() && self.removed.is_empty()
    }

    /// Doing it twice changes nothing more.
    pub(crate) fn apply(&self, response: &mut Response) -> Result<()> {
        self.removed
            .iter()
            .for_each(|name| response.headers_mut().remove(name));
        for Added {
            name,
            value,
            is_lifetime,
        } in &self.added
        {
            if !is_cookie(name) && (!is_lifetime || response.may_have_lifetime()) {
                response.headers_mut().insert(name, value)?;
            } else if is_cookie(name) && !response.headers().get_all(name).any(|it| it == value) {
                response.headers_mut().append(name, value)?;
            }
        }
        Ok(())
    }
}

impl Middleware for SetHeaders {
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        let mut response = next.run(request).await;
        self.apply(&mut response).map(|()| response)
    }
}

fn is_cookie(name: &str) -> bool {
    name.eq_ignore_ascii_case("set-cookie")
}

/// Whether the field lets a cache use a response without asking (RFC 9111 §4.2.1, RFC 9213).
fn is_lifetime(name: &str, value: &str) -> bool {
    if name.eq_ignore_ascii_case("expires") {
        // "0", "-1" and dates in the past are how people say "do not keep this".
        return httpdate::parse_http_date(value).is_ok_and(|date| date > SystemTime::now());
    }
    let (name, value) = (name.to_ascii_lowercase(), value.to_ascii_lowercase());
    let grants_time = |directive: &str| match directive.trim().split_once('=') {
        Some(("max-age" | "s-maxage", seconds)) => seconds.trim_matches('"') != "0",
        _ => directive.trim() == "immutable",
    };
    (name.ends_with("cache-control") || name == "surrogate-control")
        && !value.contains("no-store")
        && value.split(',').any(grants_time)
}
