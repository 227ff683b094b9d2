//! HTTP/2 settings.

use serde::{Deserialize, Serialize};

use super::problems::Checks;

// RFC 9113 section 6.5.2 sets these three bounds.
const MAX_WINDOW_SIZE: u32 = (1 << 31) - 1;
const MIN_FRAME_SIZE: u32 = 1 << 14;
const MAX_FRAME_SIZE: u32 = (1 << 24) - 1;

/// HTTP/2 settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Http2 {
    /// Whether HTTP/2 is spoken: by prior knowledge on cleartext, and by ALPN over TLS.
    pub enabled: bool,
    /// The most streams that a client may have open on one connection, HTTP/3 too.
    #[cfg_attr(feature = "schema", schemars(range(min = 1)))]
    pub max_concurrent_streams: u32,
    /// The bytes that a client may send on a new stream. It grows while the handler keeps up.
    #[cfg_attr(feature = "schema", schemars(range(min = 1, max = MAX_WINDOW_SIZE)))]
    pub initial_window_size: u32,
    /// The largest frame payload that a client may send, in bytes.
    #[cfg_attr(feature = "schema", schemars(range(min = MIN_FRAME_SIZE, max = MAX_FRAME_SIZE)))]
    pub max_frame_size: u32,
    /// The most bytes in a request's decoded header list, on HTTP/3 too.
    #[cfg_attr(feature = "schema", schemars(range(min = 1)))]
    pub max_header_list_size: u32,
}

impl Default for Http2 {
    fn default() -> Self {
        Self {
            enabled: true,
            max_concurrent_streams: 100,
            initial_window_size: 65_535,
            max_frame_size: MIN_FRAME_SIZE,
            max_header_list_size: 65_536,
        }
    }
}

impl Http2 {
    pub(super) fn check(&self, checks: &mut Checks) {
        checks.range(
            "max_concurrent_streams",
            self.max_concurrent_streams,
            1..=u32::MAX,
        );
        checks.range(
            "initial_window_size",
            self.initial_window_size,
            1..=MAX_WINDOW_SIZE,
        );
        checks.range(
            "max_frame_size",
            self.max_frame_size,
            MIN_FRAME_SIZE..=MAX_FRAME_SIZE,
        );
        checks.range(
            "max_header_list_size",
            self.max_header_list_size,
            1..=u32::MAX,
        );
    }
}
