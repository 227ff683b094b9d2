//! A response, and the pooled storage behind it.

use std::fmt;
use std::thread::LocalKey;

use http::StatusCode;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::Serialize;

use super::recycle::{Pool, Recycle, Recycled};
use super::{Body, Error, Headers, IntoResponse, OnUpgrade, Result};
use crate::io::Buffer;

/// What a URL cannot hold as it is. Browsers read a backslash as a slash.
const NOT_IN_URL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\');

/// A response, on any version of HTTP.
///
/// ```
/// use reactor_server::{Response, StatusCode};
///
/// let response = Response::text("made")
///     .with_status(StatusCode::CREATED)
///     .with_header("Location", "/things/7");
/// assert_eq!(response.headers().get("location"), Some("/things/7"));
/// ```
///
/// The server adds Date and frames the message itself, so it ignores Transfer-Encoding, and
/// Content-Length except on an empty answer to HEAD, which states no length without one. `Connection: close` is obeyed. A response to
/// HEAD, and one with status 204, 205 or 304, goes out without its body.
pub struct Response(Recycled<Parts>);

#[derive(Default)]
struct Parts {
    status: StatusCode,
    headers: Headers,
    body: Body,
    /// The error that this was made from, until the router has logged and formatted it.
    failure: Option<Error>,
    /// Why a builder method could not do as it was asked. The client gets a 500 instead.
    defect: Option<Error>,
    on_upgrade: Option<OnUpgrade>,
    forbids_lifetime: bool,
}

impl Response {
    /// A response with no headers and no body.
    #[inline]
    pub fn new(status: StatusCode) -> Self {
        Self(Recycled::default()).with_status(status)
    }

    /// A 200 with plain text in UTF-8.
    #[inline]
    pub fn text(body: impl Into<Body>) -> Self {
        Self::typed("text/plain; charset=utf-8", body.into())
    }

    /// A 200 with HTML in UTF-8. Nothing is escaped.
    #[inline]
    pub fn html(body: impl Into<Body>) -> Self {
        Self::typed("text/html; charset=utf-8", body.into())
    }

