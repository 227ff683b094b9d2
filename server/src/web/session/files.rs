//! Sessions in files.

use std::fs::{self, DirBuilder, File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant, SystemTime};

use rustix::process::geteuid;
use tempfile::NamedTempFile;

use super::Store;
use super::record::{Reading, Record};
use crate::http::{Error, Result};
use crate::io::blocking;
use crate::web::start_dir;

/// The longest between sweeps while sessions are being made.
const SWEEP_INTERVAL: Duration = Duration::from_mins(10);
/// A draft this old was left by a process that died.
const DRAFT_LIFETIME: Duration = Duration::from_mins(10);
const DRAFT_PREFIX: &str = ".draft";
/// Calls that may be under way. With a disk that hangs, more would only pile up in memory.
const MAX_CALLS: usize = 1024;

/// Every folder in use, so that the workers' stores share one count.
static FOLDERS: Mutex<Vec<Weak<Folder>>> = Mutex::new(Vec::new());

/// Keeps each session in a file, for all the workers and processes of one machine.
///
/// ```
/// use reactor_server::session::{FileStore, Sessions};
///
/// let sessions = Sessions::new(FileStore::new("/var/lib/app/sessions").max_sessions(500_000));
/// ```
///
/// A file is written beside its place and then renamed, so neither a crash nor a full disk leaves
/// half of one. Making a session also removes the expired ones, if ten minutes have passed.
#[derive(Clone, Debug)]
#[must_use]
pub struct FileStore {
    folder: Arc<Folder>,
    max_sessions: usize,
}

#[derive(Debug, Default)]
struct Folder {
    path: PathBuf,
    /// As of the last sweep, with what this process has done since.
    count: AtomicUsize,
    calls: AtomicUsize,
    /// None until the first.
    last_sweep: Mutex<Option<Instant>>,
}

impl FileStore {
    /// A store in `dir`, which is made on first use, for its owner alone. A relative path is
    /// below the folder that the server was started in, even in a daemon.
    pub fn new(dir: impl Into<PathBuf>) -> Self {
        let path = start_dir::resolve(dir.into());
        let mut folders = FOLDERS.lock().unwrap_or_else(PoisonError::into_inner);
        folders.retain(|folder| folder.strong_count() > 0);
        let known = folders
            .iter()
            .filter_map(Weak::upgrade)
            .find(|folder| folder.path == path);
        let folder = known.unwrap_or_else(|| {
            let folder = Arc::new(Folder {
                path,
                ..Folder::default()
            });
            folders.push(Arc::downgrade(&folder));
            folder
        });
        Self {
            folder,
            max_sessions: 100_000,
        }
    }

    /// The most sessions: 100,000. Past that a new one is a 503, and those that exist go on. The
    /// last tenth is kept for logins, so that anonymous visitors cannot lock users out.
    pub fn max_sessions(mut self, count: usize) -> Self {
        self.max_sessions = count;
        self
    }

    /// Runs `work` off the worker, with the path of `key`'s file.
    async fn run<T: Send + 'static>(
        &self,
        key: &str,
        work: impl FnOnce(&Arc<Folder>, &Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let failed = |cause: &dyn std::fmt::Display| {
            Error::internal(format!("{}: {cause}", self.folder.path.display()))
        };
        if !is_key(key) {
            return Err(failed(&"a key must be 64 hexadecimal digits"));
        }
        let (call, path) = (Call(self.folder.clone()), self.folder.path.join(key));
        if self.folder.calls.fetch_add(1, Relaxed) >= MAX_CALLS {
            return Err(failed(&format_args!(
                "{MAX_CALLS} calls are waiting for the disk"
            )));
        }
        let result = blocking(move || work(call.folder(), &path)).await?;
        result.map_err(|cause| failed(&cause))
    }
}

/// Counts as one of its folder's calls until it is dropped.
struct Call(Arc<Folder>);

impl Call {
    fn folder(&self) -> &Arc<Folder> {
        &self.0
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.0.calls.fetch_sub(1, Relaxed);
    }
}

impl Store for FileStore {
    async fn load(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.run(key, |folder, path| {
            let record = found(fs::read(path))?;
            record
                .map(|record| folder.check_private().map(|()| record))
                .transpose()
        })
        .await
    }

    async fn create(&self, key: &str, record: &[u8], ttl: Duration) -> Result<()> {
        let (record, max) = (record.to_vec(), self.max_sessions);
        self.run(key, move |folder, path| {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&folder.path)?;
            folder.check_private()?;
            folder.sweep_if_due(ttl)?;
            let room = match Record::read(&record) {
                Reading::Live(record) if record.identity.is_some() => max,
                _ => max - max / 10,
            };
            let take_place = |count| (count < room).then_some(count + 1);
            if folder
                .count
                .try_update(Relaxed, Relaxed, take_place)
                .is_err()
            {
                return Err(io::Error::other(format!("max_sessions ({max}) is used up")));
            }
            let written = folder
                .draft(&record, ttl)
                .and_then(|draft| Ok(draft.persist(path)?));
            written.map(drop).inspect_err(|_| folder.count_one_less())
        })
        .await
    }

    async fn replace(&self, key: &str, old: &[u8], new: &[u8], ttl: Duration) -> Result<bool> {
        let (old, new) = (old.to_vec(), new.to_vec());
        self.run(key, move |folder, path| {
            // Comparing first spares a rival that has lost its write to the disk.
            let Some(_lock) = lock(path)? else {
                return Ok(false);
            };
            if fs::read(path)? != old {
                return Ok(false);
            }
            folder.draft(&new, ttl)?.persist(path)?;
            Ok(true)
        })
        .await
    }

    async fn delete(&self, key: &str) -> Result<()> {
        self.run(key, |folder, path| {
            if let Some(_lock) = lock(path)? {
                fs::remove_file(path)?;
                folder.count_one_less();
                // A power cut must not bring back a session that has logged out.
                File::open(&folder.path)?.sync_all()?;
            }
            Ok(())
        })
        .await
    }
}

