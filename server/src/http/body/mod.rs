//! Message bodies, whole or streamed.

mod convert;
mod progress;
mod sender;

use std::fmt;
use std::fs::File;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;

pub use self::sender::BodySender;
use super::budget::Charge;
use super::pipe::{self, PipeReader, PipeWriter};
use super::{Error, Headers, Result};
use crate::io::{self, Buffer, FileRange, Spliced};

const TOO_LONG: &str = "the body is longer than its length";

/// The content of a request or a response.
///
/// ```no_run
/// use reactor_server::{Request, Result};
///
/// async fn count(mut request: Request) -> Result<String> {
///     let (mut body, mut total) = (request.take_body(), 0);
///     while let Some(chunk) = body.chunk().await? {
///         total += chunk.len();
///     }
///     Ok(format!("{total} bytes"))
/// }
/// ```
///
/// Strings and bytes convert into a body with `From`. A streamed body moves only as fast as its
/// reader takes it. If it fails, the receiver sees a broken message, never a short complete one.
#[derive(Default)]
pub struct Body(Kind);

#[derive(Default)]
enum Kind {
    #[default]
    Empty,
    Static(&'static [u8]),
    Shared(Bytes),
    Pooled(Buffer),
    Streamed(Box<Streamed>),
}

struct Streamed {
    origin: Origin,
    /// The bytes still due, if a length was promised.
    remaining: Option<u64>,
    delivered: u64,
    limit: u64,
    trailers: Option<Headers>,
}

enum Origin {
    Pipe(PipeReader),
    File(FileRange),
    Source(Box<dyn Source>),
    Ended,
    Failed(Error),
}

/// Something that yields a body piece by piece. It is not polled after its end or an error.
pub(crate) trait Source {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>>;

    /// As [`Body::try_splice`].
    fn try_splice(&mut self) -> Option<Spliced> {
        None
    }

    /// Called once, after the end.
    fn take_trailers(&mut self) -> Option<Headers> {
        None
    }
}

impl Body {
    /// No content.
    pub fn empty() -> Self {
        Self::default()
    }

    /// A body that is written as it is sent.
    ///
    /// ```no_run
    /// use reactor_server::{Body, Request, Response, spawn};
    ///
    /// async fn count(_: Request) -> Response {
    ///     let (mut sender, body) = Body::channel();
    ///     spawn(async move {
    ///         for n in 0..1000 {
    ///             sender.send(format!("{n}\n")).await?;
    ///         }
    ///         sender.finish();
    ///         Ok::<(), reactor_server::Error>(())
    ///     });
    ///     Response::text(body)
    /// }
    /// ```
    pub fn channel() -> (BodySender, Self) {
        let (writer, body) = Self::pipe(None);
        (BodySender::new(writer), body)
    }

    /// A body that yields what `stream` does.
    pub fn from_stream<S, B, E>(stream: S) -> Self
    where
        S: futures_core::Stream<Item = Result<B, E>> + 'static,
        B: Into<Bytes>,
        E: Into<Error>,
    {
        Self::from_source(Box::pin(stream), None)
    }

    /// `len` bytes of `file`, from `offset` on. The worker never waits for the disk, and on a
    /// cleartext HTTP/1 connection the bytes are not copied.
    pub fn from_file(file: impl Into<Arc<File>>, offset: u64, len: u64) -> Self {
        let range = FileRange::new(file.into(), offset, len);
        Self::streamed(Origin::File(range), Some(len))
    }

    /// Promises the length of a streamed body, so that it is sent with Content-Length. The body
    /// fails if it turns out longer or shorter. A body that is whole already is left as it is.
    #[must_use]
    pub fn with_length(mut self, length: u64) -> Self {
        if let Kind::Streamed(streamed) = &mut self.0 {
            streamed.remaining = Some(length);
        }
        self
    }

    /// The number of bytes not read yet, if that is known.
    #[inline]
    pub fn length(&self) -> Option<u64> {
        match &self.0 {
            Kind::Streamed(streamed) => streamed.remaining,
            _ => self.as_bytes().map(|bytes| bytes.len() as u64),
        }
    }

    /// The content, if all of it is in memory.
    #[inline]
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match &self.0 {
            Kind::Empty => Some(&[]),
            Kind::Static(bytes) => Some(bytes),
            Kind::Shared(bytes) => Some(bytes),
            Kind::Pooled(bytes) => Some(bytes),
            Kind::Streamed(_) => None,
        }
    }

