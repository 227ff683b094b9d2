//! What can go wrong with a stream or a connection (RFC 9114 §8, RFC 9204 §6).

use std::fmt;

use crate::budget::Spent;

/// The code that QUIC carries when it ends a stream or a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode(pub u32);

impl ErrorCode {
    /// Nothing went wrong.
    pub const NO_ERROR: Self = Self(0x100);
    /// The protocol was broken in a way that has no code of its own.
    pub const GENERAL_PROTOCOL_ERROR: Self = Self(0x101);
    /// The sender of the code failed.
    pub const INTERNAL_ERROR: Self = Self(0x102);
    /// The peer opened a stream that is not accepted.
    pub const STREAM_CREATION_ERROR: Self = Self(0x103);
    /// A stream that the connection needs was closed.
    pub const CLOSED_CRITICAL_STREAM: Self = Self(0x104);
    /// A frame is not allowed on its stream, or at this point.
    pub const FRAME_UNEXPECTED: Self = Self(0x105);
    /// A frame has an impossible length.
    pub const FRAME_ERROR: Self = Self(0x106);
    /// The peer causes too much work.
    pub const EXCESSIVE_LOAD: Self = Self(0x107);
    /// An identifier is used wrongly.
    pub const ID_ERROR: Self = Self(0x108);
    /// A setting is forbidden or repeated.
    pub const SETTINGS_ERROR: Self = Self(0x109);
    /// The control stream does not begin with SETTINGS.
    pub const MISSING_SETTINGS: Self = Self(0x10a);
    /// The request was not processed, and may be sent again.
    pub const REQUEST_REJECTED: Self = Self(0x10b);
    /// The stream is no longer wanted.
    pub const REQUEST_CANCELLED: Self = Self(0x10c);
    /// The stream ended without a whole request.
    pub const REQUEST_INCOMPLETE: Self = Self(0x10d);
    /// The request is malformed.
    pub const MESSAGE_ERROR: Self = Self(0x10e);
    /// A field block cannot be decoded.
    pub const QPACK_DECOMPRESSION_FAILED: Self = Self(0x200);
    /// An instruction on the encoder stream is invalid.
    pub const QPACK_ENCODER_STREAM_ERROR: Self = Self(0x201);
    /// An instruction on the decoder stream is invalid.
    pub const QPACK_DECODER_STREAM_ERROR: Self = Self(0x202);

    /// A connection's error with this code.
    pub fn closes(self, reason: &'static str) -> ConnectionError {
        ConnectionError { code: self, reason }
    }

    /// A stream's error with this code.
    pub fn resets(self, reason: &'static str) -> StreamError {
        StreamError { code: self, reason }
    }
}

/// Why a connection ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionError {
    /// The code in the CONNECTION_CLOSE frame.
    pub code: ErrorCode,
    /// The cause in words, which that frame carries too.
    pub reason: &'static str,
}

impl From<Spent> for ConnectionError {
    fn from(Spent(reason): Spent) -> Self {
        ErrorCode::EXCESSIVE_LOAD.closes(reason)
    }
}

impl fmt::Display for ConnectionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (HTTP/3 error {:#x})", self.reason, self.code.0)
    }
}

/// Why one stream ends early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamError {
    /// The code in the RESET_STREAM and STOP_SENDING frames.
    pub code: ErrorCode,
    /// The cause in words.
    pub reason: &'static str,
}

/// A fault on a request stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// It ends that stream.
    Stream(StreamError),
    /// It ends the connection.
    Connection(ConnectionError),
}

impl From<StreamError> for Error {
    fn from(error: StreamError) -> Self {
        Self::Stream(error)
    }
}

impl From<ConnectionError> for Error {
    fn from(error: ConnectionError) -> Self {
        Self::Connection(error)
    }
}