impl Folder {
    fn check_private(&self) -> io::Result<()> {
        let is_open_to_all = |folder: &Metadata| folder.mode() & 0o002 != 0;
        let folder = fs::metadata(&self.path)?;
        let is_foreign = ![0, geteuid().as_raw()].contains(&folder.uid());
        let who = if is_open_to_all(&folder) {
            "every user may write here"
        } else if is_foreign && is_open_to_all(&fs::metadata(self.path.join(".."))?) {
            // In a place such as /tmp, whoever makes the folder first owns it.
            "another user made this folder in a shared place"
        } else {
            return Ok(());
        };
        let message = format!("{who}, and so could forge a session");
        Err(io::Error::other(message))
    }

    /// The time of modification is set to the expiry, so that a sweep need not read live files.
    fn draft(&self, record: &[u8], ttl: Duration) -> io::Result<NamedTempFile> {
        let mut draft = NamedTempFile::with_prefix_in(DRAFT_PREFIX, &self.path)?;
        draft.write_all(record)?;
        if let Some(expiry) = SystemTime::now().checked_add(ttl) {
            draft.as_file().set_modified(expiry)?;
        }
        draft.as_file().sync_data()?;
        Ok(draft)
    }

    fn count_one_less(&self) {
        let _ = self
            .count
            .try_update(Relaxed, Relaxed, |count| count.checked_sub(1));
    }

    /// Only the first sweep is waited for, since until then the count is unknown.
    fn sweep_if_due(self: &Arc<Self>, ttl: Duration) -> io::Result<()> {
        let mut last = self
            .last_sweep
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        match *last {
            None => self.sweep()?,
            Some(last) if last.elapsed() < ttl.min(SWEEP_INTERVAL) => return Ok(()),
            Some(_) => {
                let folder = self.clone();
                drop(blocking(move || {
                    if let Err(cause) = folder.sweep() {
                        tracing::warn!("cannot sweep {}: {cause}", folder.path.display());
                    }
                }));
            }
        }
        *last = Some(Instant::now());
        Ok(())
    }

    /// Removes expired sessions and abandoned drafts, and nothing else. Counts what is left.
    fn sweep(&self) -> io::Result<()> {
        let (before, mut live) = (self.count.load(Relaxed), 0usize);
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            let (Ok(name), Ok(metadata)) = (entry.file_name().into_string(), entry.metadata())
            else {
                continue;
            };
            let changed =
                SystemTime::UNIX_EPOCH + Duration::from_secs(metadata.ctime().max(0) as u64);
            if is_key(&name) {
                let is_due = metadata.modified()? <= SystemTime::now();
                live += usize::from(!(is_due && remove_if_ended(&entry.path()).unwrap_or(false)));
            } else if name.starts_with(DRAFT_PREFIX) && changed + DRAFT_LIFETIME < SystemTime::now()
            {
                let _ = fs::remove_file(entry.path());
            }
        }
        let corrected = |count: usize| Some((count + live).saturating_sub(before));
        let _ = self.count.try_update(Relaxed, Relaxed, corrected);
        Ok(())
    }
}

/// The record decides, because copying a folder resets its files' times.
fn remove_if_ended(path: &Path) -> io::Result<bool> {
    let Some(_lock) = lock(path)? else {
        return Ok(true);
    };
    match Record::read(&fs::read(path)?) {
        Reading::Expired | Reading::Damaged => fs::remove_file(path).map(|()| true),
        Reading::Live(_) | Reading::Newer(_) => Ok(false),
    }
}

/// Locks the file that is at `path`, if any, against other threads and processes.
fn lock(path: &Path) -> io::Result<Option<File>> {
    while let Some(file) = found(File::options().read(true).write(true).open(path))? {
        file.lock()?;
        // Whoever held the lock may have replaced or removed the file.
        let current = found(fs::metadata(path))?.map(|current| current.ino());
        if current == Some(file.metadata()?.ino()) {
            return Ok(Some(file));
        }
    }
    Ok(None)
}

fn found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

fn is_key(name: &str) -> bool {
    name.len() == 64 && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, chown};

    use super::*;

    #[test]
    fn another_users_folder_is_refused_only_in_a_shared_place() {
        let parent = tempfile::tempdir().unwrap();
        let folder = FileStore::new(parent.path().join("sessions")).folder;
        DirBuilder::new().mode(0o755).create(&folder.path).unwrap();
        // Only root can give a folder away. Anyone else checks that their own is taken.
        let is_foreign = chown(&folder.path, Some(54_321), None).is_ok();
        for (mode, is_refused) in [(0o755, false), (0o1777, is_foreign)] {
            fs::set_permissions(&parent, PermissionsExt::from_mode(mode)).unwrap();
            assert_eq!(folder.check_private().is_err(), is_refused);
        }
    }
}
