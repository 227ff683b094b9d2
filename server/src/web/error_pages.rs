//! Pages for the server's own errors.

use std::ops::RangeInclusive;
use std::path::Path;

use bytes::Bytes;

use super::files::media_type;
use crate::http::{Error, Response};
use crate::router::Router;
use crate::setup_error::SetupError;
use crate::small_file;

/// Files that are sent in place of the plain text of errors, with the true status.
///
/// ```no_run
/// use reactor_server::{ErrorPages, Router};
///
/// let pages = ErrorPages::new().page(500..=599, "www/oops.html")?.page(404..=404, "www/404.html")?;
/// let router = Router::new().error_pages(pages);
/// # Ok::<(), reactor_server::SetupError>(())
/// ```
///
/// As with [`Router::on_error`], a response that a handler or an upstream made is left as it is.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ErrorPages(Vec<(RangeInclusive<u16>, String, Bytes)>);

impl ErrorPages {
    /// No pages.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads the page for these statuses, of up to 4 MiB. It wins over those that were added before.
    pub fn page(
        mut self,
        statuses: RangeInclusive<u16>,
        file: impl AsRef<Path>,
    ) -> Result<Self, SetupError> {
        let content = small_file::read(file.as_ref()).map_err(SetupError::new)?;
        let kind = media_type::of(file.as_ref().as_os_str().as_encoded_bytes(), &[], "utf-8");
        self.0.push((statuses, kind, content.into()));
        Ok(self)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn answer(&self, error: &Error) -> Response {
        match self
            .0
            .iter()
            .rfind(|it| it.0.contains(&error.status().as_u16()))
        {
            Some((_, kind, content)) => Response::typed(kind, content.clone().into()),
            None => error.to_plain(),
        }
    }
}

impl Router {
    /// Answers errors with these pages. It is an [`on_error`](Self::on_error) hook.
    pub fn error_pages(self, pages: ErrorPages) -> Self {
        self.on_error(move |error| pages.answer(error))
    }
}
