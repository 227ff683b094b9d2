//! How a WebSocket ends.

use std::fmt;

use reactor_protocol::websocket::close;

/// The code in a Close frame (RFC 6455 §7.4).
///
/// ```
/// use reactor_server::websocket::CloseCode;
///
/// const KICKED: CloseCode = CloseCode::new(4001).unwrap();
/// assert_eq!(CloseCode::NORMAL.as_u16(), 1000);
/// assert_eq!(CloseCode::new(999), None);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CloseCode(pub(super) u16);

impl CloseCode {
    /// 1000: the socket has served its purpose.
    pub const NORMAL: Self = Self(1000);
    /// 1001: the server shuts down, or the browser leaves the page.
    pub const GOING_AWAY: Self = Self(1001);
    /// 1002: the framing rules were broken.
    pub const PROTOCOL_ERROR: Self = Self(close::PROTOCOL_ERROR);
    /// 1003: text where only binary messages are understood, or the reverse.
    pub const UNSUPPORTED_DATA: Self = Self(1003);
    /// 1005: the Close frame had no code. Closing with this sends such a frame.
    pub const NO_STATUS: Self = Self(close::NO_STATUS);
    /// 1006: the connection ended with no Close frame. It is never sent: closing with this is
    /// the same as with [`NO_STATUS`](Self::NO_STATUS).
    pub const ABNORMAL: Self = Self(1006);
    /// 1007: a message's content does not fit its type.
    pub const INVALID_DATA: Self = Self(close::INVALID_DATA);
    /// 1008: the peer broke a rule for which there is no better code.
    pub const POLICY_VIOLATION: Self = Self(1008);
    /// 1009: a message is too large.
    pub const TOO_LARGE: Self = Self(close::TOO_LARGE);
    /// 1011: the server failed.
    pub const INTERNAL_ERROR: Self = Self(1011);
    /// 1013: the server is overloaded.
    pub const TRY_AGAIN_LATER: Self = Self(1013);

    /// Any code that may be sent. 4000 to 4999 are for applications to define.
    pub const fn new(code: u16) -> Option<Self> {
        match close::is_valid_code(code) {
            true => Some(Self(code)),
            false => None,
        }
    }

    /// The number.
    pub const fn as_u16(self) -> u16 {
        self.0
    }
}

impl fmt::Display for CloseCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Why a socket has closed, as told by the side that began it. It is also the error of sending.
///
/// A handler may pass it on with `?`: that is an ordinary end, and is not logged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Closed {
    code: CloseCode,
    reason: Box<str>,
    is_by_client: bool,
}

impl Closed {
    pub(super) fn by_server(code: CloseCode, reason: &str) -> Self {
        Self {
            code,
            reason: close::fit_reason(reason).into(),
            is_by_client: false,
        }
    }

    pub(super) fn by_client(code: u16, reason: &str) -> Self {
        Self {
            is_by_client: true,
            ..Self::by_server(CloseCode(code), reason)
        }
    }

    /// The code, which is [`CloseCode::ABNORMAL`] if the connection was lost.
    pub fn code(&self) -> CloseCode {
        self.code
    }

    /// The reason, which may be empty. If the client closed, it is the client's own text.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// Whether the client began the closing with a Close frame.
    pub fn is_by_client(&self) -> bool {
        self.is_by_client
    }
}

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the WebSocket closed with code {}", self.code)?;
        match &*self.reason {
            "" => Ok(()),
            reason => write!(f, ": {reason:?}"),
        }
    }
}

impl std::error::Error for Closed {}
