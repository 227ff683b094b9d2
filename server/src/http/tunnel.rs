//! The byte stream that is left when a request switches protocols.

use std::pin::Pin;

use crate::io::{Buffer, Duplex};

/// An upgraded HTTP/1.1 connection, or the stream of an HTTP/2 extended CONNECT.
pub(crate) struct Tunnel {
    pub(crate) stream: Box<dyn Duplex>,
    /// What the client sent right behind its request.
    pub(crate) received: Buffer,
}

/// Runs on the tunnel once the response has been queued. The tunnel closes when it is dropped, and
/// counts as a connection or stream until the future ends.
pub(crate) type OnUpgrade = Box<dyn FnOnce(Tunnel) -> Pin<Box<dyn Future<Output = ()>>>>;
