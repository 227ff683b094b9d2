//! A session as every store holds it. Every later release must be able to read this.

use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::web::auth::Identity;

const VERSION: u32 = 1;

/// One JSON object. Times are in milliseconds since 1970.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    version: u32,
    pub(super) created: u64,
    pub(super) expires: u64,
    pub(super) identity: Option<Identity>,
    pub(super) data: Map<String, Value>,
}

/// What every version has, so that a release can tell a later one's record from a damaged one.
#[derive(Deserialize)]
struct Envelope {
    version: u32,
    expires: u64,
}

pub(super) enum Reading {
    Live(Record),
    Expired,
    /// Written by a later release, in this version.
    Newer(u32),
    Damaged,
}

impl Default for Record {
    fn default() -> Self {
        Self {
            version: VERSION,
            created: now(),
            expires: 0,
            identity: None,
            data: Map::new(),
        }
    }
}

impl Record {
    pub(super) fn read(bytes: &[u8]) -> Reading {
        match serde_json::from_slice(bytes) {
            Ok(Envelope { expires, .. }) if expires <= now() => Reading::Expired,
            Ok(Envelope { version, .. }) if version > VERSION => Reading::Newer(version),
            _ => serde_json::from_slice(bytes).map_or(Reading::Damaged, Reading::Live),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.identity.is_none() && self.data.is_empty()
    }
}

pub(super) fn now() -> u64 {
    millis(
        crate::clock::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default(),
    )
}

/// Stops at a century, so that sums of these cannot overflow here or in a store.
pub(super) fn millis(duration: Duration) -> u64 {
    duration
        .min(Duration::from_hours(100 * 365 * 24))
        .as_millis() as u64
}
