//! A request in the making.

use std::fmt;
use std::time::Duration;

use http::{Method, StatusCode, Version};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};
use reactor_protocol::http1::encode;
use serde::Serialize;

use super::{
    Call, Client, Download, Endpoint, Error, ErrorKind, Reach, Response, Timeouts, Upload,
    logs_connection_in,
};
use crate::http::{Body, Headers};

const NOT_IN_TARGET: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');
const NOT_IN_QUERY_PART: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

/// A request that has not been sent yet. [`Client::request`] and its kin make one.
///
/// ```no_run
/// # use reactor_server::client::{Client, Error};
/// # async fn example(client: Client) -> Result<(), Error> {
/// let request = client.post("https://example.com/notes").query("draft", "yes");
/// let response = request.header("Authorization", "Bearer t").json(&["milk"]).send().await?;
/// # Ok(()) }
/// ```
///
/// A mistake, such as an invalid URL or header, is reported by [`send`](Self::send).
#[must_use = "a request does nothing until it is sent"]
pub struct RequestBuilder {
    endpoint: Result<Endpoint, Error>,
    method: Method,
    target: String,
    headers: Headers,
    body: Body,
    timeouts: Timeouts,
    max_body_size: u64,
}

impl RequestBuilder {
    pub(super) fn new(client: &Client, method: Method, url: &str) -> Self {
        let parsed = Endpoint::parse(url, &client.trust);
        let rest = parsed.as_ref().map_or("", |(_, rest)| rest);
        let rest = rest.split('#').next().unwrap_or_default();
        let endpoint = match (parsed, &client.unix_socket) {
            _ if method == Method::CONNECT => Err(invalid("the CONNECT method is not supported")),
            (Ok((endpoint, _)), Some(socket)) => Ok(endpoint.through(socket)),
            (Ok((endpoint, _)), None) => Ok(endpoint),
            (Err(cause), _) => Err(invalid(format_args!("the URL is invalid: {cause}"))),
        };
        Self::to(client, endpoint, method, rest)
    }

    pub(crate) fn to(
        client: &Client,
        endpoint: Result<Endpoint, Error>,
        method: Method,
        rest: &str,
    ) -> Self {
        let slash = if rest.starts_with('/') { "" } else { "/" };
        Self {
            endpoint,
            method,
            target: format!("{slash}{}", utf8_percent_encode(rest, NOT_IN_TARGET)),
            headers: Headers::new(),
            body: Body::empty(),
            timeouts: client.timeouts,
            max_body_size: client.max_body_size,
        }
    }

    /// Adds a parameter to the URL's query, percent-encoded.
    pub fn query(mut self, name: &str, value: &str) -> Self {
        let [name, value] = [name, value].map(|part| utf8_percent_encode(part, NOT_IN_QUERY_PART));
        let separator = if self.target.contains('?') { '&' } else { '?' };
        self.target += &format!("{separator}{name}={value}");
        self
    }

    /// Adds a header. The client frames the body itself, so it ignores Content-Length and
    /// Transfer-Encoding; see [`Body::with_length`].
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        if self.headers.append(name, value).is_err() {
            self.refuse(format_args!(
                "the header {name:?} has an invalid name, or a control character in its value"
            ));
        }
        self
    }

    /// Sets the body. One of unknown length is sent in chunks.
    pub fn body(mut self, body: impl Into<Body>) -> Self {
        self.body = body.into();
        self
    }

    /// Sets the body to `value` as JSON, and the Content-Type unless there is one.
    pub fn json<T: Serialize + ?Sized>(mut self, value: &T) -> Self {
        match serde_json::to_vec(value) {
            Ok(text) => self.body = text.into(),
            Err(error) => self.refuse(format_args!("the body cannot be JSON: {error}")),
        }
        match self.headers.contains("content-type") {
            true => self,
            false => self.header("Content-Type", "application/json"),
        }
    }

    /// Replaces [`Client::timeout`] for this request.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeouts.response = Timeouts::limit(limit);
        self
    }

    /// Sends the request, and waits for the head of the final response.
    ///
    /// If a pooled connection turns out to be closed, the request is sent once more, provided that
    /// its method is idempotent and its body can be read again. Dropping the future closes the
    /// connection.
    pub async fn send(mut self) -> Result<Response, Error> {
        let mut endpoint = self.endpoint?;
        // A login takes several requests on one connection. Only other logins may share that, and
        // only until the server has let it in.
        let is_login = logs_connection_in(&self.headers);
        if is_login {
            endpoint.pool_key += " login";
        }
        self.headers.remove("content-length");
        self.headers.remove("transfer-encoding");
        if !self.headers.contains("user-agent") {
            self.headers.push(b"User-Agent", b"reactor_server");
        }
        let write_head = |out: &mut Vec<u8>| {
            write_request_line(out, &self.method, &[&self.target]);
            if !self.headers.contains("host") {
                encode::field(out, b"Host", endpoint.authority.as_bytes());
            }
            for (name, value) in self.headers.raw() {
                encode::field(out, name, value);
            }
        };
        let (mut upload, mut headers) = (Upload::new(self.body), Headers::new());
        let (mut http11, mut reason) = (true, String::new());
        let mut call = Call {
            endpoint: &endpoint,
            timeouts: self.timeouts,
            method: &self.method,
            upload: &mut upload,
            headers: &mut headers,
            preferred: None,
            reach: Reach::default(),
        };
        let answer = call.run(write_head, |head, _| {
            (http11, reason) = (head.http11, head.reason.into());
        });
        let mut answer = answer.await.map_err(|error| {
            Error::new(error.kind(), format_args!("{}: {error}", endpoint.name))
        })?;
        answer.keep_alive &= answer.status != StatusCode::SWITCHING_PROTOCOLS
            && !self.headers.has_token("connection", "close");
        let closes = !answer.keep_alive;
        answer.keep_alive &= !is_login || answer.status == StatusCode::UNAUTHORIZED;
        Ok(Response {
            version: match http11 {
                true => Version::HTTP_11,
                false => Version::HTTP_10,
            },
            status: answer.status,
            reason,
            headers,
            closes,
            download: Box::new(Download::new(answer, upload, self.timeouts.response)),
            server: endpoint.name,
            max_body_size: self.max_body_size,
            timeout: self.timeouts.response,
        })
    }

    pub(crate) fn headers_mut(&mut self) -> &mut Headers {
        &mut self.headers
    }

    /// The first mistake is the one reported.
    fn refuse(&mut self, cause: impl fmt::Display) {
        if self.endpoint.is_ok() {
            self.endpoint = Err(invalid(cause));
        }
    }
}

/// The target is the concatenation of its parts.
#[inline]
pub(crate) fn write_request_line(out: &mut Vec<u8>, method: &Method, target: &[&str]) {
    out.extend_from_slice(method.as_str().as_bytes());
    out.push(b' ');
    for part in target {
        out.extend_from_slice(part.as_bytes());
    }
    out.extend_from_slice(b" HTTP/1.1\r\n");
}

fn invalid(cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Request, cause)
}

/// Leaves out the target and the header values, which may hold credentials.
impl fmt::Debug for RequestBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestBuilder")
            .field("method", &self.method)
            .field("headers", &self.headers)
            .finish_non_exhaustive()
    }
}
