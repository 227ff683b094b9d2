//! Tells how much of a body has been taken.

use std::task::{Context, Poll, ready};

use bytes::Bytes;

use super::{Body, Source};
use crate::http::{Headers, Result};
use crate::io::HIGH_WATER;

impl Body {
    /// Calls `report` with the bytes so far and the total, if that is known, each time that the
    /// reader takes a piece of up to 64 KiB.
    ///
    /// ```no_run
    /// # async fn example(request: reactor_server::Request, next: reactor_server::Next) {
    /// let mut response = next.run(request).await;
    /// let body = response.take_body().on_progress(|sent, total| println!("{sent} of {total:?}"));
    /// let response = response.with_body(body);
    /// # }
    /// ```
    ///
    /// In a response the reader is the connection, which runs ahead of the client by the kernel's
    /// buffers. A file is then read in pieces, not sent straight from the page cache.
    #[must_use]
    pub fn on_progress(self, report: impl FnMut(u64, Option<u64>) + 'static) -> Self {
        let total = self.length();
        let watched = Watched {
            body: self,
            rest: Bytes::new(),
            done: 0,
            total,
            report,
        };
        Self::from_source(watched, total)
    }
}

struct Watched<F> {
    body: Body,
    rest: Bytes,
    done: u64,
    total: Option<u64>,
    report: F,
}

impl<F: FnMut(u64, Option<u64>)> Source for Watched<F> {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        if self.rest.is_empty() {
            match ready!(self.body.poll_chunk(cx))? {
                Some(chunk) => self.rest = chunk,
                None => return Poll::Ready(Ok(None)),
            }
        }
        let piece = self.rest.split_to(self.rest.len().min(HIGH_WATER));
        self.done += piece.len() as u64;
        (self.report)(self.done, self.total);
        Poll::Ready(Ok(Some(piece)))
    }

    fn take_trailers(&mut self) -> Option<Headers> {
        self.body.trailers().cloned()
    }
}
