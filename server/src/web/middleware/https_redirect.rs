//! Sends cleartext requests on to https.

use http::StatusCode;
use reactor_protocol::syntax::split_authority;

use crate::http::{Error, Request, Response, Result};
use crate::router::{Middleware, Next};

/// Answers a request whose [scheme](Request::scheme) is http with a 308 to the same URL on https.
///
/// ```
/// let router = reactor_server::Router::new().wrap(reactor_server::middleware::HttpsRedirect::new(443));
/// ```
///
/// It spares ACME's challenges under `/.well-known/acme-challenge/`.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct HttpsRedirect {
    port: u16,
}

impl HttpsRedirect {
    /// To this port.
    pub fn new(port: u16) -> Self {
        Self { port }
    }

    /// None for a request that is let through.
    pub(crate) fn location(self, request: &Request) -> Option<Result<String>> {
        if request.scheme() == "https" || challenge_token(request.path()).is_some() {
            return None;
        }
        let host = request
            .public_authority()
            .and_then(|it| it.get(..split_authority(it.as_bytes())?.0.len()));
        Some(match (host.filter(|it| !it.is_empty()), self.port) {
            (None, _) => Err(Error::bad_request(
                "the request names no host to redirect to; use https",
            )),
            (Some(host), 443) => Ok(format!("https://{host}{}", request.target())),
            (Some(host), port) => Ok(format!("https://{host}:{port}{}", request.target())),
        })
    }
}

impl Middleware for HttpsRedirect {
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        match self.location(&request).transpose()? {
            Some(location) => Ok(Response::redirect(
                StatusCode::PERMANENT_REDIRECT,
                &location,
            )),
            None => Ok(next.run(request).await),
        }
    }
}

/// RFC 8555 §8.3. Nothing but base64url may follow, so no other path can pass for one.
pub(crate) fn challenge_token(path: &str) -> Option<&str> {
    let token = path.strip_prefix("/.well-known/acme-challenge/")?;
    let is_token = token
        .bytes()
        .all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it));
    (is_token && !token.is_empty()).then_some(token)
}
