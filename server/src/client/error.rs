//! Why an exchange with another server failed.

use std::fmt;
use std::io;
use std::time::Duration;

use http::StatusCode;
use reactor_protocol::http1;

/// Why a request has no response, or the response no complete body.
///
/// ```no_run
/// # async fn example(client: reactor_server::client::Client) {
/// use reactor_server::client::ErrorKind;
///
/// match client.get("http://127.0.0.1:9000/").send().await {
///     Ok(response) => println!("{}", response.status()),
///     Err(error) if error.kind() == ErrorKind::Timeout => println!("too slow"),
///     Err(error) => println!("{error}"),
/// }
/// # }
/// ```
///
/// The message never holds a path, a query or a header's value, so it can be logged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The stage at which an exchange failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The URL or a header is invalid, or the request's own body failed.
    Request,
    /// The name did not resolve, or no connection could be made. Nothing was sent.
    Connect,
    /// The certificate was refused, or the peer does not speak TLS properly.
    Tls,
    /// Connecting, or waiting for the server, took too long.
    Timeout,
    /// The connection ended before the response did.
    Closed,
    /// The response is not valid HTTP/1.
    Protocol,
    /// The body exceeds [`Client::max_body_size`](super::Client::max_body_size).
    TooLarge,
    /// The body is not the text or the JSON that was asked for.
    Decode,
}

impl Error {
    /// The stage at which the exchange failed.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let message = message.to_string();
        Self { kind, message }
    }

    pub(super) fn timeout(what: &str, limit: Duration) -> Self {
        let message = format_args!("timed out after {limit:?} {what}");
        Self::new(ErrorKind::Timeout, message)
    }

    /// A failure of an open connection.
    pub(super) fn transport(error: io::Error) -> Self {
        let (kind, what) = match error.kind() {
            io::ErrorKind::InvalidData => (ErrorKind::Tls, "TLS failed"),
            io::ErrorKind::TimedOut => (ErrorKind::Timeout, "the server stopped reading"),
            _ => (ErrorKind::Closed, "the connection broke"),
        };
        Self::new(kind, format_args!("{what}: {error}"))
    }

    pub(super) fn protocol(error: http1::Error) -> Self {
        let cause = match error {
            http1::Error::FieldsTooLarge(limit) => format!("its fields exceed {limit} bytes"),
            other => other.to_string(),
        };
        let message = format_args!("the response is invalid: {cause}");
        Self::new(ErrorKind::Protocol, message)
    }

    /// What a gateway tells its own client, with the details left to the log.
    pub(crate) fn into_gateway_error(self, upstream: &str) -> crate::http::Error {
        let (status, message) = match self.kind {
            ErrorKind::Timeout => (StatusCode::GATEWAY_TIMEOUT, "gateway timeout"),
            _ => (StatusCode::BAD_GATEWAY, "bad gateway"),
        };
        crate::http::Error::new(status, message).with_cause(format!("{upstream}: {self}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
