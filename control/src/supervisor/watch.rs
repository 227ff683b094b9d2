//! `start --watch`: reloads when a file that the config depends on changes.
//!
//! It looks paths up afresh a few times a second instead of using inotify, which follows inodes and
//! so misses a swapped symbolic link, and hears nothing on network and container mounts.

use std::collections::HashMap;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use reactor_server::config::Config;

use super::controller::Controller;
use crate::logging::belongs_to_log;
use crate::settings::{Source, input_paths};
use crate::socket::{Reply, Request};

const INTERVAL: Duration = Duration::from_millis(250);
/// Bounds the work for one watched folder, even if links in it form a loop.
const MAX_ENTRIES: usize = 10_000;
const MAX_DEPTH: usize = 16;

#[derive(Clone, Default)]
pub(super) struct Watcher(Arc<Mutex<Watched>>);

#[derive(Default)]
struct Watched {
    fingerprints: HashMap<PathBuf, u64>,
    /// A log in a watched folder would otherwise set off a reload with each reload's own line.
    logs: Vec<PathBuf>,
}

impl Watcher {
    /// Watches the config file and what `config` names. Call it before they are read.
    pub(super) fn cover(&self, source: &Source, config: Option<&Config>) {
        let mut watched = self.lock();
        watched.logs = config
            .iter()
            .flat_map(|it| [it.log.file.clone(), it.log.access.file.clone()])
            .collect();
        let paths = config
            .into_iter()
            .flat_map(input_paths)
            .chain([source.file()])
            .chain(source.inputs.iter().cloned())
            .chain(source.env_file());
        let entries = paths.map(|path| {
            let known = watched.fingerprints.get(&path).copied();
            let fingerprint = known.unwrap_or_else(|| fingerprint(&path, &watched.logs));
            (path, fingerprint)
        });
        watched.fingerprints = entries.collect();
    }

    /// Reloads once things are still again, since a certificate and its key change one by one.
    pub(super) fn run(&self, controller: &Controller) {
        let mut pending = None;
        loop {
            std::thread::sleep(INTERVAL);
            if let Some(path) = self.scan() {
                pending = Some(path);
            } else if let Some(path) = pending.take() {
                tracing::info!("{} has changed", path.display());
                if matches!(controller.ask(Request::Reload), Reply::Moved) {
                    return;
                }
            }
        }
    }

    /// One of the paths that changed since the last scan.
    fn scan(&self) -> Option<PathBuf> {
        let Watched { fingerprints, logs } = &mut *self.lock();
        let mut changed = None;
        for (path, known) in fingerprints {
            let now = fingerprint(path, logs);
            if std::mem::replace(known, now) != now {
                changed = Some(path.clone());
            }
        }
        changed
    }

    fn lock(&self) -> MutexGuard<'_, Watched> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A number that changes with any file at or under `root`, other than logs and dotfiles.
fn fingerprint(root: &Path, logs: &[PathBuf]) -> u64 {
    let mut sum = 0u64;
    let mut budget = MAX_ENTRIES;
    let mut unvisited = vec![(root.to_owned(), 0)];
    while let Some((path, depth)) = unvisited.pop() {
        let Ok(found) = fs::metadata(&path) else {
            continue;
        };
        if found.is_file() {
            let mut hasher = DefaultHasher::new();
            (
                &path,
                found.ino(),
                found.len(),
                found.ctime(),
                found.ctime_nsec(),
            )
                .hash(&mut hasher);
            sum = sum.wrapping_add(hasher.finish());
        } else if found.is_dir() && depth < MAX_DEPTH {
            for entry in fs::read_dir(&path)
                .into_iter()
                .flatten()
                .flatten()
                .take(budget)
            {
                budget -= 1;
                let name = entry.file_name();
                let hidden = name.as_encoded_bytes().starts_with(b".");
                if !hidden && !logs.iter().any(|log| belongs_to_log(log, &name)) {
                    unvisited.push((entry.path(), depth + 1));
                }
            }
        }
    }
    sum
}
