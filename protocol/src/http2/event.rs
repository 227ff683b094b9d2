//! What a connection tells its owner.

use super::{Request, StreamError, StreamKey};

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
