//! Headers that have browsers hold a site's pages to stricter rules.

use crate::http::{Request, Response, Result};
use crate::router::{Middleware, Next};

const HSTS: &str = "Strict-Transport-Security";

const DEFAULTS: [(&str, &str); 6] = [
    (
        "Content-Security-Policy",
        "default-src 'self'; base-uri 'self'; form-action 'self'; frame-ancestors 'self'; \
         object-src 'none'",
    ),
    ("Cross-Origin-Opener-Policy", "same-origin"),
    ("Referrer-Policy", "strict-origin-when-cross-origin"),
    (HSTS, "max-age=31536000"),
    ("X-Content-Type-Options", "nosniff"),
    ("X-Frame-Options", "SAMEORIGIN"),
];

/// Adds these headers to each response that lacks them.
///
/// ```
/// use reactor_server::middleware::SecurityHeaders;
///
/// let headers = SecurityHeaders::new()
///     .set("Content-Security-Policy", "default-src 'self' https://cdn.example.com")
///     .without("X-Frame-Options");
/// ```
///
/// | Header | Default |
/// |---|---|
/// | Content-Security-Policy | everything from this origin alone; no inline script or style |
/// | Cross-Origin-Opener-Policy | `same-origin` |
/// | Referrer-Policy | `strict-origin-when-cross-origin` |
/// | Strict-Transport-Security | `max-age=31536000`, on HTTPS only |
/// | X-Content-Type-Options | `nosniff` |
/// | X-Frame-Options | `SAMEORIGIN` |
#[derive(Clone, Debug)]
#[must_use]
pub struct SecurityHeaders(Vec<(String, String)>);

impl SecurityHeaders {
    /// The defaults.
    pub fn new() -> Self {
        Self(
            DEFAULTS
                .map(|(name, value)| (name.into(), value.into()))
                .into(),
        )
    }

    /// Adds a header, or changes one.
    pub fn set(self, name: &str, value: impl Into<String>) -> Self {
        let mut headers = self.without(name);
        headers.0.push((name.into(), value.into()));
        headers
    }

    /// Leaves a header out.
    pub fn without(mut self, name: &str) -> Self {
        self.0
            .retain(|(other, _)| !other.eq_ignore_ascii_case(name));
        self
    }
}

impl Default for SecurityHeaders {
    fn default() -> Self {
        Self::new()
    }
}

impl Middleware for SecurityHeaders {
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        let is_https = request.scheme() == "https";
        let mut response = next.run(request).await;
        for (name, value) in &self.0 {
            // RFC 6797 §7.2.
            let is_due = is_https || !name.eq_ignore_ascii_case(HSTS);
            if is_due && !response.headers().contains(name) {
                response.headers_mut().append(name, value)?;
            }
        }
        Ok(response)
    }
}
