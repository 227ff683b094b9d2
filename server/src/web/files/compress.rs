//! Compresses a file when a client first wants that, and keeps the result for the whole process.

use std::collections::HashMap;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use bytes::Bytes;

use super::Settings;
use super::load::{Content, Variant};
use super::version::Stamp;
use crate::http::Request;
use crate::io::blocking;
use crate::web::encoder::{self, Coding};

/// Less fits in a packet anyway, and more would keep its first client waiting for seconds.
const SIZES: std::ops::RangeInclusive<u64> = 256..=32 << 20;
/// Best first.
const OFFERS: [&str; 4] = ["br", "zstd", "gzip", "identity"];
/// Past this many bytes, the results that were least lately loaded are dropped.
const CAPACITY: usize = 128 << 20;
/// What an entry is charged besides its bytes.
const OVERHEAD: usize = 512;

/// A file's ETag, and for one on disk its state, and whether any later change would alter that.
type Identity = (String, Option<(Stamp, bool)>);
/// None if it does not shrink, or cannot be read.
type Slot = Arc<OnceLock<Option<Bytes>>>;

/// A worker's hold on the compressed forms of one file, in the order of `OFFERS`.
pub(super) struct OnDemand {
    identity: Identity,
    variants: Box<[OnceLock<Option<Variant>>; 3]>,
}

impl OnDemand {
    pub(super) fn of(
        settings: &Settings,
        media_type: &str,
        plain: &Variant,
        state: Option<(Stamp, bool)>,
    ) -> Option<Self> {
        let is_worthwhile = settings.compresses
            && SIZES.contains(&plain.content.len())
            && encoder::is_compressible(media_type);
        is_worthwhile.then(|| Self {
            // The ETag of a file in memory is its digest.
            identity: (
                plain.etag.clone(),
                state.filter(|_| matches!(plain.content, Content::Disk(..))),
            ),
            variants: Box::default(),
        })
    }

    /// The form that the client prefers, if that is not the plain one.
    pub(super) async fn variant(&self, request: &Request, plain: &Variant) -> Option<&Variant> {
        let best = request.preferred_encoding(&OFFERS)?;
        let index = OFFERS.iter().position(|it| *it == best)?;
        let (known, coding) = (self.variants.get(index)?, OFFERS[index]);
        if known.get().is_none() {
            let (key, content) = ((self.identity.clone(), coding), plain.content.clone());
            let bytes = Box::pin(blocking(move || compressed(key, &content)))
                .await
                .ok()?;
            _ = known.set(bytes.map(|it| plain.encoded(coding, it)));
        }
        known.get()?.as_ref()
    }
}

#[derive(Default)]
struct Kept {
    /// With when each was last asked for, and what it is charged.
    slots: HashMap<(Identity, &'static str), (Slot, Instant, usize)>,
    bytes: usize,
}

fn kept() -> MutexGuard<'static, Kept> {
    static KEPT: LazyLock<Mutex<Kept>> = LazyLock::new(Mutex::default);
    KEPT.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Of those who ask at the same time, one does the work and the others wait.
fn compressed(key: (Identity, &'static str), content: &Content) -> Option<Bytes> {
    let slot = {
        let kept = &mut *kept();
        let entry = kept
            .slots
            .entry(key.clone())
            .or_insert_with(|| (Slot::default(), Instant::now(), 0));
        entry.1 = Instant::now();
        entry.0.clone()
    };
    let make = || {
        let bytes = compress(key.1, content)
            .ok()
            .filter(|it| (it.len() as u64) < content.len());
        kept().charge(&key, OVERHEAD + bytes.as_ref().map_or(0, Vec::len));
        bytes.map(|it| it.into_boxed_slice().into())
    };
    slot.get_or_init(make).clone()
}

fn compress(coding: &str, content: &Content) -> io::Result<Vec<u8>> {
    let coding = Coding::named(coding).ok_or(io::ErrorKind::Unsupported)?;
    match content {
        Content::Memory(bytes) => encoder::thoroughly(coding, bytes),
        Content::Disk(file, len) => {
            let mut bytes = vec![0; *len as usize];
            file.read_exact_at(&mut bytes, 0)?;
            encoder::thoroughly(coding, &bytes)
        }
    }
}

impl Kept {
    /// Frees an eighth at a time, which pays for the sorting.
    fn charge(&mut self, key: &(Identity, &'static str), bytes: usize) {
        if let Some(entry) = self.slots.get_mut(key) {
            (entry.2, self.bytes) = (bytes, self.bytes + bytes - entry.2);
        }
        if self.bytes > CAPACITY {
            let mut oldest = Vec::from_iter(self.slots.iter().map(|(key, it)| (it.1, key.clone())));
            oldest.sort_unstable_by_key(|it| std::cmp::Reverse(it.0));
            while self.bytes > CAPACITY - CAPACITY / 8
                && let Some((_, key)) = oldest.pop()
            {
                self.bytes -= self.slots.remove(&key).map_or(0, |it| it.2);
            }
        }
    }
}
