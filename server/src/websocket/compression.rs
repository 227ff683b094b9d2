//! The settings of permessage-deflate.

use reactor_protocol::websocket::deflate::{MAX_WINDOW_BITS, MIN_WINDOW_BITS, Policy};

/// How a route compresses messages, for clients that offer permessage-deflate (RFC 7692).
///
/// ```
/// use reactor_server::websocket::{Compression, Upgrade};
///
/// let upgrade = Upgrade::new().compression(Compression::new().context_takeover(true));
/// ```
///
/// By default each message is compressed on its own. A socket then keeps no state between
/// messages, and a topic's message is compressed once for all subscribers.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Compression {
    pub(super) policy: Policy,
    pub(super) level: u8,
    pub(super) min_size: usize,
}

impl Compression {
    /// Level 3, a 32 KiB window and no context takeover, for messages of 128 bytes or more.
    pub const fn new() -> Self {
        Self {
            policy: Policy {
                context_takeover: false,
                window_bits: MAX_WINDOW_BITS,
            },
            level: 3,
            min_size: 128,
        }
    }

    /// From 1, the fastest, to 9, the smallest. Other values become the nearest of these.
    pub fn level(mut self, level: u8) -> Self {
        self.level = level.clamp(1, 9);
        self
    }

    /// Lets messages refer to earlier ones, where the client agrees. Short, similar messages then
    /// shrink far more, but each socket keeps about 420 KiB and compresses for itself.
    pub fn context_takeover(mut self, is_on: bool) -> Self {
        self.policy.context_takeover = is_on;
        self
    }

    /// How far back a message may refer, as a power of two from 9 to 15. Other values become the
    /// nearest of these. It binds the client too, if its offer allows that.
    pub fn window_bits(mut self, bits: u8) -> Self {
        self.policy.window_bits = bits.clamp(MIN_WINDOW_BITS, MAX_WINDOW_BITS);
        self
    }

    /// Messages shorter than this are sent as they are.
    pub fn min_size(mut self, bytes: usize) -> Self {
        self.min_size = bytes.max(1);
        self
    }
}

impl Default for Compression {
    fn default() -> Self {
        Self::new()
    }
}
