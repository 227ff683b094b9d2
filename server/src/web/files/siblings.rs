//! Knows the folders that have no compressed files, which saves three lookups for each file in them.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs;

use super::load::CODINGS;
use super::version::Stamp;
use crate::io::{self, Tick};

/// How long a folder is believed to be unchanged.
const LIFETIME: Duration = Duration::from_millis(400);
/// Folders that a worker remembers. One more, and it forgets them all.
const MAX_FOLDERS: usize = 8192;
/// A folder with more names is not read to its end, and may have any.
const MAX_NAMES: usize = 50_000;
/// Folders that are being read for one worker.
const MAX_READINGS: usize = 8;

#[derive(Default)]
pub(super) struct Siblings {
    /// By a keyed hash of the settings' id and the path.
    folders: HashMap<u64, Folder>,
    /// Each reading holds a clone.
    readings: Arc<()>,
}

struct Folder {
    checked: Tick,
    /// Its state when it was read, and once that is over, whether it had none.
    reading: Option<(Stamp, Arc<OnceLock<bool>>)>,
}

impl Siblings {
    /// When the folder at `path` was last known to have none, if that was lately. `open` must not wait.
    pub(super) fn none_as_of(
        &mut self,
        id: u64,
        path: &[u8],
        open: impl FnOnce() -> Option<OwnedFd>,
    ) -> Option<Tick> {
        if self.folders.len() >= MAX_FOLDERS {
            self.folders.clear();
        }
        let key = self.folders.hasher().hash_one((id, path));
        // One request is no reason to read a whole folder.
        let mut is_first = false;
        let folder = self.folders.entry(key).or_insert_with(|| {
            is_first = true;
            Folder {
                checked: Tick::ZERO,
                reading: None,
            }
        });
        if !is_first && Tick::now().since(folder.checked) >= LIFETIME {
            let (fd, now) = (open()?, UNIX_EPOCH.elapsed().unwrap_or_default());
            let stamp = Stamp::from_stat(&fs::fstat(&fd).ok()?, None);
            folder.reading.take_if(|it| it.0 != stamp);
            if folder.reading.is_none() && stamp.is_settled(now) {
                (Arc::strong_count(&self.readings) <= MAX_READINGS).then_some(())?;
                let (result, place) = (Arc::new(OnceLock::new()), self.readings.clone());
                folder.reading = Some((stamp, result.clone()));
                drop(io::blocking(move || {
                    drop((result.set(has_none(fd)), place))
                }));
            }
            folder.checked = Tick::now();
        }
        let has_none = *folder.reading.as_ref()?.1.get()?;
        has_none.then_some(folder.checked)
    }
}

fn has_none(folder: OwnedFd) -> bool {
    // Some file systems ignore case.
    let is_compressed = |name: &[u8]| {
        let name = name.to_ascii_lowercase();
        CODINGS.iter().any(|it| name.ends_with(it.1.as_bytes()))
    };
    fs::Dir::new(folder).is_ok_and(|entries| {
        (entries.enumerate()).all(|(count, it)| {
            count < MAX_NAMES && it.is_ok_and(|it| !is_compressed(it.file_name().to_bytes()))
        })
    })
}