    /// A 200 with `value` as JSON.
    pub fn json<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        let mut buffer = Buffer::default();
        serde_json::to_writer(buffer.writer(), value)?;
        Ok(Self::typed("application/json", Body::from_buffer(buffer)))
    }

    /// A redirect, such as 303 after a form or 308 for a page that has moved. Characters that a URL
    /// cannot hold are percent-encoded.
    pub fn redirect(status: StatusCode, to: &str) -> Self {
        let location = utf8_percent_encode(to, NOT_IN_URL).to_string();
        Self::new(status).with_header("Location", location)
    }

    /// `content_type` must be a valid header value.
    #[inline(always)]
    pub(crate) fn typed(content_type: &str, body: Body) -> Self {
        let mut response = Self::new(StatusCode::OK).with_body(body);
        let headers = response.headers_mut();
        headers.push(b"Content-Type", content_type.as_bytes());
        response
    }

    /// Replaces the status.
    #[must_use]
    #[inline]
    pub fn with_status(mut self, status: StatusCode) -> Self {
        self.0.status = status;
        self
    }

    /// Sets a header, in place of any of that name; [`Headers::append`] adds another.
    ///
    /// An invalid name or value is never sent: the client gets a 500, and the log says why.
    #[must_use]
    #[inline]
    pub fn with_header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        if let Err(defect) = self.0.headers.insert(name, value) {
            self.0.defect = Some(defect);
        }
        self
    }

    /// Replaces the body.
    #[must_use]
    #[inline]
    pub fn with_body(mut self, body: impl Into<Body>) -> Self {
        self.0.body = body.into();
        self
    }

    /// The status.
    #[inline]
    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// The headers.
    #[inline]
    pub fn headers(&self) -> &Headers {
        &self.0.headers
    }

    /// The headers, to change.
    #[inline]
    pub fn headers_mut(&mut self) -> &mut Headers {
        &mut self.0.headers
    }

    /// The body.
    #[inline]
    pub fn body(&self) -> &Body {
        &self.0.body
    }

    /// Takes the body and leaves an empty one.
    #[inline]
    pub fn take_body(&mut self) -> Body {
        std::mem::take(&mut self.0.body)
    }

    /// A 101 that hands the connection to `on_upgrade`. The caller adds the Upgrade header; on
    /// HTTP/2 the driver drops that and answers 200.
    pub(crate) fn switching_protocols(on_upgrade: OnUpgrade) -> Self {
        let mut response = Self::new(StatusCode::SWITCHING_PROTOCOLS);
        response.0.on_upgrade = Some(on_upgrade);
        response
    }

    /// Present exactly when the status of a settled response is 101.
    #[inline]
    pub(crate) fn take_upgrade(&mut self) -> Option<OnUpgrade> {
        self.0.on_upgrade.take()
    }

    /// Keeps a route's `headers` from letting caches keep this response.
    pub(crate) fn forbid_lifetime(&mut self) {
        self.0.forbids_lifetime = true;
    }

    /// An error that caches kept would outlast its cause.
    pub(crate) fn may_have_lifetime(&self) -> bool {
        !self.0.forbids_lifetime && self.0.status.as_u16() < 400
    }

    /// Takes on what `earlier` had besides its message, before it was converted to another type.
    pub(crate) fn resume(&mut self, earlier: &mut Self) {
        self.0.on_upgrade = earlier.0.on_upgrade.take();
        self.0.forbids_lifetime = earlier.0.forbids_lifetime;
    }

    pub(super) fn made_from(mut self, failure: Error) -> Self {
        self.0.failure = Some(failure);
        self
    }

    /// Whether the status, the headers and the body are all that there is to it.
    pub(crate) fn is_only_a_message(&self) -> bool {
        let parts = &*self.0;
        let is_sound = parts.defect.is_none() && !parts.status.is_informational();
        is_sound && parts.on_upgrade.is_none() && !parts.forbids_lifetime
    }

    /// Turns a response that cannot be sent into a 500, and gives up the error behind it.
    #[inline]
    pub(crate) fn settle(&mut self) -> Option<Error> {
        let parts = &mut *self.0;
        if parts.status.is_informational() || parts.on_upgrade.is_some() {
            if parts.status != StatusCode::SWITCHING_PROTOCOLS {
                parts.on_upgrade = None;
            }
            if parts.status.is_informational() && parts.on_upgrade.is_none() {
                parts.defect = Some(Error::internal("a final response cannot have a 1xx status"));
            }
        }
        if let Some(defect) = parts.defect.take() {
            *self = defect.into_response();
        }
        self.0.failure.take()
    }

    /// Whether the status allows content (RFC 9110 §6.4.1, §15.3.6).
    #[inline]
    pub(crate) fn may_have_content(&self) -> bool {
        !matches!(self.0.status.as_u16(), 100..=199 | 204 | 205 | 304)
    }

    /// The value of Content-Length, if there should be one (RFC 9110 §8.6).
    #[inline]
    pub(crate) fn content_length(&self, is_head: bool) -> Option<u64> {
        match (self.0.status.as_u16(), self.0.body.length()) {
            (100..=199 | 204 | 304, _) => None,
            (205, _) => Some(0),
            // A handler of HEAD that gives no body has not said that a GET would have none.
            (_, Some(0)) if is_head => (self.0.headers.get_bytes("content-length"))
                .and_then(reactor_protocol::syntax::decimal),
            (_, length) => length,
        }
    }
}

impl Recycle for Parts {
    fn pool() -> &'static LocalKey<Pool<Self>> {
        thread_local!(static POOL: Pool<Parts> = const { Pool::new(Vec::new()) });
        &POOL
    }

    #[inline]
    fn reset(&mut self) -> bool {
        let Self {
            status,
            headers,
            body,
            failure,
            defect,
            on_upgrade,
            forbids_lifetime,
        } = self;
        *forbids_lifetime = false;
        (*status, *body, *failure, *defect, *on_upgrade) = Default::default();
        headers.reset()
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Response")
            .field("status", &self.status())
            .field("headers", self.headers())
            .field("body", self.body())
            .finish()
    }
}
