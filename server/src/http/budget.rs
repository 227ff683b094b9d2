//! Bounds the memory that whole bodies take up on a worker.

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
}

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
            Limit::BufferedBodies.count();
            let message = format!("max_buffered_body_bytes ({limit}) is used up; try again later");
            return Err(Error::new(StatusCode::SERVICE_UNAVAILABLE, message));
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

struct Charged {
    data: Vec<u8>,
    _charge: Charge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}
