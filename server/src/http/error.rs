//! The error that handlers return.

use std::borrow::Cow;
use std::fmt;

use http::StatusCode;

use super::{IntoResponse, Response};
use crate::config::Config;
use crate::stats::Limit;

/// The result of a handler, and of most that it calls.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure that knows its response.
///
/// ```
/// use reactor_server::{Error, Result, StatusCode};
///
/// fn load(name: &str) -> Result<String> {
///     if name.is_empty() {
///         return Err(Error::new(StatusCode::BAD_REQUEST, "the name is empty"));
///     }
///     Ok(std::fs::read_to_string("/no/such/file")?)
/// }
///
/// assert_eq!(load("").unwrap_err().status(), 400);
/// assert_eq!(load("x").unwrap_err().status(), 500);
/// ```
///
/// The message is for the client. Any other error converts with `?` into a 500 whose cause goes
/// to the log and never to the client.
pub struct Error(Box<Inner>);

struct Inner {
    status: StatusCode,
    message: Cow<'static, str>,
    cause: Option<Box<dyn std::error::Error>>,
    response: Option<Response>,
}

impl Error {
    /// An error that answers with `status` and `message` as plain text.
    pub fn new(status: StatusCode, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Inner {
            status,
            message: message.into(),
            cause: None,
            response: None,
        }))
    }

    /// A 500 whose `cause`, an error or a string, goes to the log.
    pub fn internal(cause: impl Into<Box<dyn std::error::Error>>) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal server error").with_cause(cause)
    }

    /// An error that answers with exactly `response`.
    pub fn from_response(response: Response) -> Self {
        let status = response.status();
        let mut error = Self::new(status, status.canonical_reason().unwrap_or_default());
        error.0.response = Some(response);
        error
    }

    /// Adds a cause, which goes to the log if the status is 500 or above.
    #[must_use]
    pub fn with_cause(mut self, cause: impl Into<Box<dyn std::error::Error>>) -> Self {
        self.0.cause = Some(cause.into());
        self
    }

    /// The status of the response.
    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// What the client is told.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The error behind this one.
    pub fn cause(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.cause.as_deref()
    }

    pub(crate) fn bad_request(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub(crate) fn ambiguous_path() -> Self {
        Self::bad_request(
            "the path is ambiguous: by way of //, a dot segment, a backslash, a semicolon or an \
             encoded slash, it may lead outside its route",
        )
    }

    /// A refusal at one of the server's limits, which is counted and logged. `message` names the
    /// setting.
    pub(crate) fn over(limit: Limit, status: StatusCode, message: String) -> Self {
        limit.report(format_args!("refused with {}: {message}", status.as_u16()));
        Self::new(status, message)
    }

    pub(crate) fn body_too_large(limit: u64) -> Self {
        let message = format!("the body exceeds max_body_size ({limit} bytes)");
        Self::over(Limit::BodySize, StatusCode::PAYLOAD_TOO_LARGE, message)
    }

    pub(crate) fn head_timeout(seconds: u64) -> Self {
        let message = format!("the request did not arrive within request_timeout_sec ({seconds})");
        Self::over(Limit::RequestTimeout, StatusCode::REQUEST_TIMEOUT, message)
    }

    pub(crate) fn body_timeout(config: &Config) -> Self {
        let message = format!(
            "the body fell behind min_body_rate ({} bytes a second) by more than \
             request_timeout_sec ({})",
            config.min_body_rate, config.request_timeout_sec
        );
        Self::over(Limit::RequestTimeout, StatusCode::REQUEST_TIMEOUT, message)
    }

    pub(crate) fn handler_timeout(seconds: u64) -> Self {
        Limit::HandlerTimeout.count();
        let message = format!("no response was ready within handler_timeout_sec ({seconds})");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub(crate) fn from_http1(error: reactor_protocol::http1::Error) -> Self {
        let status = StatusCode::from_u16(error.status()).unwrap_or(StatusCode::BAD_REQUEST);
        match status.as_u16() {
            414 | 431 => Self::over(Limit::HeaderSize, status, error.to_string()),
            _ => Self::new(status, error.to_string()),
        }
    }

    /// The same status and message, for a second party to the same failure.
    pub(crate) fn echo(&self) -> Self {
        Self::new(self.0.status, self.0.message.clone())
    }
}

impl IntoResponse for Error {
    fn into_response(mut self) -> Response {
        let mut response = self.0.response.take().unwrap_or_else(|| {
            Response::text(format!("{}\n", self.0.message))
                .with_status(self.0.status)
                .with_header("X-Content-Type-Options", "nosniff")
        });
        if self.0.cause.is_some() && self.0.status.is_server_error() {
            response.set_failure(self);
        }
        response
    }
}

impl<E: std::error::Error + 'static> From<E> for Error {
    fn from(cause: E) -> Self {
        Self::internal(cause)
    }
}

impl From<Error> for Box<dyn std::error::Error> {
    fn from(error: Error) -> Self {
        Box::new(Boxed(error))
    }
}

/// The message and the whole chain of causes: for logs, not for clients.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        std::iter::successors(self.cause(), |cause| cause.source())
            .try_for_each(|cause| write!(f, ": {cause}"))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {self}", self.0.status.as_u16())
    }
}

/// [`Error`] cannot be a standard error itself, because it converts from every one.
#[derive(Debug)]
struct Boxed(Error);

impl fmt::Display for Boxed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Boxed {}
