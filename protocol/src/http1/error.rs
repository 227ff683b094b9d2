//! Why a message was refused.

use std::fmt;

/// A message that cannot be read safely. The connection must close after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The grammar was broken in the way named.
    Malformed(&'static str),
    /// The request line did not end within this many bytes.
    TargetTooLong(usize),
    /// The head or the trailers did not end within this many bytes.
    FieldsTooLarge(usize),
    /// An expectation other than `100-continue`.
    UnknownExpectation,
    /// A transfer coding other than `chunked`.
    UnknownCoding,
    /// A request to open a tunnel, which only a forward proxy serves.
    Connect,
    /// A version other than 1.0 and 1.1.
    Version,
}

impl Error {
    /// The status that answers a request with this fault.
    pub fn status(self) -> u16 {
        match self {
            Self::Malformed(_) => 400,
            Self::TargetTooLong(_) => 414,
            Self::UnknownExpectation => 417,
            Self::FieldsTooLarge(_) => 431,
            Self::UnknownCoding | Self::Connect => 501,
            Self::Version => 505,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Malformed(cause) => f.write_str(cause),
            Self::TargetTooLong(limit) => {
                write!(
                    f,
                    "the request line exceeds max_header_size ({limit} bytes)"
                )
            }
            Self::FieldsTooLarge(limit) => {
                write!(
                    f,
                    "the header fields exceed max_header_size ({limit} bytes)"
                )
            }
            Self::UnknownExpectation => f.write_str("Expect may only be 100-continue"),
            Self::UnknownCoding => f.write_str("Transfer-Encoding may only be chunked"),
            Self::Connect => f.write_str("the CONNECT method is not supported"),
            Self::Version => f.write_str("this HTTP version is not supported; use HTTP/1.1"),
        }
    }
}

impl std::error::Error for Error {}

impl From<httparse::Error> for Error {
    fn from(error: httparse::Error) -> Self {
        Self::Malformed(match error {
            httparse::Error::HeaderName => "invalid header name, or a folded header line",
            httparse::Error::HeaderValue => "invalid character in a header value",
            httparse::Error::NewLine => "invalid line ending; lines must end in CRLF",
            httparse::Error::Status => "invalid status line",
            httparse::Error::Token => "invalid method or target in the request line",
            httparse::Error::TooManyHeaders => "too many header fields",
            httparse::Error::Version => "invalid HTTP version in the first line",
        })
    }
}
