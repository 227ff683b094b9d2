//! permessage-deflate (RFC 7692).

mod compressor;
mod decompressor;
mod negotiation;

pub use compressor::Compressor;
pub(super) use decompressor::Decompressor;
pub use negotiation::{Agreement, Policy};

/// The base-2 logarithm of the largest window.
pub const MAX_WINDOW_BITS: u8 = 15;
/// The same for the smallest that zlib can compress with. The RFC also allows 8.
pub const MIN_WINDOW_BITS: u8 = 9;

/// What ends a flushed DEFLATE stream, and is left out at the end of a message (§7.2.1).
const TAIL: [u8; 4] = [0, 0, 0xff, 0xff];

/// What all the connections of one thread share: room for output, and the zlib state that a
/// connection without context takeover needs only while it works on a message.
#[derive(Default)]
pub struct Workspace {
    inflated: Vec<u8>,
    deflated: Vec<u8>,
    inflater: Option<Box<flate2::Decompress>>,
    /// By level and window bits, the least recently made first.
    deflaters: Vec<((u8, u8), flate2::Compress)>,
}
