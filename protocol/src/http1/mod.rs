//! HTTP/1.0 and 1.1 (RFC 9112).
//!
//! The parsers take all the bytes received so far and answer with positions in them. `Ok(None)`
//! means "incomplete", and the final result does not depend on how the input was cut into reads.
//! Wherever two programs could disagree about where a message ends, the input is refused. A response
//! may take the liberties that leave no doubt of that; a request may take none.

mod body;
pub mod encode;
mod error;
mod fields;
mod request;
mod response;

pub use body::{BodyDecoder, BodyEvent, Framing};
pub use error::Error;
pub use fields::{Field, Kind, Span};
pub use request::{RequestHead, RequestParser};
pub use response::{ResponseHead, ResponseParser};

/// The largest head or trailer section accepted, whatever limit the caller passes.
pub const HEAD_CEILING: usize = 1 << 20;
