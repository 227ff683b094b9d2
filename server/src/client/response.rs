//! What a server answered.

use std::fmt;
use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use http::{StatusCode, Version};
use serde::de::DeserializeOwned;

use super::{Download, Error, ErrorKind};
use crate::http::{Body, Headers};
use crate::io;

/// A response whose head has arrived.
///
/// ```no_run
/// # use reactor_server::client::{Client, Error};
/// # async fn example(client: Client) -> Result<(), Error> {
/// let mut response = client.get("http://127.0.0.1:9000/export").send().await?;
/// while let Some(chunk) = response.chunk().await? {
///     println!("{} bytes", chunk.len());
/// }
/// # Ok(()) }
/// ```
///
/// The connection is kept for another request once the body has arrived. Dropping the response
/// before that closes it.
pub struct Response {
    pub(super) version: Version,
    pub(super) status: StatusCode,
    pub(super) reason: String,
    pub(super) headers: Headers,
    pub(super) closes: bool,
    pub(super) download: Box<Download>,
    pub(super) server: String,
    pub(super) max_body_size: u64,
    pub(super) timeout: Duration,
}

impl Response {
    /// HTTP/1.0 or HTTP/1.1.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The status. No status is an error in itself, and redirects are not followed.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The phrase that the server put after the status; empty if it is not ASCII.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// The first value of a header, named in any case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    /// The headers.
    pub fn headers(&self) -> &Headers {
        &self.headers
    }

    /// The trailer fields, once the body has been read to its end.
    pub fn trailers(&self) -> Option<&Headers> {
        self.download.trailers.as_ref()
    }

    /// Whether the server closes the connection after this response.
    pub fn closes_connection(&self) -> bool {
        self.closes
    }

    /// The next piece of the body, which is never empty, or `None` at the end. No size limit
    /// applies. Cancel-safe.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        poll_fn(|cx| self.download.poll_chunk(cx)).await
    }

    /// The bytes of the body that have been read, and its length if the server has stated one.
    pub fn progress(&self) -> (u64, Option<u64>) {
        self.download.progress()
    }

    /// The rest of the body. It must fit the client's `max_body_size`, and all of it must arrive
    /// within the timeout.
    pub async fn bytes(&mut self) -> Result<Bytes, Error> {
        let limit = self.timeout;
        let collected = io::timeout(limit, self.collect()).await;
        let result = collected.unwrap_or_else(|_| Err(Error::timeout("reading the body", limit)));
        // What was read is lost, so the rest must not pass for the whole.
        result.inspect_err(|error| self.download.fail(error.clone()))
    }

    /// As [`bytes`](Self::bytes), for a body in UTF-8.
    pub async fn text(&mut self) -> Result<String, Error> {
        String::from_utf8(self.bytes().await?.into()).map_err(|error| {
            Error::new(ErrorKind::Decode, format!("the body is not text: {error}"))
        })
    }

    /// As [`bytes`](Self::bytes), for a body in JSON. A byte-order mark is skipped.
    pub async fn json<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        let bytes = self.bytes().await?;
        serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes)).map_err(
            |error| {
                let message = format!("the body is not the JSON expected: {error}");
                Error::new(ErrorKind::Decode, message)
            },
        )
    }

    /// The rest of the body as a stream, to pass on in a response or another request. No size
    /// limit applies. It fails with a 502, or a 504 after a timeout.
    pub fn into_body(self) -> Body {
        let server = self.server;
        let explain = move |error: Error| error.into_gateway_error(&server);
        self.download.into_body(|| explain)
    }

    async fn collect(&mut self) -> Result<Bytes, Error> {
        let (mut data, limit) = (Vec::new(), self.max_body_size);
        loop {
            let due = self.download.length().unwrap_or(0);
            if due.saturating_add(data.len() as u64) > limit {
                let message = format!("the body exceeds max_body_size ({limit} bytes)");
                return Err(Error::new(ErrorKind::TooLarge, message));
            }
            let Some(chunk) = self.chunk().await? else {
                return Ok(data.into());
            };
            let reserved = data.try_reserve(chunk.len());
            reserved.map_err(|error| Error::new(ErrorKind::TooLarge, error))?;
            data.extend_from_slice(&chunk);
        }
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Response")
            .field("status", &self.status)
            .field("headers", &self.headers)
            .finish_non_exhaustive()
    }
}
