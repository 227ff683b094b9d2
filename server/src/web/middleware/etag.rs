//! Entity tags made from the content.

use aws_lc_rs::digest::{SHA256, digest};
use http::{Method, StatusCode};

use crate::http::{Body, Headers, Request, Response, Result};
use crate::io::blocking;
use crate::router::{Middleware, Next};
use crate::web::header::conditional::{self, Precondition, Validators};
use crate::web::secret;

/// A larger body is hashed off the worker.
const MAX_INLINE: usize = 128 * 1024;

/// Tags each 200 to GET or HEAD with a hash of its body, and answers 304 if the client has that.
///
/// ```
/// let router = reactor_server::Router::new().wrap(reactor_server::middleware::ETag::new());
/// ```
///
/// A handler's own ETag and Last-Modified are used where it sets them, and a streamed body gets no
/// other. The handler still runs; [`Request::check_preconditions`] can spare it the work.
#[derive(Clone, Debug, Default)]
#[must_use]
#[non_exhaustive]
pub struct ETag {}

impl ETag {
    /// The middleware.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Middleware for ETag {
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        let method = request.method().clone();
        if !matches!(method, Method::GET | Method::HEAD) {
            return Ok(next.run(request).await);
        }
        let mut conditions = Headers::new();
        for (name, value) in request.headers().raw() {
            if name
                .get(..3)
                .is_some_and(|head| head.eq_ignore_ascii_case(b"if-"))
            {
                conditions.push(name, value);
            }
        }
        let mut response = next.run(request).await;
        if response.status() != StatusCode::OK {
            return Ok(response);
        }
        // A handler may leave out the body for HEAD, and the hash of nothing would be wrong.
        let is_left_out = method == Method::HEAD && response.body().length() == Some(0);
        if !response.headers().contains("etag") && !is_left_out {
            response = tagged(response).await?;
        }
        let headers = response.headers();
        let date = headers.get("last-modified");
        let current = Validators {
            etag: headers.get("etag"),
            last_modified: date.and_then(|date| httpdate::parse_http_date(date).ok()),
        };
        match conditional::evaluate(&method, &conditions, current) {
            Precondition::Proceed | Precondition::IgnoreRange => Ok(response),
            Precondition::Failed(header) => Err(conditional::failure(header)),
            Precondition::NotModified => {
                // RFC 9110 §15.4.5.
                for name in ["content-type", "content-encoding", "content-language"] {
                    response.headers_mut().remove(name);
                }
                Ok(response
                    .with_status(StatusCode::NOT_MODIFIED)
                    .with_body(Body::empty()))
            }
        }
    }
}

async fn tagged(mut response: Response) -> Result<Response> {
    let hash = match response.body().as_bytes() {
        None => return Ok(response),
        Some(bytes) if bytes.len() <= MAX_INLINE => digest(&SHA256, bytes),
        Some(_) => {
            let bytes = response.take_body().collect(u64::MAX).await?;
            response = response.with_body(bytes.clone());
            blocking(move || digest(&SHA256, &bytes)).await?
        }
    };
    let tag = format!("\"{}\"", secret::encode(&hash.as_ref()[..18]));
    Ok(response.with_header("ETag", tag))
}
