//! A name for each request.

use tracing::Instrument;

use crate::http::{Request, Response, Result};
use crate::router::{Middleware, Next};
use crate::web::secret;

/// Room for any tracing system's ids, and little to spoil a log with.
const MAX_LENGTH: usize = 128;

/// Gives each request an id, in the `X-Request-Id` header of the request and of its response.
///
/// ```no_run
/// use reactor_server::{Request, Router, middleware::RequestId};
///
/// async fn show(request: Request) -> String {
///     format!("this is request {}", request.id().unwrap_or_default())
/// }
///
/// let router = Router::new().wrap(RequestId::new()).get("/", show);
/// ```
///
/// An id from a proxy in `trusted_proxies` is kept, if it is plain and at most 128 bytes. Any other
/// is replaced by 32 random hexadecimal digits. Lines that are logged further in have it as
/// `request_id`.
#[derive(Clone, Debug)]
#[must_use]
pub struct RequestId {
    header: String,
}

struct Id(String);

impl RequestId {
    /// Uses `X-Request-Id`.
    pub fn new() -> Self {
        Self {
            header: "X-Request-Id".into(),
        }
    }

    /// Uses another header.
    pub fn header(mut self, name: impl Into<String>) -> Self {
        self.header = name.into();
        self
    }
}

impl Default for RequestId {
    fn default() -> Self {
        Self::new()
    }
}

impl Middleware for RequestId {
    async fn handle(&self, mut request: Request, next: Next) -> Result<Response> {
        let is_plain = |id: &str| {
            (1..=MAX_LENGTH).contains(&id.len())
                && id
                    .bytes()
                    .all(|b| b.is_ascii_alphanumeric() || b"-_.:=+/".contains(&b))
        };
        let id = match request.header(&self.header) {
            Some(id) if request.0.peer_is_trusted && is_plain(id) => id.into(),
            _ => secret::hex(&secret::random::<16>()?),
        };
        request.headers_mut().insert(&self.header, &id)?;
        request.insert_extension(Id(id.clone()));
        // At this level the span is there whatever `log.level` is.
        let span = tracing::error_span!("request", request_id = id);
        let response = next.run(request).instrument(span).await;
        Ok(response.with_header(&self.header, id))
    }
}

impl Request {
    /// The id that [`RequestId`] gave it.
    pub fn id(&self) -> Option<&str> {
        self.extension().map(|Id(id)| &**id)
    }
}
