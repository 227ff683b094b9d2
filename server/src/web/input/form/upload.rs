//! One uploaded file.

use std::fmt;
use std::fs::{File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::Part;
use super::spool::{Stored, storage_error};
use crate::http::{Body, Result};
use crate::io::blocking;
use crate::web::header::grammar;
use crate::web::input::text;

/// A file of a [`Form`](super::Form), in temporary storage. That is freed when the form and every
/// clone of its files have been dropped. A clone may go to another thread.
#[derive(Clone)]
pub struct Upload {
    field: String,
    file_name: String,
    content_type: String,
    stored: Arc<Stored>,
    offset: u64,
    size: u64,
}

impl Upload {
    pub(super) fn new(part: Part, stored: Arc<Stored>, offset: u64, size: u64) -> Self {
        let stated = grammar::essence(part.content_type.as_deref().unwrap_or_default());
        let is_token = |text: &str| reactor_protocol::syntax::is_token(text.as_bytes());
        let content_type = match stated.split_once('/') {
            Some((kind, subtype)) if is_token(kind) && is_token(subtype) => stated,
            _ => "application/octet-stream",
        };
        Self {
            content_type: content_type.to_ascii_lowercase(),
            file_name: text::file_name(&part.file_name.unwrap_or_default()),
            field: part.name,
            stored,
            offset,
            size,
        }
    }

    /// The name of the form's field.
    pub fn field(&self) -> &str {
        &self.field
    }

    /// What the client calls the file, without folders, control characters or leading dots. It is
    /// never empty, but another upload may have it too.
    pub fn file_name(&self) -> &str {
        &self.file_name
    }

    /// What follows the name's last dot, in lower case.
    pub fn extension(&self) -> Option<String> {
        let (_, extension) = self.file_name.rsplit_once('.')?;
        Some(extension.to_lowercase())
    }

    /// The media type that the client claims, in lower case and without parameters.
    pub fn content_type(&self) -> &str {
        &self.content_type
    }

    /// The size in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The content, to stream.
    pub fn body(&self) -> Body {
        let file = self.stored.file.clone().filter(|_| self.size > 0);
        file.map_or_else(Body::empty, |file| {
            Body::from_file(file, self.offset, self.size)
        })
    }

    /// The content in memory, where it counts against `max_buffered_body_bytes`.
    pub async fn bytes(&self) -> Result<Bytes> {
        self.body().collect(u64::MAX).await
    }

    /// The content, for code that runs in [`blocking`](crate::blocking()).
    pub fn reader(&self) -> impl Read + Send + use<> {
        let (stored, offset) = (self.stored.clone(), self.offset);
        Reader { stored, offset }.take(self.size)
    }

    /// Copies the content to `path`, whose folder must exist. It replaces what is there in one
    /// step, once all of it is on disk. A full disk is a 507, and leaves nothing behind.
    pub async fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let (reader, path) = (self.reader(), path.as_ref().to_owned());
        blocking(move || write_atomically(reader, &path))
            .await?
            .map_err(storage_error)
    }
}

fn write_atomically(content: impl Read, path: &Path) -> io::Result<()> {
    let mut builder = tempfile::Builder::new();
    builder
        .prefix(".upload")
        .permissions(Permissions::from_mode(0o666));
    let mut draft = builder.tempfile_in(path.parent().unwrap_or(path))?;
    io::copy(
        &mut io::BufReader::with_capacity(256 * 1024, content),
        &mut draft,
    )?;
    draft.as_file().sync_data()?;
    draft
        .persist(path)
        .map(drop::<File>)
        .map_err(io::Error::from)
}

/// Reads by position, since the spool's other files share its descriptor.
struct Reader {
    stored: Arc<Stored>,
    offset: u64,
}

impl Read for Reader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let file = self.stored.file.as_ref();
        let count = file.map_or(Ok(0), |file| file.read_at(into, self.offset))?;
        self.offset += count as u64;
        Ok(count)
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upload")
            .field("field", &self.field)
            .field("file_name", &self.file_name)
            .field("content_type", &self.content_type)
            .field("size", &self.size)
            .finish_non_exhaustive()
    }
}
