//! The writing end of [`Body::channel`](super::Body::channel).

use std::fmt;
use std::future::poll_fn;
use std::task::Poll;

use crate::http::{Error, Headers, PipeWriter, Result};
use crate::io::HIGH_WATER;

/// Writes the body that [`Body::channel`](super::Body::channel) made.
///
/// Call [`finish`](Self::finish) at the end. Dropping the sender without it fails the body, so that
/// a task which stops on an error never leaves a response that looks complete.
pub struct BodySender(PipeWriter);

impl BodySender {
    pub(super) fn new(writer: PipeWriter) -> Self {
        Self(writer)
    }

    /// Adds `data`, waiting while the reader is more than 64 KiB behind. Fails once the reader has
    /// gone. If the future is dropped, a first part of `data` may have been added.
    pub async fn send(&mut self, data: impl AsRef<[u8]>) -> Result<()> {
        for piece in data.as_ref().chunks(HIGH_WATER) {
            self.until(|writer| !writer.is_full()).await;
            self.0.push(piece);
        }
        match self.0.is_abandoned() {
            true => Err(Error::bad_request("the body's reader has gone")),
            false => Ok(()),
        }
    }

    /// Completes when the reader has gone, as it has once the client disconnects.
    pub async fn closed(&mut self) {
        self.until(PipeWriter::is_abandoned).await;
    }

    /// Ends the body.
    pub fn finish(self) {
        self.0.finish(None);
    }

    /// Ends the body with trailer fields. HTTP/1 carries them only if the body has no length.
    pub fn finish_with_trailers(self, trailers: Headers) {
        self.0.finish(Some(trailers));
    }

    async fn until(&self, condition: fn(&PipeWriter) -> bool) {
        poll_fn(|cx| {
            if condition(&self.0) {
                return Poll::Ready(());
            }
            self.0.register(cx);
            Poll::Pending
        })
        .await;
    }
}

impl Drop for BodySender {
    fn drop(&mut self) {
        let cause = "a BodySender was dropped before finish";
        self.0.fail(Error::internal(cause));
    }
}

impl fmt::Debug for BodySender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BodySender").finish_non_exhaustive()
    }
}
