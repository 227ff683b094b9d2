//! A whole response.

use std::fmt;
use std::panic::Location;

use http::{HeaderMap, StatusCode, Version};
use hyper::body::Bytes;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::current::fail_at;

/// Of a body, in a failure.
const MAX_SHOWN: usize = 4000;

/// What the application answered, with all of its body.
#[derive(Clone)]
pub struct Response {
    /// The method and the target that it answers.
    request: String,
    version: Version,
    status: StatusCode,
    headers: HeaderMap,
    body: Bytes,
}

impl Response {
    pub(super) fn new<B>(request: String, head: &http::Response<B>, body: Bytes) -> Self {
        Self {
            request,
            version: head.version(),
            status: head.status(),
            headers: head.headers().clone(),
            body,
        }
    }

    /// The version of HTTP that it came by.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The status, which compares with a number.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The first value of a header, named in any case.
    pub fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }

    /// The headers.
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// The body, as it was sent.
    pub fn bytes(&self) -> &[u8] {
        &self.body
    }

    /// The body as text, with U+FFFD for what is not UTF-8.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// The body as JSON. If it is none, the test fails.
    #[track_caller]
    pub fn json(&self) -> Value {
        self.json_as()
    }

    /// The body, read from JSON. If it does not fit, the test fails.
    #[track_caller]
    pub fn json_as<T: DeserializeOwned>(&self) -> T {
        let place = Location::caller();
        serde_json::from_slice(&self.body).unwrap_or_else(|why| {
            fail_at(
                place,
                format!("the body is not the JSON expected: {why}\nit is the response to {self}"),
            )
        })
    }
}

/// The request's line, and then the status, the headers and the start of the body.
impl fmt::Display for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}\n  | {:?} {}",
            self.request, self.version, self.status
        )?;
        for (name, value) in &self.headers {
            write!(
                f,
                "\n  | {name}: {}",
                String::from_utf8_lossy(value.as_bytes())
            )?;
        }
        let text = match (
            serde_json::from_slice::<Value>(&self.body),
            str::from_utf8(&self.body),
        ) {
            (_, Ok("")) => return Ok(()),
            (Ok(json), _) => format!("{json:#}"),
            (_, Ok(text)) => text.replace(
                |it: char| it.is_control() && !it.is_whitespace(),
                "\u{fffd}",
            ),
            _ => format!("({} bytes that are not text)", self.body.len()),
        };
        let (shown, rest) = text.split_at(text.floor_char_boundary(MAX_SHOWN));
        f.write_str("\n  |")?;
        shown
            .lines()
            .try_for_each(|line| write!(f, "\n  | {line}"))?;
        match rest.len() {
            0 => Ok(()),
            more => write!(f, "\n  | … and {more} bytes more"),
        }
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
