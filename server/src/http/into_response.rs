//! What a handler may return.

use bytes::Bytes;
use http::StatusCode;

use super::{Body, Response, Result};

/// A value that a handler may return.
///
/// ```
/// use reactor_server::{IntoResponse, StatusCode};
///
/// assert_eq!("hello".into_response().status(), 200);
/// assert_eq!((StatusCode::CREATED, "made").into_response().status(), 201);
/// ```
///
/// Strings are plain text, and bytes are `application/octet-stream`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a response",
    label = "a handler cannot return this",
    note = "return a `Response`, a string, bytes, a `StatusCode`, `(StatusCode, T)`, or `reactor_server::Result<T>` of one of them; for JSON, `Response::json(&value)`",
    note = "in place of `Result<T, YourError>`, return `reactor_server::Result<T>`, use `?`, and call `Router::catch::<YourError>()`"
)]
pub trait IntoResponse {
    /// The response that stands for this value.
    fn into_response(self) -> Response;
}

impl IntoResponse for Response {
    #[inline]
    fn into_response(self) -> Response {
        self
    }
}

impl<T: IntoResponse> IntoResponse for Result<T> {
    #[inline]
    fn into_response(self) -> Response {
        self.map_or_else(IntoResponse::into_response, T::into_response)
    }
}

impl IntoResponse for StatusCode {
    fn into_response(self) -> Response {
        Response::new(self)
    }
}

impl<T: IntoResponse> IntoResponse for (StatusCode, T) {
    fn into_response(self) -> Response {
        self.1.into_response().with_status(self.0)
    }
}

impl IntoResponse for &'static str {
    #[inline]
    fn into_response(self) -> Response {
        Response::text(self)
    }
}

impl IntoResponse for String {
    fn into_response(self) -> Response {
        Response::text(self)
    }
}

impl IntoResponse for Body {
    fn into_response(self) -> Response {
        Response::typed("application/octet-stream", self)
    }
}

impl IntoResponse for Bytes {
    fn into_response(self) -> Response {
        Body::from(self).into_response()
    }
}

impl IntoResponse for Vec<u8> {
    fn into_response(self) -> Response {
        Body::from(self).into_response()
    }
}
