//! Bodies to and from `http_body`.

use std::any::Any;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use futures_channel::{mpsc, oneshot};
use futures_core::Stream;
use http_body::{Body as HttpBody, Frame, SizeHint};

use super::BoxError;
use crate::http::{Body, Error, Headers, Result, Source};
use crate::io;

type Polled = Poll<Option<Result<Frame<Bytes>>>>;

/// Needs the feature `tower`.
impl HttpBody for Body {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        Poll::Ready(match ready!(self.poll_chunk(cx))? {
            Some(chunk) => Some(Ok(Frame::data(chunk))),
            None => (self.take_trailers()).map(|it| Ok(Frame::trailers((&it).try_into()?))),
        })
    }

    fn is_end_stream(&self) -> bool {
        self.as_bytes().is_some_and(<[u8]>::is_empty)
    }

    fn size_hint(&self) -> SizeHint {
        self.length().map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl Body {
    /// A body that yields what any `http_body::Body` does. Needs the feature `tower`.
    pub fn from_http_body(body: impl HttpBody<Error: Into<BoxError>> + 'static) -> Self {
        let mut body = Some(body);
        if let Some(own) = (&mut body as &mut dyn Any).downcast_mut::<Option<Self>>() {
            return own.take().unwrap_or_default();
        }
        let Some(body) = body.filter(|body| !body.is_end_stream()) else {
            return Self::empty();
        };
        let length = body.size_hint().exact();
        let mut foreign = Foreign {
            body: Box::pin(body),
            first: None,
            trailers: None,
        };
        // Most bodies of a known length are one piece that is there already.
        if length.is_some() {
            match foreign.poll_chunk(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(Ok(Some(all))) if foreign.body.is_end_stream() => return all.into(),
                Poll::Ready(first) => foreign.first = Some(first),
                Poll::Pending => {}
            }
        }
        Self::from_source(foreign, length)
    }
}

struct Foreign<B> {
    body: Pin<Box<B>>,
    first: Option<Result<Option<Bytes>>>,
    trailers: Option<Headers>,
}

impl<B: HttpBody<Error: Into<BoxError>> + 'static> Source for Foreign<B> {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        if let Some(first) = self.first.take() {
            return Poll::Ready(first);
        }
        while let Some(frame) = ready!(self.body.as_mut().poll_frame(cx)) {
            match frame.map_err(explain)?.into_data() {
                Ok(mut data) => return Poll::Ready(Ok(Some(data.copy_to_bytes(data.remaining())))),
                Err(frame) => self.trailers = frame.trailers_ref().map(Headers::from),
            }
        }
        Poll::Ready(Ok(None))
    }

    fn take_trailers(&mut self) -> Option<Headers> {
        self.trailers.take()
    }
}

/// http-body-util's limit is known by its words, which spares everyone else that crate.
fn explain(cause: impl Into<BoxError> + 'static) -> Error {
    let error = Error::wrap(cause);
    match error
        .cause()
        .is_some_and(|it| it.to_string() == "length limit exceeded")
    {
        true => Error::new(http::StatusCode::PAYLOAD_TOO_LARGE, "the body is too large"),
        false => error,
    }
}

/// A [`Body`] that any thread may read, as axum, hyper and reqwest demand. What is still arriving
/// is passed on by a task of the worker, a piece at a time, and only once it is asked for.
pub struct SendBody {
    whole: Bytes,
    left: Option<u64>,
    feed: Option<Feed>,
}

struct Feed {
    /// A message for each frame that is wanted.
    asks: mpsc::UnboundedSender<oneshot::Sender<Option<Result<Frame<Bytes>>>>>,
    answer: Option<oneshot::Receiver<Option<Result<Frame<Bytes>>>>>,
}

impl From<Body> for SendBody {
    fn from(mut body: Body) -> Self {
        let left = body.length();
        if body.as_bytes().is_some()
            && let Poll::Ready(Ok(all)) = body.poll_chunk(&mut Context::from_waker(Waker::noop()))
        {
            let (whole, feed) = (all.unwrap_or_default(), None);
            return Self { whole, left, feed };
        }
        let (asks, mut asked) = mpsc::unbounded::<oneshot::Sender<_>>();
        io::spawn_detached(async move {
            while let Some(mut answer) = poll_fn(|cx| Pin::new(&mut asked).poll_next(cx)).await {
                let frame = poll_fn(|cx| match answer.poll_canceled(cx) {
                    Poll::Ready(()) => Poll::Ready(None),
                    Poll::Pending => Pin::new(&mut body).poll_frame(cx),
                });
                let frame = frame.await;
                let _ = answer.send(frame);
            }
        });
        let (whole, feed) = (Bytes::new(), Some(Feed { asks, answer: None }));
        Self { whole, left, feed }
    }
}

impl HttpBody for SendBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let frame = match &mut this.feed {
            None if this.whole.is_empty() => None,
            None => Some(Frame::data(std::mem::take(&mut this.whole))),
            Some(Feed { asks, answer }) => {
                let pending = answer.get_or_insert_with(|| {
                    let (ask, answer) = oneshot::channel();
                    let _ = asks.unbounded_send(ask);
                    answer
                });
                let frame = ready!(Pin::new(pending).poll(cx));
                *answer = None;
                let frame = frame.map_err(|_| Error::internal("the body's worker has stopped"))?;
                frame.transpose()?
            }
        };
        let taken = frame
            .as_ref()
            .and_then(Frame::data_ref)
            .map_or(0, Bytes::len);
        this.left = this.left.map(|left| left.saturating_sub(taken as u64));
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.feed.is_none() && self.whole.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl fmt::Debug for SendBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendBody")
            .field("length", &self.left)
            .finish_non_exhaustive()
    }
}
