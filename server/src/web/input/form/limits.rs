//! How large a form may be.

use std::path::PathBuf;

use http::StatusCode;

use crate::http::{Error, Result};
use crate::router::Router;
use crate::stats::Limit;
use crate::web::input::text::excerpt;
use crate::web::start_dir;

/// How large a form may be. Past a limit, reading the form is a 413 that names it.
///
/// ```
/// use reactor_server::{FormLimits, Router};
///
/// let uploads = Router::new()
///     .max_body_size(2 << 30)
///     .form_limits(FormLimits::new().max_files(1).max_file_size(2 << 30).max_total_size(2 << 30));
/// ```
///
/// The route's `max_body_size` applies as well, and is 1 MiB unless it is raised.
#[derive(Clone, Debug)]
#[must_use]
pub struct FormLimits {
    file_size: u64,
    field_size: usize,
    part_header_size: usize,
    fields: usize,
    files: usize,
    total_size: u64,
    pub(super) temp_size: u64,
    pub(super) temp_dir: Option<PathBuf>,
}

impl Default for FormLimits {
    fn default() -> Self {
        Self {
            file_size: 500 << 20,
            field_size: 1 << 20,
            part_header_size: 8 << 10,
            fields: 1024,
            files: 1024,
            total_size: 1 << 30,
            temp_size: 8 << 30,
            temp_dir: None,
        }
    }
}

impl FormLimits {
    /// The defaults, which hold for routes that set none.
    pub fn new() -> Self {
        Self::default()
    }

    /// The most bytes in one file: 500 MiB.
    pub fn max_file_size(mut self, bytes: u64) -> Self {
        self.file_size = bytes;
        self
    }

    /// The most bytes in one field, which is held in memory: 1 MiB.
    pub fn max_field_size(mut self, bytes: usize) -> Self {
        self.field_size = bytes;
        self
    }

    /// The most bytes in the headers of one part: 8 KiB.
    pub fn max_part_header_size(mut self, bytes: usize) -> Self {
        self.part_header_size = bytes;
        self
    }

    /// The most fields: 1,024.
    pub fn max_fields(mut self, count: usize) -> Self {
        self.fields = count;
        self
    }

    /// The most files: 1,024.
    pub fn max_files(mut self, count: usize) -> Self {
        self.files = count;
        self
    }

    /// The most bytes in the whole form: 1 GiB.
    pub fn max_total_size(mut self, bytes: u64) -> Self {
        self.total_size = bytes;
        self
    }

    /// How many bytes all of the process's uploads may hold on disk before this route answers 503,
    /// so that many clients together cannot fill it: 8 GiB.
    pub fn max_temp_size(mut self, bytes: u64) -> Self {
        self.temp_size = bytes;
        self
    }

    /// The folder whose file system holds uploads: `$TMPDIR`, or else `/tmp`.
    pub fn temp_dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.temp_dir = Some(start_dir::resolve(dir.into()));
        self
    }

    pub(super) fn check_file_size(&self, field: &str, size: u64) -> Result<()> {
        within(size, self.file_size, |limit| {
            format!(
                "the file {:?} exceeds max_file_size ({limit} bytes)",
                excerpt(field)
            )
        })
    }

    pub(super) fn check_field_size(&self, field: &str, size: usize) -> Result<()> {
        within(size, self.field_size, |limit| {
            format!(
                "the field {:?} exceeds max_field_size ({limit} bytes)",
                excerpt(field)
            )
        })
    }

    pub(super) fn check_part_header_size(&self, size: usize) -> Result<()> {
        within(size, self.part_header_size, |limit| {
            format!("a part's headers exceed max_part_header_size ({limit} bytes)")
        })
    }

    pub(super) fn check_fields(&self, count: usize) -> Result<()> {
        within(count, self.fields, |limit| {
            format!("the form exceeds max_fields ({limit})")
        })
    }

    pub(super) fn check_files(&self, count: usize) -> Result<()> {
        within(count, self.files, |limit| {
            format!("the form exceeds max_files ({limit})")
        })
    }

    pub(super) fn check_total(&self, size: u64) -> Result<()> {
        within(size, self.total_size, |limit| {
            format!("the form exceeds max_total_size ({limit} bytes)")
        })
    }
}

impl Router {
    /// Sets the limits for forms on these routes, whichever middleware or handler reads them.
    pub fn form_limits(self, limits: FormLimits) -> Self {
        self.state(limits)
    }
}

fn within<T: Ord>(amount: T, limit: T, message: impl FnOnce(T) -> String) -> Result<()> {
    if amount <= limit {
        return Ok(());
    }
    let status = StatusCode::PAYLOAD_TOO_LARGE;
    Err(Error::over(Limit::Multipart, status, message(limit)))
}
