//! The error that handlers return.

mod answer;
mod cause;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::error::Error as StdError;
use std::fmt;

use http::StatusCode;

use self::answer::Custom;
use self::cause::Cause;
pub(crate) use self::cause::know_as_sendable;
use super::Response;
use crate::config::Config;
use crate::stats::Limit;

const INTERNAL: &str = "internal server error";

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
///
/// It crosses threads, so work in [`blocking`](crate::blocking()) can return one. A `thiserror`
/// enum can hold one with `#[from]`, and with the feature `anyhow`, `?` makes an `anyhow::Error` of
/// it. Either way it keeps its status when it comes back.
pub struct Error(Box<Outer>);

/// What an [`Error`] is to code that takes standard errors. A wrapper that is transparent hides this
/// and shows its source, so the facts are one level further down.
struct Outer(Core);

struct Core {
    status: StatusCode,
    message: Cow<'static, str>,
    cause: Option<Cause>,
    custom: Option<Custom>,
    /// What validation found.
    fields: Option<BTreeMap<String, Vec<String>>>,
}

impl Error {
    /// An error that answers with `status` and `message` as plain text.
    pub fn new(status: StatusCode, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Outer(Core {
            status,
            message: message.into(),
            cause: None,
            custom: None,
            fields: None,
        })))
    }

    /// A 500 whose `cause`, an error or a string, goes to the log.
    pub fn internal(cause: impl Into<Box<dyn StdError>>) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, INTERNAL).with_cause(cause)
    }

    /// Does what `?` does, for the errors that it does not take: `anyhow::Error` and boxed ones.
    ///
    /// ```
    /// use reactor_server::{Error, Result};
    ///
    /// fn port() -> anyhow::Result<u16> {
    ///     anyhow::bail!("no port is free")
    /// }
    ///
    /// let result: Result<u16> = port().map_err(Error::wrap);
    /// assert_eq!(result.unwrap_err().status(), 500);
    /// ```
    pub fn wrap(cause: impl Into<Box<dyn StdError + Send + Sync>> + 'static) -> Self {
        let cause = Cause::sendable(cause);
        Self::standing_for(cause.get()).caused_by(cause)
    }

    /// An error that answers with exactly `response`.
    pub fn from_response(response: Response) -> Self {
        let status = response.status();
        let mut error = Self::new(status, status.canonical_reason().unwrap_or_default());
        error.core_mut().custom = Some(Custom::new(response));
        error
    }

    /// Adds a cause, which goes to the log if the status is 500 or above.
    #[must_use]
    pub fn with_cause(self, cause: impl Into<Box<dyn StdError>>) -> Self {
        self.caused_by(Cause::new(cause.into()))
    }

    /// The status of the response.
    pub fn status(&self) -> StatusCode {
        self.core().status
    }

    /// What the client is told.
    pub fn message(&self) -> &str {
        &self.core().message
    }

    /// The error behind this one. On another thread than the one that attached it, only its text
    /// is left, unless it is an `io::Error`, of a type that a router
    /// [catches](crate::Router::catch), or was given to [`wrap`](Self::wrap).
    pub fn cause(&self) -> Option<&(dyn StdError + 'static)> {
        self.core().cause.as_ref().map(Cause::get)
    }

    /// For a 422 from [`validate`](crate::validate), each field's name and its messages.
    pub fn field_errors(&self) -> impl Iterator<Item = (&str, &[String])> {
        let fields = self.core().fields.iter().flatten();
        fields.map(|(name, messages)| (&**name, &**messages))
    }

    fn core(&self) -> &Core {
        &self.0.0
    }

    fn core_mut(&mut self) -> &mut Core {
        &mut self.0.0
    }

    fn caused_by(mut self, cause: Cause) -> Self {
        self.core_mut().cause = Some(cause);
        self
    }

    /// A 500, unless one of our own errors is among the sources of `error`.
    fn standing_for(error: &(dyn StdError + 'static)) -> Self {
        let mut chain = std::iter::successors(Some(error), |error| (*error).source());
        match chain.find_map(|error| error.downcast_ref::<Core>()) {
            Some(core) => core.copy(),
            None => Self::new(StatusCode::INTERNAL_SERVER_ERROR, INTERNAL),
        }
    }

    pub(crate) fn has_cause(&self) -> bool {
        self.core().cause.is_some()
    }

    pub(crate) fn set_status(&mut self, status: StatusCode) {
        self.core_mut().status = status;
    }

    /// The cause, if it is an `E` that nobody has put a status or a message of their own on.
    pub(crate) fn into_cause<E: StdError + Send + Sync + 'static>(mut self) -> Result<E, Self> {
        if !self.core().stands_for::<E>() {
            return Err(self);
        }
        let mut cause = self.core_mut().cause.take();
        while let Some(outer) = cause.take_if(|it| it.find::<E>().is_none()) {
            cause = outer.take::<Outer>().and_then(|it| it.0.cause);
        }
        cause.and_then(Cause::take).ok_or(self)
    }

    pub(crate) fn invalid_fields(fields: BTreeMap<String, Vec<String>>) -> Self {
        let mut error = Self::new(StatusCode::UNPROCESSABLE_ENTITY, "some fields are invalid");
        error.core_mut().fields = Some(fields);
        error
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

    /// The same answer without the cause, for a second party to the same failure.
    pub(crate) fn echo(&self) -> Self {
        self.core().copy()
    }
}

