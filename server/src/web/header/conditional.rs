//! Conditional requests (RFC 9110 §13).

use std::time::{SystemTime, UNIX_EPOCH};

use http::{Method, StatusCode};

use crate::http::{Error, Headers, Request, Response, Result};

/// What identifies the current version of a resource that exists.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Validators<'a> {
    /// As the ETag header has it, with its quotes and any `W/`.
    pub(crate) etag: Option<&'a str>,
    /// Compared in whole seconds.
    pub(crate) last_modified: Option<SystemTime>,
}

/// What the preconditions make of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Precondition {
    /// Carry out the request, with its Range if it has one.
    Proceed,
    /// Carry it out, but send the whole representation: If-Range names another version.
    IgnoreRange,
    /// Answer 304.
    NotModified,
    /// Answer 412, because of this header.
    Failed(&'static str),
}

impl Request {
    /// Applies If-Match, If-Unmodified-Since, If-None-Match and If-Modified-Since to the current
    /// version of a resource, with the precedence of RFC 9110 §13.2.2.
    ///
    /// ```
    /// use reactor_server::{Method, Request};
    ///
    /// let mut request = Request::new(Method::PUT, "/notes/1");
    /// request.headers_mut().insert("If-Match", "\"v1\"")?;
    /// let outcome = request.check_preconditions(Some("\"v2\""), None);
    /// assert_eq!(outcome.unwrap_err().status(), 412);
    /// # Ok::<(), reactor_server::Error>(())
    /// ```
    ///
    /// The error is the 304 or the 412 to answer with. `etag` has its quotes.
    pub fn check_preconditions(
        &self,
        etag: Option<&str>,
        last_modified: Option<SystemTime>,
    ) -> Result<()> {
        let current = Validators {
            etag,
            last_modified,
        };
        match evaluate(self.method(), self.headers(), current) {
            Precondition::Proceed | Precondition::IgnoreRange => Ok(()),
            Precondition::Failed(header) => Err(failure(header)),
            Precondition::NotModified => {
                let mut response = Response::new(StatusCode::NOT_MODIFIED);
                if let Some(etag) = etag {
                    response.headers_mut().insert("ETag", etag)?;
                }
                Err(Error::from_response(response))
            }
        }
    }

    /// Whether the client already has this version, so that 304 is the right answer.
    pub fn is_fresh(&self, etag: Option<&str>, last_modified: Option<SystemTime>) -> bool {
        let current = Validators {
            etag,
            last_modified,
        };
        evaluate(self.method(), self.headers(), current) == Precondition::NotModified
    }
}

/// The 412 for [`Precondition::Failed`].
pub(crate) fn failure(header: &str) -> Error {
    let message = format!("the condition in {header} does not hold");
    Error::new(StatusCode::PRECONDITION_FAILED, message)
}

/// The steps of §13.2.2. Call it only where the answer would otherwise be a 2xx. Never allocates.
pub(crate) fn evaluate(
    method: &Method,
    headers: &Headers,
    current: Validators<'_>,
) -> Precondition {
    let is_condition = |name: &[u8]| name.len() > 3 && name[..3].eq_ignore_ascii_case(b"if-");
    // §13.2.1: these methods select no representation.
    if !headers.raw().any(|(name, _)| is_condition(name))
        || matches!(*method, Method::CONNECT | Method::OPTIONS | Method::TRACE)
    {
        return Precondition::Proceed;
    }
    let is_read = matches!(*method, Method::GET | Method::HEAD);
    let modified = current.last_modified.map(seconds);
    let changed_since = |name| Some(modified? > date(headers, name)?);

    match lists(headers, "if-match", current.etag, is_strong_match) {
        Some(false) => return Precondition::Failed("If-Match"),
        None if changed_since("if-unmodified-since") == Some(true) => {
            return Precondition::Failed("If-Unmodified-Since");
        }
        _ => {}
    }
    match lists(headers, "if-none-match", current.etag, is_weak_match) {
        Some(true) if is_read => return Precondition::NotModified,
        Some(true) => return Precondition::Failed("If-None-Match"),
        None if is_read && changed_since("if-modified-since") == Some(false) => {
            return Precondition::NotModified;
        }
        _ => {}
    }
    // §13.1.5: a strong tag, or exactly the date.
    if let Some(validator) = headers.get_bytes("if-range") {
        let is_current = |etag: &str| is_strong_match(validator, etag.as_bytes());
        let is_same_date = modified.is_some() && modified == date(headers, "if-range");
        if !current.etag.is_some_and(is_current) && !is_same_date {
            return Precondition::IgnoreRange;
        }
    }
    Precondition::Proceed
}

