//! Decides which responses are compressed.

use http::StatusCode;

use crate::http::{Headers, Request, Response, Result};
use crate::router::{Middleware, Next};
use crate::web::encoder::{self, Coding, is_compressible};
use crate::web::header::negotiate;

/// Compresses responses with zstd, brotli or gzip, as Accept-Encoding prefers. Needs the feature
/// `compression`.
///
/// ```
/// use reactor_server::{Router, middleware::Compression};
///
/// let router = Router::new().wrap(Compression::new().min_size(512));
/// ```
///
/// It takes text, JSON, XML, SVG, JavaScript and WebAssembly, unless the response has a
/// Content-Encoding, is a range or an event stream, or says `Cache-Control: no-transform`. A
/// streamed body stays streamed, and each piece is sent as soon as it is written. Large pieces are
/// compressed off the worker.
///
/// The size of a compressed page can give away a secret that stands beside text which an attacker
/// chose. Mark such a page `no-transform`. CSRF tokens are safe.
#[derive(Clone, Debug)]
#[must_use]
pub struct Compression {
    offers: Vec<&'static str>,
    min_size: u64,
    max_streams: usize,
}

impl Compression {
    /// All three codings.
    pub fn new() -> Self {
        Self {
            offers: vec!["zstd", "br", "gzip", "identity"],
            min_size: 1024,
            max_streams: 64,
        }
    }

    /// Leaves out one of `zstd`, `br` and `gzip`.
    pub fn without(mut self, coding: &str) -> Self {
        self.offers
            .retain(|offer| !offer.eq_ignore_ascii_case(coding));
        self
    }

    /// Leaves a shorter body as it is, since it fits in one packet anyway: 1,024 bytes.
    pub fn min_size(mut self, bytes: u64) -> Self {
        self.min_size = bytes;
        self
    }

    /// How many streamed or large responses one worker compresses at a time: 64. Each holds up to a
    /// few megabytes for as long as its client takes, so further ones are sent as they are.
    pub fn max_streams(mut self, count: usize) -> Self {
        self.max_streams = count;
        self
    }

    fn is_worthwhile(&self, response: &Response) -> bool {
        let headers = response.headers();
        response.may_have_content()
            && response
                .body()
                .length()
                .is_none_or(|len| len >= self.min_size.max(1))
            && headers.get("content-type").is_some_and(is_compressible)
            && response.status() != StatusCode::PARTIAL_CONTENT
            && !headers.contains("content-encoding")
            && !headers.has_token("cache-control", "no-transform")
    }
}

impl Default for Compression {
    fn default() -> Self {
        Self::new()
    }
}

impl Middleware for Compression {
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        let name = request.preferred_encoding(&self.offers).unwrap_or_default();
        let cached = request.header("if-none-match").map(String::from);
        let mut response = next.run(request).await;
        if response.status() == StatusCode::NOT_MODIFIED {
            // RFC 9110 §15.4.5: it has the Vary and the ETag that the 200 had.
            negotiate::vary(response.headers_mut(), "Accept-Encoding");
            if let Some(weak) = weakened(response.headers())
                && cached.is_some_and(|cached| cached.contains(&weak))
            {
                response = response.with_header("ETag", weak);
            }
        }
        if !self.is_worthwhile(&response) {
            return Ok(response);
        }
        negotiate::vary(response.headers_mut(), "Accept-Encoding");
        let Some(coding) = Coding::named(name) else {
            return Ok(response);
        };
        let body = match response.body().as_bytes() {
            Some(bytes) if bytes.len() <= encoder::MAX_INLINE => encoder::whole(coding, bytes)?,
            _ if encoder::streams() >= self.max_streams => return Ok(response),
            _ => encoder::streamed(coding, response.take_body()),
        };
        // These describe the bytes as they were.
        for stale in [
            "content-length",
            "accept-ranges",
            "content-digest",
            "repr-digest",
        ] {
            response.headers_mut().remove(stale);
        }
        if let Some(weak) = weakened(response.headers()) {
            response = response.with_header("ETag", weak);
        }
        Ok(response
            .with_header("Content-Encoding", name)
            .with_body(body))
    }
}

/// RFC 9110 §8.8.3: a strong tag stands for exact bytes.
fn weakened(headers: &Headers) -> Option<String> {
    let strong = headers.get("etag").filter(|etag| !etag.starts_with("W/"))?;
    Some(format!("W/{strong}"))
}
