//! HTTP/3 settings.

use serde::{Deserialize, Serialize};

use super::problems::Checks;

/// RFC 9114 section 6.2 asks this much for the control streams, which have the same window.
const MIN_WINDOW_SIZE: u32 = 1024;
const MAX_WINDOW_SIZE: u32 = 1 << 30;

/// HTTP/3 settings. The limits on streams and on fields are those of [`Http2`](super::Http2).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(
    feature = "schema",
    derive(schemars::JsonSchema),
    schemars(description = "HTTP/3 settings.")
)]
#[serde(default)]
#[non_exhaustive]
pub struct Http3 {
    /// Whether each TLS listener also serves HTTP/3, on the UDP port with its number.
    pub enabled: bool,
    /// The bytes of a request's body that a client may send ahead of its reader.
    #[cfg_attr(feature = "schema", schemars(range(min = MIN_WINDOW_SIZE, max = MAX_WINDOW_SIZE)))]
    pub stream_window_size: u32,
    /// The handshakes under way on a worker from which clients must first prove their address; with 0, all must.
    #[cfg_attr(feature = "schema", schemars(range(max = Http3::MAX_HANDSHAKES)))]
    pub retry_threshold: u32,
}

impl Default for Http3 {
    fn default() -> Self {
        Self {
            enabled: false,
            stream_window_size: 2 << 20,
            retry_threshold: 64,
        }
    }
}

impl Http3 {
    /// The handshakes that a worker has under way at most.
    pub(crate) const MAX_HANDSHAKES: u32 = 1024;

    pub(super) fn check(&self, checks: &mut Checks) {
        checks.range(
            "stream_window_size",
            self.stream_window_size,
            MIN_WINDOW_SIZE..=MAX_WINDOW_SIZE,
        );
        checks.range(
            "retry_threshold",
            self.retry_threshold,
            0..=Self::MAX_HANDSHAKES,
        );
        checks.feature(!self.enabled || cfg!(feature = "http3"), "enabled", "http3");
    }
}
