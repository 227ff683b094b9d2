//! The streams of an HTTP/2 or HTTP/3 connection, over a [`Transport`] that knows the protocol.
//!
//! The connection's task reads requests and polls each new handler in place. One that is ready at
//! once is answered and forgotten, and all such answers leave together. Anything slower becomes an
//! exchange with a small task of its own, so a wake-up costs the same however many streams are open.
//! Those tasks only write to the transport; the connection's task alone has the socket.

mod download;
mod exchange;
mod head;
mod incoming;
mod streams;
mod transport;
mod tunnel;
mod upload;
mod wire;

use std::time::Duration;

pub(super) use self::download::QUANTUM;
pub(super) use self::incoming::Incoming;
pub(super) use self::streams::Streams;
pub(super) use self::transport::{Reset, Transport};

/// Requests, pieces of bodies and reads handled in one go before other connections have a turn.
pub(super) const STEPS_PER_POLL: usize = 256;
/// How long a connection is idle before it gives its working memory back.
pub(super) const SHRINK_AFTER: Duration = Duration::from_secs(5);
