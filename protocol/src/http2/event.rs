//! What a connection tells its owner.

use super::{StreamError, StreamKey};

/// Something that the peer did and that the owner must act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event<'input> {
    /// A stream opened. Its head is in the sink.
    Request(Request),
    /// Part of a request body arrived. Pass its length to
    /// [`release`](super::Connection::release) once it has been read.
    Data {
        /// Whose body it is.
        stream: StreamKey,
        /// The bytes, which are only empty at the end.
        data: &'input [u8],
        /// Whether the request ends here.
        is_last: bool,
    },
    /// A request ended with trailers, which are in the sink.
    Trailers(StreamKey),
    /// A stream whose response was not complete is gone.
    Reset(StreamKey, StreamError),
    /// A frame was answered with RST_STREAM, for a stream that the owner does not hold.
    Rejected(StreamError),
    /// A stream's send window, which was used up, is open again.
    WindowOpened(StreamKey),
    /// The send window of every stream grew.
    AllWindowsOpened,
}

/// What the engine knows of a new request, beyond what the sink was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// The stream to answer on.
    pub stream: StreamKey,
    /// Whether the head is the whole request.
    pub is_complete: bool,
    /// The declared length of the body, which the engine enforces.
    pub content_length: Option<u64>,
    /// Whether the client waits for `100 Continue`.
    pub expects_continue: bool,
    /// Whether the fields exceed the limit. The sink then holds only some of them and no request
    /// line, and the right answer is 431.
    pub is_oversized: bool,
}

/// Receives the fields of a request's head or trailers as they are decoded.
///
/// A whole block arrives within one call of [`handle_input`](super::Connection::handle_input).
/// What the sink holds means something only if that call returns [`Event::Request`] or
/// [`Event::Trailers`].
pub trait FieldSink {
    /// A block begins: forget the one before.
    fn start(&mut self);

    /// A valid field with a lower-case name. Cookies arrive joined into one field, and the
    /// authority, however it was sent, as one `host` field.
    fn field(&mut self, name: &[u8], value: &[u8]);

    /// Follows the last field of a request's head.
    fn request_line(&mut self, line: RequestLine<'_>);
}

/// The pseudo-fields of a request. All are valid UTF-8.
#[derive(Clone, Copy, Debug)]
pub struct RequestLine<'a> {
    /// The method, a token.
    pub method: &'a [u8],
    /// The path and query; `*` for a server-wide OPTIONS; the authority for a plain CONNECT.
    pub target: &'a [u8],
    /// What an extended CONNECT wants to speak, such as `websocket`.
    pub protocol: Option<&'a [u8]>,
}
