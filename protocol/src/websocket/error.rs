//! Why a connection is failed.

use std::fmt;

use super::close;

/// A fault of the client's. Nothing more can be read after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The framing rules were broken in the way named.
    Protocol(&'static str),
    /// Text, or the reason in a Close frame, is not UTF-8.
    NotUtf8,
    /// A compressed message is not a DEFLATE stream.
    NotDeflate,
    /// A message is longer than this many bytes.
    TooLarge(u64),
}

impl Error {
    /// The code of the Close frame that reports this fault (RFC 6455 §7.4.1).
    pub fn close_code(self) -> u16 {
        match self {
            Self::Protocol(_) => close::PROTOCOL_ERROR,
            Self::NotUtf8 | Self::NotDeflate => close::INVALID_DATA,
            Self::TooLarge(_) => close::TOO_LARGE,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Protocol(cause) => f.write_str(cause),
            Self::NotUtf8 => f.write_str("the text is not valid UTF-8"),
            Self::NotDeflate => f.write_str("the compressed data is not valid DEFLATE"),
            Self::TooLarge(limit) => {
                write!(f, "the message exceeds max_ws_message_size ({limit} bytes)")
            }
        }
    }
}

impl std::error::Error for Error {}
