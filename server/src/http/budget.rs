//! Bounds the memory that bodies take up on a worker.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use http::StatusCode;

use super::{Error, Result};
use crate::stats::Limit;

thread_local! {
    static LIMIT: Cell<u64> = const { Cell::new(0) };
    // Atomic, because `Bytes` may be dropped on any thread.
    static USED: Arc<AtomicU64> = Arc::default();
    /// The part of that which the windows of HTTP/2 and QUIC have.
    static IN_WINDOWS: Cell<u64> = const { Cell::new(0) };
    static GROWN_WINDOWS: Cell<u64> = const { Cell::new(0) };
}

/// Windows may take one part in this many of the budget. They cost a client little, and must not
/// leave bodies without room.
const WINDOW_SHARE: u64 = 4;

/// Sets this worker's `max_buffered_body_bytes`; 0 means no limit.
pub(crate) fn set_limit(bytes: u64) {
    LIMIT.set(bytes);
}

/// A share of the worker's budget, given back on drop.
pub(crate) struct Charge {
    used: Arc<AtomicU64>,
    bytes: u64,
}

impl Default for Charge {
    fn default() -> Self {
        let used = USED.with(Arc::clone);
        Self { used, bytes: 0 }
    }
}

impl Charge {
    /// Takes `bytes` more, or fails with a 503.
    pub(crate) fn add(&mut self, bytes: usize) -> Result<()> {
        let (limit, bytes) = (LIMIT.get(), bytes as u64);
        if limit != 0 && self.used.load(Relaxed) + bytes > limit {
            let message = format!("max_buffered_body_bytes ({limit}) is used up; try again later");
            let status = StatusCode::SERVICE_UNAVAILABLE;
            return Err(Error::over(Limit::BufferedBodies, status, message));
        }
        self.used.fetch_add(bytes, Relaxed);
        self.bytes += bytes;
        Ok(())
    }

    /// Keeps the charge for as long as any clone of the bytes lives.
    pub(crate) fn attach(self, data: Vec<u8>) -> Bytes {
        Bytes::from_owner(Charged {
            data,
            _charge: self,
        })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.used.fetch_sub(self.bytes, Relaxed);
    }
}

/// What a window has grown by, given back on drop.
#[derive(Default)]
pub(crate) struct WindowCharge(u64);

impl WindowCharge {
    #[cfg(feature = "http3")]
    pub(crate) fn bytes(&self) -> usize {
        self.0 as usize
    }

    /// Takes as many of `bytes` as the budget can spare, and says how many that is.
    pub(crate) fn add_up_to(&mut self, bytes: usize) -> usize {
        let spare = match LIMIT.get() {
            0 => u64::MAX,
            limit => (limit / WINDOW_SHARE)
                .saturating_sub(IN_WINDOWS.get())
                .min(self.fair_share().saturating_sub(self.0))
                .min(limit.saturating_sub(USED.with(|used| used.load(Relaxed)))),
        };
        let granted = spare.min(bytes as u64);
        USED.with(|used| used.fetch_add(granted, Relaxed));
        IN_WINDOWS.set(IN_WINDOWS.get() + granted);
        GROWN_WINDOWS.set(GROWN_WINDOWS.get() + u64::from(self.0 == 0 && granted > 0));
        self.0 += granted;
        granted as usize
    }

    /// Gives back up to `bytes` of what this has beyond its fair share, and says how many.
    pub(crate) fn yield_up_to(&mut self, bytes: usize) -> usize {
        let excess = (self.0.saturating_sub(self.fair_share()) as usize).min(bytes);
        self.shrink_to(self.0 as usize - excess);
        excess
    }

    /// An equal part for each grown window, and one more that is left for the next upload.
    fn fair_share(&self) -> u64 {
        match LIMIT.get() {
            0 => u64::MAX,
            limit => limit / WINDOW_SHARE / (GROWN_WINDOWS.get() + u64::from(self.0 == 0) + 1),
        }
    }

    #[inline]
    pub(crate) fn shrink_to(&mut self, bytes: usize) {
        let freed = self.0.saturating_sub(bytes as u64);
        if freed > 0 {
            let _ = USED.try_with(|used| used.fetch_sub(freed, Relaxed));
            IN_WINDOWS.set(IN_WINDOWS.get() - freed);
            self.0 -= freed;
            GROWN_WINDOWS.set(GROWN_WINDOWS.get() - u64::from(self.0 == 0));
        }
    }
}

impl Drop for WindowCharge {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

struct Charged {
    data: Vec<u8>,
    _charge: Charge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}
