//! More kinds of response.

use std::fs::OpenOptions;
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use http::StatusCode;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;

use super::input::text;
use crate::http::{Body, Error, Response, Result};
use crate::io::blocking;

/// Long enough for the names that libraries generate.
const MAX_CALLBACK: usize = 128;

/// Of the characters that RFC 8187 §3.2.1 lets stand, those that every client reads alike.
const NOT_IN_FILE_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

impl Response {
    /// A script that calls `callback` with `value`. Any site can read it, so it must hold nothing
    /// private.
    ///
    /// ```
    /// use reactor_server::Response;
    ///
    /// assert!(Response::jsonp("app.show", &[1, 2]).is_ok());
    /// assert_eq!(Response::jsonp("alert(1);f", &0).unwrap_err().status(), 400);
    /// ```
    ///
    /// A callback that is not ASCII identifiers joined by dots is a 400.
    pub fn jsonp<T: Serialize + ?Sized>(callback: &str, value: &T) -> Result<Self> {
        let is_identifier = |name: &str| {
            name.starts_with(|c: char| !c.is_ascii_digit())
                && name
                    .bytes()
                    .all(|b| b.is_ascii_alphanumeric() || b == b'_' || b == b'$')
        };
        if callback.len() > MAX_CALLBACK || !callback.split('.').all(is_identifier) {
            return Err(Error::bad_request(format!(
                "the callback must be identifiers joined by dots, in at most {MAX_CALLBACK} bytes"
            )));
        }
        // Older engines end a string at these two. The comment keeps the client from choosing the
        // first bytes, by which other formats are recognised.
        let json = serde_json::to_string(value)?;
        let json = json
            .replace('\u{2028}', "\\u2028")
            .replace('\u{2029}', "\\u2029");
        let script = format!("/**/{callback}({json});");
        let response = Self::typed("text/javascript; charset=utf-8", script.into());
        Ok(response.with_header("X-Content-Type-Options", "nosniff"))
    }

    /// A page that shows `value` as `{:#?}` prints it, preformatted and escaped.
    pub fn debug<T: std::fmt::Debug + ?Sized>(value: &T) -> Self {
        let text = format!("{value:#?}").replace('&', "&amp;");
        let text = text.replace('<', "&lt;").replace('>', "&gt;");
        Self::html(format!("<!doctype html>\n<pre>{text}</pre>\n"))
    }

    /// Streams the file at `path` for the browser to save as `name`, which also gives the type.
    /// No such file is a 404. `path` is used as it is, so never make it from a client's text.
    pub async fn download(path: impl AsRef<Path>, name: &str) -> Result<Self> {
        let path = path.as_ref().to_owned();
        let opened = blocking(move || {
            // Opening a pipe would otherwise wait for its writer.
            let file = OpenOptions::new()
                .read(true)
                .custom_flags(libc::O_NONBLOCK)
                .open(path)?;
            let metadata = file.metadata()?;
            match metadata.is_file() {
                true => Ok((file, metadata.len())),
                false => Err(io::Error::from(ErrorKind::NotFound)),
            }
        });
        let (file, len) = opened.await?.map_err(|cause| match cause.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => {
                Error::new(StatusCode::NOT_FOUND, "not found")
            }
            _ => cause.into(),
        })?;
        let media_type = mime_guess::from_path(name).first_raw();
        let media_type = media_type.unwrap_or("application/octet-stream");
        Ok(Self::typed(media_type, Body::from_file(file, 0, len)).with_attachment(name))
    }

    /// Has the browser save the body as `name`, which may be in any script (RFC 6266).
    ///
    /// ```
    /// let response = reactor_server::Response::text("1,2\n").with_attachment("été.csv");
    /// assert_eq!(
    ///     response.headers().get("content-disposition"),
    ///     Some("attachment; filename=\"_t_.csv\"; filename*=UTF-8''%C3%A9t%C3%A9.csv"),
    /// );
    /// ```
    #[must_use]
    pub fn with_attachment(self, name: &str) -> Self {
        let name = text::file_name(name);
        let plain = name.replace(|c: char| !c.is_ascii() || c == '"' || c == '%', "_");
        let mut value = format!("attachment; filename=\"{plain}\"");
        if plain != name {
            value += "; filename*=UTF-8''";
            value.extend(utf8_percent_encode(&name, NOT_IN_FILE_NAME));
        }
        self.with_header("Content-Disposition", value)
            .with_header("X-Content-Type-Options", "nosniff")
    }
}
