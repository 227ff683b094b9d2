//! Where the files of one form are kept, or a body that the proxy buffers.
//!
//! A form's lie end to end in one file that has no name. So a form takes one descriptor however many
//! files it has, and the kernel frees the space whenever that is closed, even by `kill -9`.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};

use bytes::Bytes;
use http::StatusCode;

use super::{FormLimits, PIECE_SIZE};
use crate::http::{Body, Error, Result, Source};
use crate::io::blocking;
use crate::stats::Limit;

/// Gathered before each write, so that handing it to another thread costs little by comparison.
const WRITE_SIZE: usize = 64 * 1024;

/// The bytes in all of the process's spools.
static ON_DISK: AtomicU64 = AtomicU64::new(0);

/// The writing side.
pub(super) struct Spool {
    dir: Option<PathBuf>,
    max_on_disk: u64,
    pending: Vec<u8>,
    stored: Stored,
}

/// What has been written.
#[derive(Default)]
pub(super) struct Stored {
    /// None until there is a byte to keep.
    pub(super) file: Option<Arc<File>>,
    len: u64,
}

impl Spool {
    pub(super) fn new(limits: &FormLimits) -> Self {
        Self {
            dir: limits.temp_dir.clone(),
            max_on_disk: limits.temp_size,
            pending: Vec::new(),
            stored: Stored::default(),
        }
    }

    pub(super) fn len(&self) -> u64 {
        self.stored.len + self.pending.len() as u64
    }

    pub(super) fn append(&mut self, data: &[u8]) {
        if self.pending.capacity() == 0 {
            self.pending.reserve_exact(WRITE_SIZE + 2 * PIECE_SIZE);
        }
        self.pending.extend_from_slice(data);
    }

    pub(super) async fn flush_if_full(&mut self) -> Result<()> {
        match self.pending.len() >= WRITE_SIZE {
            true => self.flush().await,
            false => Ok(()),
        }
    }

    pub(super) async fn finish(mut self) -> Result<Arc<Stored>> {
        if !self.pending.is_empty() {
            self.flush().await?;
        }
        Ok(Arc::new(self.stored))
    }

    async fn flush(&mut self) -> Result<()> {
        let mut data = std::mem::take(&mut self.pending);
        let (len, limit) = (data.len() as u64, self.max_on_disk);
        self.stored.len += len;
        if ON_DISK.fetch_add(len, Relaxed) + len > limit {
            let message = format!("max_temp_size ({limit} bytes) is used up; try again later");
            let status = StatusCode::SERVICE_UNAVAILABLE;
            return Err(Error::over(Limit::Multipart, status, message));
        }
        let (file, dir) = (self.stored.file.clone(), self.dir.clone());
        let written = blocking(move || {
            let mut file = file.map_or_else(|| create(dir), Ok)?;
            file.write_all(&data)?;
            data.clear();
            Ok((file, data))
        });
        let (file, emptied) = written.await?.map_err(storage_error)?;
        (self.stored.file, self.pending) = (Some(file), emptied);
        Ok(())
    }
}

/// Reads all of `body`, and gives it with its length: from memory if it is small, or else from disk.
pub(crate) async fn buffered(mut body: Body) -> Result<Body> {
    let mut spool = Spool::new(&FormLimits::new());
    while let Some(chunk) = body.chunk().await? {
        spool.pending.extend_from_slice(&chunk);
        spool.flush_if_full().await?;
    }
    if spool.stored.file.is_none() {
        return Ok(spool.pending.into());
    }
    let stored = spool.finish().await?;
    let body = stored
        .file
        .clone()
        .map(|file| Body::from_file(file, 0, stored.len));
    let length = Some(stored.len);
    Ok(Body::from_source(
        Spooled {
            body: body.unwrap_or_default(),
            _counted: stored,
        },
        length,
    ))
}

struct Spooled {
    body: Body,
    _counted: Arc<Stored>,
}

impl Source for Spooled {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        self.body.poll_chunk(cx)
    }
}

fn create(dir: Option<PathBuf>) -> io::Result<Arc<File>> {
    let dir = dir.unwrap_or_else(std::env::temp_dir);
    tempfile::tempfile_in(&dir).map(Arc::new).map_err(|cause| {
        let message = format!("cannot make a temporary file in {}: {cause}", dir.display());
        io::Error::new(cause.kind(), message)
    })
}

/// A full disk is a 507, and anything else a 500. The cause goes to the log.
pub(super) fn storage_error(cause: io::Error) -> Error {
    match cause.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
            let message = "there is no room to store the upload";
            Error::new(StatusCode::INSUFFICIENT_STORAGE, message).with_cause(cause)
        }
        _ => cause.into(),
    }
}

impl Drop for Stored {
    fn drop(&mut self) {
        ON_DISK.fetch_sub(self.len, Relaxed);
        // Closing is what frees the blocks, which takes a while for a large file.
        if let Some(file) = self.file.take() {
            drop(blocking(move || drop(file)));
        }
    }
}