    /// The next piece, which is never empty, or `None` at the end. Cancel-safe.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        poll_fn(|cx| self.poll_chunk(cx)).await
    }

    /// All of the content. More than `limit` bytes is a 413, and a 503 if the worker's
    /// `max_buffered_body_bytes` is used up.
    pub async fn collect(&mut self, limit: u64) -> Result<Bytes> {
        if self.length().is_some_and(|length| length > limit) {
            return Err(Error::body_too_large(limit));
        }
        if self.as_bytes().is_some() {
            return Ok(self.chunk().await?.unwrap_or_default());
        }
        let (mut data, mut charge) = (Vec::new(), Charge::default());
        while let Some(chunk) = self.chunk().await? {
            if (data.len() + chunk.len()) as u64 > limit {
                return Err(Error::body_too_large(limit));
            }
            charge.add(chunk.len())?;
            data.try_reserve(chunk.len())?;
            data.extend_from_slice(&chunk);
        }
        data.shrink_to_fit();
        Ok(charge.attach(data))
    }

    /// The trailer fields, once the body has been read to its end.
    pub fn trailers(&self) -> Option<&Headers> {
        match &self.0 {
            Kind::Streamed(streamed) => streamed.trailers.as_ref(),
            _ => None,
        }
    }

    #[cfg(feature = "tower")]
    pub(crate) fn take_trailers(&mut self) -> Option<Headers> {
        match &mut self.0 {
            Kind::Streamed(streamed) => streamed.trailers.take(),
            _ => None,
        }
    }

    pub(crate) fn pipe(length: Option<u64>) -> (PipeWriter, Self) {
        let (writer, reader) = pipe::pipe(length);
        (writer, Self::streamed(Origin::Pipe(reader), length))
    }

    pub(crate) fn from_source(source: impl Source + 'static, length: Option<u64>) -> Self {
        Self::streamed(Origin::Source(Box::new(source)), length)
    }

    #[inline]
    pub(crate) fn from_buffer(buffer: Buffer) -> Self {
        Self(Kind::Pooled(buffer))
    }

    pub(crate) fn failed(error: Error) -> Self {
        Self::streamed(Origin::Failed(error), None)
    }

    fn streamed(origin: Origin, remaining: Option<u64>) -> Self {
        Self(Kind::Streamed(Box::new(Streamed {
            origin,
            remaining,
            delivered: 0,
            limit: u64::MAX,
            trailers: None,
        })))
    }

    /// Makes the body fail with a 413 rather than yield more than `limit` bytes.
    pub(crate) fn limited(mut self, limit: u64) -> Self {
        if self.length().is_some_and(|length| length > limit) {
            return Self::failed(Error::body_too_large(limit));
        }
        if let Kind::Streamed(streamed) = &mut self.0 {
            streamed.limit = limit;
        }
        self
    }

    /// The file behind the body, for a connection that can send it directly and on its own.
    pub(crate) fn as_file(&mut self) -> Option<&mut FileRange> {
        match &mut self.0 {
            Kind::Streamed(streamed) => match &mut streamed.origin {
                Origin::File(range) => Some(range),
                _ => None,
            },
            _ => None,
        }
    }

    /// The next piece, if it can go to a cleartext socket without a copy. None leaves all else, and
    /// the waiting, to [`Body::poll_chunk`].
    #[inline]
    pub(crate) fn try_splice(&mut self) -> Option<Spliced> {
        let Kind::Streamed(streamed) = &mut self.0 else {
            return None;
        };
        let remaining = streamed
            .remaining
            .filter(|&it| it <= streamed.limit.saturating_sub(streamed.delivered))?;
        let spliced = match &mut streamed.origin {
            Origin::Pipe(reader) => reader.try_splice(),
            Origin::Source(source) => source.try_splice(),
            _ => None,
        }?;
        let Some(remaining) = remaining.checked_sub(spliced.len() as u64) else {
            streamed.origin = Origin::Failed(Error::internal(TOO_LONG));
            return None;
        };
        (streamed.remaining, streamed.delivered) =
            (Some(remaining), streamed.delivered + spliced.len() as u64);
        Some(spliced)
    }

    /// As [`Body::chunk`]. After the end it stays at the end, and after an error it stays failed.
    pub(crate) fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        if let Kind::Streamed(streamed) = &mut self.0 {
            let result = ready!(streamed.poll_chunk(cx));
            if let Err(error) = &result {
                streamed.origin = Origin::Failed(error.echo());
            }
            return Poll::Ready(result);
        }
        let bytes = match std::mem::take(&mut self.0) {
            Kind::Static(bytes) => Bytes::from_static(bytes),
            Kind::Shared(bytes) => bytes,
            Kind::Pooled(buffer) => buffer.into_bytes(),
            Kind::Empty | Kind::Streamed(_) => Bytes::new(),
        };
        Poll::Ready(Ok(Some(bytes).filter(|bytes| !bytes.is_empty())))
    }
}

impl Streamed {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        let Some(chunk) = ready!(self.origin.poll_chunk(cx))? else {
            match std::mem::replace(&mut self.origin, Origin::Ended) {
                Origin::Pipe(reader) => self.trailers = reader.take_trailers(),
                Origin::Source(mut source) => self.trailers = source.take_trailers(),
                _ => {}
            }
            return Poll::Ready(match self.remaining {
                Some(1..) => Err(Error::internal("the body is shorter than its length")),
                _ => Ok(None),
            });
        };
        let len = chunk.len() as u64;
        if len == 0 {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if let Some(remaining) = &mut self.remaining {
            *remaining = (remaining.checked_sub(len)).ok_or_else(|| Error::internal(TOO_LONG))?;
        }
        self.delivered += len;
        if self.delivered > self.limit {
            return Poll::Ready(Err(Error::body_too_large(self.limit)));
        }
        Poll::Ready(Ok(Some(chunk)))
    }
}

impl Origin {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        match self {
            Self::Pipe(reader) => reader.poll_chunk(cx),
            Self::File(range) if range.remaining() == 0 => Poll::Ready(Ok(None)),
            Self::File(range) => range.poll_read(cx).map(|data| Ok(Some(data?.into_bytes()))),
            Self::Source(source) => catch_unwind(AssertUnwindSafe(|| source.poll_chunk(cx)))
                .unwrap_or_else(|panic| {
                    let cause = format!("a body panicked: {}", io::panic_message(&*panic));
                    Poll::Ready(Err(Error::internal(cause)))
                }),
            Self::Ended => Poll::Ready(Ok(None)),
            Self::Failed(error) => Poll::Ready(Err(error.echo())),
        }
    }
}

impl futures_core::Stream for Body {
    type Item = Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().poll_chunk(cx).map(Result::transpose)
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut body = f.debug_struct("Body");
        body.field("length", &self.length()).finish_non_exhaustive()
    }
}
