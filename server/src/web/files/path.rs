//! From a request's path to a file's, and back.

use http::StatusCode;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, percent_decode_str};

use crate::http::{Error, Request, Result};

/// Linux's `PATH_MAX`.
const MAX_PATH: usize = 4096;

const ENCODED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_')
    .remove(b'~');

/// The part of the request's path that names the file, not decoded and with no leading slash.
#[inline]
pub(super) fn below_root(request: &Request) -> &str {
    let (parts, path) = (&*request.0, request.path());
    let has_catch_all = parts.route.as_ref().is_some_and(|it| it.has_catch_all);
    let caught = parts
        .params
        .last()
        .filter(|_| has_catch_all && !parts.is_rewritten);
    let caught = caught.and_then(|span| parts.routed_target().get(span.range()));
    caught.unwrap_or_else(|| path.strip_prefix('/').unwrap_or(path))
}

/// The path on disk that `target` names, if it can name any. A trailing slash is kept.
///
/// Empty and `.` segments are passed over. `..` and `%2F` are not resolved, so they cannot reach a
/// file that another route is meant to guard.
pub(super) fn decode(target: &str) -> Result<Option<Vec<u8>>> {
    let mut path = Vec::with_capacity(target.len().min(MAX_PATH) + 1);
    let mut names_folder = false;
    for segment in target.split('/') {
        let start = path.len();
        match segment.contains('%') {
            true => path.extend(percent_decode_str(segment)),
            false => path.extend_from_slice(segment.as_bytes()),
        }
        let name = &path[start..];
        names_folder = matches!(name, b"" | b".");
        if names_folder {
            path.truncate(start);
        } else if name.contains(&0) {
            return Err(Error::bad_request("the path holds a NUL byte"));
        } else if name.contains(&b'/') || is_hidden(name) || path.len() > MAX_PATH {
            return Ok(None);
        } else {
            path.push(b'/');
        }
    }
    if !names_folder {
        path.pop();
    }
    Ok(Some(path))
}

/// `.` and `..` are among these. RFC 8615 gives `.well-known` its place.
pub(super) fn is_hidden(name: &[u8]) -> bool {
    name.starts_with(b".") && name != b".well-known"
}

/// The inverse of [`decode`]. The result is also safe in an HTML attribute.
pub(super) fn encode(path: &[u8]) -> PercentEncode<'_> {
    percent_encoding::percent_encode(path, ENCODED)
}

pub(super) fn not_found() -> Error {
    Error::new(StatusCode::NOT_FOUND, "not found")
}