impl Core {
    fn stands_for<E: StdError + Send + Sync + 'static>(&self) -> bool {
        self.cause.as_ref().is_some_and(|cause| {
            let implied = Error::standing_for(cause.get());
            (implied.status(), implied.message()) == (self.status, &*self.message)
                && (cause.find::<E>().is_some()
                    || cause
                        .find::<Outer>()
                        .is_some_and(|it| it.0.stands_for::<E>()))
        })
    }

    fn copy(&self) -> Error {
        Error(Box::new(Outer(Self {
            status: self.status,
            message: self.message.clone(),
            cause: None,
            custom: self.custom.as_ref().and_then(Custom::copy),
            fields: self.fields.clone(),
        })))
    }
}

impl<E: StdError + 'static> From<E> for Error {
    fn from(cause: E) -> Self {
        Self::standing_for(&cause).with_cause(cause)
    }
}

impl From<Error> for Box<dyn StdError> {
    fn from(error: Error) -> Self {
        error.0
    }
}

impl From<Error> for Box<dyn StdError + Send + Sync> {
    fn from(error: Error) -> Self {
        error.0
    }
}

#[cfg(feature = "anyhow")]
impl From<Error> for anyhow::Error {
    fn from(error: Error) -> Self {
        Self::new(*error.0)
    }
}

/// [`Error`] cannot be a standard error itself, because it converts from every one.
impl std::ops::Deref for Error {
    type Target = dyn StdError + Send + Sync;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

/// The message and the whole chain of causes: for logs, not for clients. `{:#}` leaves out the
/// words "internal server error".
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (message, cause) = (self.message(), self.core().cause.as_ref());
        match cause.map(Cause::to_string) {
            None => f.write_str(message),
            Some(cause) if cause.starts_with(message) || f.alternate() && message == INTERNAL => {
                f.write_str(&cause)
            }
            Some(cause) => write!(f, "{message}: {cause}"),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {self}", self.status().as_u16())
    }
}

impl fmt::Display for Outer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        (self.0.cause.iter()).try_for_each(|cause| write!(f, ": {cause}"))
    }
}

impl fmt::Debug for Outer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {self}", self.0.status.as_u16())
    }
}

impl StdError for Outer {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(&self.0)
    }
}

impl fmt::Display for Core {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HTTP status {}", self.status.as_u16())
    }
}

impl fmt::Debug for Core {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// It has no source, since [`Outer`] has shown the causes.
impl StdError for Core {}

#[cfg(test)]
mod tests;
