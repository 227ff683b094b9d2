//! Tells one version of a file from another, for ETag and Last-Modified.
//!
//! Reproducible builds give every file one fixed date, so a date and a size are not always enough.
//! The inode is avoided where it can be, so that copies on several machines agree.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aws_lc_rs::digest;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

/// The coarsest clock that a file system stamps files with.
pub(super) const CLOCK_STEP: Duration = Duration::from_secs(2);

/// The first request for a larger file would wait too long for its digest.
const MAX_DIGESTED: u64 = 32 << 20;
/// Digests that the process remembers. One more, and it forgets them all.
const MAX_REMEMBERED: usize = 16 * 1024;

/// Before 1990 are the placeholders of Nix (1970), zip and buildpacks (1980), and npm (1985).
const FIRST_REAL_DATE: u64 = 631_152_000;
/// The first second of 2000 and of 2010, which Bazel's rules use.
const PLACEHOLDER_DATES: [u64; 2] = [946_684_800, 1_262_304_000];

/// The state of a file on disk.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Stamp {
    pub(super) coding: Option<&'static str>,
    inode: (u64, u64),
    pub(super) len: u64,
    pub(super) modified: Duration,
    changed: Duration,
}

impl Stamp {
    pub(super) fn of(file: &File, coding: Option<&'static str>) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let since_epoch = |seconds: i64, nanos: i64| {
            Duration::new(seconds.max(0) as u64, nanos.clamp(0, 999_999_999) as u32)
        };
        Ok(Self {
            coding,
            inode: (metadata.dev(), metadata.ino()),
            len: metadata.len(),
            modified: since_epoch(metadata.mtime(), metadata.mtime_nsec()),
            changed: since_epoch(metadata.ctime(), metadata.ctime_nsec()),
        })
    }

    /// Whether any change after `now` is sure to alter the stamp. A second write within one step of
    /// the clock would not. And a date in the future is sent as the present, which moves.
    pub(super) fn is_settled(&self, now: Duration) -> bool {
        self.changed + CLOCK_STEP < now && self.modified <= now
    }

    /// None for a placeholder. Clients would be told that nothing has changed since then, and
    /// would keep a file so old for years without asking (RFC 9111 §4.2.2).
    pub(super) fn last_modified(&self, now: Duration) -> Option<SystemTime> {
        // RFC 9110 §8.8.2.1: never later than the response's own date.
        let seconds = self.modified.min(now).as_secs();
        let is_real = seconds >= FIRST_REAL_DATE && !PLACEHOLDER_DATES.contains(&seconds);
        is_real.then(|| UNIX_EPOCH + Duration::from_secs(seconds))
    }

    /// The version of a file that is not kept in memory.
    pub(super) fn version(&self, file: &File, now: Duration) -> io::Result<String> {
        let dated = format!("{:x}-{:x}", self.modified.as_nanos(), self.len);
        // A date that a build has set is in whole seconds, and one from the clock is not.
        if self.modified.subsec_nanos() != 0 {
            return Ok(dated);
        }
        if self.len > MAX_DIGESTED {
            let (inode, changed) = (self.inode.1, self.changed.as_nanos());
            return Ok(format!("{dated}-{inode:x}-{changed:x}"));
        }
        if let Some(known) = remembered().get(self) {
            return Ok(known.clone());
        }
        let version = of_file(file, self.len)?;
        if self.is_settled(now) {
            let mut remembered = remembered();
            if remembered.len() == MAX_REMEMBERED {
                remembered.clear();
            }
            remembered.insert(*self, version.clone());
        }
        Ok(version)
    }
}

pub(super) fn of_bytes(content: &[u8]) -> String {
    shortened(digest::digest(&digest::SHA256, content))
}

fn of_file(file: &File, len: u64) -> io::Result<String> {
    let (mut context, mut block) = (digest::Context::new(&digest::SHA256), vec![0; 64 * 1024]);
    let mut offset = 0;
    while offset < len
        && let count @ 1.. = file.read_at(&mut block, offset)?
    {
        context.update(&block[..count]);
        offset += count as u64;
    }
    Ok(shortened(context.finish()))
}

fn shortened(digest: digest::Digest) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(&digest.as_ref()[..12])
}

fn remembered() -> MutexGuard<'static, HashMap<Stamp, String>> {
    static DIGESTS: LazyLock<Mutex<HashMap<Stamp, String>>> = LazyLock::new(Mutex::default);
    DIGESTS.lock().unwrap_or_else(PoisonError::into_inner)
}
