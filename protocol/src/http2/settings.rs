//! The limits that a server announces (RFC 9113 §6.5.2).

/// The size of every window until SETTINGS or WINDOW_UPDATE say otherwise.
pub(super) const DEFAULT_WINDOW: u32 = 65_535;
/// §6.9.1
pub(super) const MAX_WINDOW: u32 = (1 << 31) - 1;
/// The frame size that every endpoint accepts, and the largest that we send: larger frames save
/// next to nothing and make other streams wait longer.
pub(super) const MIN_FRAME_SIZE: u32 = 1 << 14;
pub(super) const MAX_FRAME_SIZE: u32 = (1 << 24) - 1;

/// What the server accepts on one connection.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// How many streams may be open at once.
    pub max_concurrent_streams: u32,
    /// How many bytes of a request body may be unread.
    pub initial_window_size: u32,
    /// The largest frame payload.
    pub max_frame_size: u32,
    /// The largest decoded head or trailer section, counting 32 extra bytes for each field.
    pub max_header_list_size: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_concurrent_streams: 100,
            initial_window_size: DEFAULT_WINDOW,
            max_frame_size: MIN_FRAME_SIZE,
            max_header_list_size: 65_536,
        }
    }
}

impl Settings {
    /// Brings each value into the range that the protocol can express.
    pub(super) fn clamped(self) -> Self {
        Self {
            initial_window_size: self.initial_window_size.clamp(1, MAX_WINDOW),
            max_frame_size: self.max_frame_size.clamp(MIN_FRAME_SIZE, MAX_FRAME_SIZE),
            ..self
        }
    }

    /// The connection's receive window. It is given back as bytes arrive, because the streams'
    /// windows already bound memory, and so one handler that does not read holds up no other.
    pub(super) fn connection_window(&self) -> u32 {
        self.initial_window_size
            .saturating_mul(16)
            .clamp(1 << 20, MAX_WINDOW)
    }

    /// The largest encoded field block. The margin lets a head that is merely too large be
    /// decoded and answered with 431, instead of costing the connection.
    pub(super) fn max_block_size(&self) -> usize {
        (self.max_header_list_size as usize)
            .saturating_mul(2)
            .max(65_536)
    }
}
