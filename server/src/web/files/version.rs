//! Tells one version of a file from another, for ETag and Last-Modified.
//!
//! Reproducible builds give every file one fixed date, so a date and a size are not always enough.
//! The inode is avoided where it can be, so that copies on several machines agree.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aws_lc_rs::digest;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

/// The coarsest clock that a file system stamps files with.
const CLOCK_STEP: Duration = Duration::from_secs(2);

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
        Ok(Self::from_stat(&rustix::fs::fstat(file)?, coding))
    }

    #[allow(clippy::unnecessary_cast, reason = "the types differ between machines")]
    pub(super) fn from_stat(stat: &rustix::fs::Stat, coding: Option<&'static str>) -> Self {
        let since_epoch =
            |seconds: i64, nanos: u32| Duration::new(seconds.max(0) as u64, nanos.min(999_999_999));
        Self {
            coding,
            inode: (stat.st_dev as u64, stat.st_ino as u64),
            len: stat.st_size as u64,
            modified: since_epoch(stat.st_mtime as i64, stat.st_mtime_nsec as u32),
            changed: since_epoch(stat.st_ctime as i64, stat.st_ctime_nsec as u32),
        }
    }

    /// Of a compressed sibling. An older one was made from an earlier version of the file.
    pub(super) fn is_made_from(&self, plain: &Self) -> bool {
        self.modified + CLOCK_STEP >= plain.modified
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

    /// The version of a file that is not kept in memory, unless that takes a digest of it.
    pub(super) fn version_without_reading(&self) -> Option<String> {
        let dated = format!("{:x}-{:x}", self.modified.as_nanos(), self.len);
        // A date that a build has set is in whole seconds, and one from the clock is not.
        if self.modified.subsec_nanos() != 0 {
            return Some(dated);
        }
        if self.len > MAX_DIGESTED {
            let (inode, changed) = (self.inode.1, self.changed.as_nanos());
            return Some(format!("{dated}-{inode:x}-{changed:x}"));
        }
        remembered().get(self).cloned()
    }

    pub(super) fn version(&self, file: &File, now: Duration) -> io::Result<String> {
        if let Some(version) = self.version_without_reading() {
            return Ok(version);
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

/// In base64url.
#[derive(Clone, Copy)]
pub(super) struct Digest([u8; 16]);

impl Digest {
    pub(super) fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

pub(super) fn of_bytes(content: &[u8]) -> Digest {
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
    Ok(shortened(context.finish()).as_str().into())
}

fn shortened(digest: digest::Digest) -> Digest {
    let mut text = [0; 16];
    _ = BASE64_URL_SAFE_NO_PAD.encode_slice(&digest.as_ref()[..12], &mut text);
    Digest(text)
}

fn remembered() -> MutexGuard<'static, HashMap<Stamp, String>> {
    static DIGESTS: LazyLock<Mutex<HashMap<Stamp, String>>> = LazyLock::new(Mutex::default);
    DIGESTS.lock().unwrap_or_else(PoisonError::into_inner)
}