/// Whether the header has `*` or a match for `etag`. `None` if it is absent.
fn lists(
    headers: &Headers,
    name: &str,
    etag: Option<&str>,
    is_match: fn(&[u8], &[u8]) -> bool,
) -> Option<bool> {
    let mut values = headers.values(name).peekable();
    values.peek()?;
    let is_current = |tag| tag == b"*" || etag.is_some_and(|etag| is_match(tag, etag.as_bytes()));
    Some(values.flat_map(tags).any(is_current))
}

/// A tag may hold a comma, and a backslash in it escapes nothing (§8.8.3).
fn tags(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let members = list.split(move |&byte| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    });
    members.map(<[u8]>::trim_ascii)
}

/// §8.8.3.2.
fn is_strong_match(a: &[u8], b: &[u8]) -> bool {
    a == b && !a.starts_with(b"W/")
}

fn is_weak_match(a: &[u8], b: &[u8]) -> bool {
    a.strip_prefix(b"W/").unwrap_or(a) == b.strip_prefix(b"W/").unwrap_or(b)
}

/// A header that is not exactly one valid date is ignored (§13.1.3, §13.1.4).
fn date(headers: &Headers, name: &str) -> Option<u64> {
    let mut values = headers.get_all(name);
    let text = values.next().filter(|_| values.next().is_none())?;
    httpdate::parse_http_date(text).ok().map(seconds)
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::Precondition::*;
    use super::*;

    const BEFORE: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
    const THEN: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

    fn outcome(method: &str, fields: &str) -> Precondition {
        let mut headers = Headers::new();
        let fields = fields.replace("BEFORE", BEFORE).replace("THEN", THEN);
        for (name, value) in fields.split('|').filter_map(|field| field.split_once(':')) {
            headers.append(name, value.replace('\'', "\"")).unwrap();
        }
        let current = Validators {
            etag: Some("\"a,b\""),
            last_modified: Some(UNIX_EPOCH + Duration::from_millis(784_111_777_500)),
        };
        evaluate(&method.parse().unwrap(), &headers, current)
    }

    #[test]
    fn precedence() {
        #[rustfmt::skip]
        let cases = [
            ("GET", "", Proceed),
            ("GET", "If-None-Match: 'x\\', W/'a,b'", NotModified),
            ("HEAD", "If-None-Match: 'x'|if-none-match: *", NotModified),
            ("GET", "If-None-Match: 'a'|If-Modified-Since: THEN", Proceed),
            ("GET", "If-None-Match: 'a,b'|If-Modified-Since: BEFORE", NotModified),
            ("GET", "If-Modified-Since: THEN", NotModified),
            ("GET", "If-Modified-Since: Sunday, 06-Nov-94 08:49:37 GMT", NotModified),
            ("GET", "If-Modified-Since: BEFORE", Proceed),
            ("GET", "If-Modified-Since: soon", Proceed),
            ("GET", "If-Modified-Since: THEN|If-Modified-Since: THEN", Proceed),
            ("POST", "If-Modified-Since: THEN", Proceed),
            ("PUT", "If-None-Match: *", Failed("If-None-Match")),
            ("PUT", "If-Match: W/'a,b'", Failed("If-Match")),
            ("PUT", "If-Match: 'a,b'|If-Unmodified-Since: BEFORE", Proceed),
            ("PUT", "If-Unmodified-Since: BEFORE", Failed("If-Unmodified-Since")),
            ("PUT", "If-Unmodified-Since: THEN", Proceed),
            ("GET", "If-Match: 'x'|If-None-Match: 'a,b'", Failed("If-Match")),
            ("OPTIONS", "If-Match: 'x'", Proceed),
            ("GET", "If-Range: 'a,b'", Proceed),
            ("GET", "If-Range: W/'a,b'", IgnoreRange),
            ("GET", "If-Range: THEN", Proceed),
            ("GET", "If-Range: BEFORE", IgnoreRange),
        ];
        for (method, fields, expected) in cases {
            assert_eq!(outcome(method, fields), expected, "{method} {fields}");
        }
    }
}
