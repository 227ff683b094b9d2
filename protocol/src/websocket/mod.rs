//! WebSocket framing (RFC 6455) and permessage-deflate (RFC 7692), as a server speaks them.

pub mod close;
mod decoder;
pub mod deflate;
mod error;
pub mod frame;
mod utf8;

pub use decoder::{Decoder, Event, Kind};
pub use error::Error;
