//! The process's folder for files that tests need. One that a crash left is removed by a later run.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use tempfile::TempDir;

use crate::exit::{Stage, at_exit};

const PREFIX: &str = "reactor-test-scratch-";

/// With the lock that shows that its process lives.
static ROOT: OnceLock<io::Result<(PathBuf, File)>> = OnceLock::new();

/// A new folder, which is removed when it is dropped.
pub(crate) fn folder() -> io::Result<TempDir> {
    match ROOT.get_or_init(open) {
        Ok((root, _)) => TempDir::new_in(root),
        Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
    }
}

fn open() -> io::Result<(PathBuf, File)> {
    let (path, lock) = loop {
        let path = TempDir::with_prefix(PREFIX)?.keep();
        // Until it is locked, another process may take it for a leftover.
        if let Ok(lock) = File::open(&path)
            && lock.lock().map(|()| path.exists())?
        {
            break (path, lock);
        }
    };
    sweep(&std::env::temp_dir(), lock.metadata()?.uid());
    at_exit(Stage::CleanUp, || {
        if let Some(Ok((root, _))) = ROOT.get() {
            _ = fs::remove_dir_all(root);
        }
    });
    Ok((path, lock))
}

fn sweep(parent: &Path, owner: u32) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(PREFIX)
            && entry
                .metadata()
                .is_ok_and(|it| it.is_dir() && it.uid() == owner)
            && let Ok(lock) = File::open(entry.path())
            && lock.try_lock().is_ok()
        {
            _ = fs::remove_dir_all(entry.path());
        }
    }
}
