//! Reads a response's body, and gives the connection back at its end.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use reactor_protocol::http1::{BodyDecoder, BodyEvent, Framing, Kind};

use super::exchange::{Answer, MAX_HEAD, Patience};
use super::upload::{State, Upload};
use super::{Connection, Error, ErrorKind, trailers};
use crate::http::{Body, Headers, Source};
use crate::io::{self, Buffer, Duplex, Spliced, Tick};

pub(crate) struct Download {
    /// Present until the body has ended or failed.
    connection: Option<Connection>,
    upload: Upload,
    decoder: BodyDecoder,
    framing: Framing,
    keep_alive: bool,
    /// A server that has accepted the request gets the rest of it, even after its response.
    wants_upload: bool,
    timeout: Duration,
    patience: Patience,
    /// Content that has not been taken. It comes before any failure.
    data: Buffer,
    taken: u64,
    failure: Option<Error>,
    pub(super) trailers: Option<Headers>,
}

impl Download {
    #[inline]
    pub(crate) fn new(answer: Answer, upload: Upload, timeout: Duration) -> Self {
        let mut download = Self {
            connection: Some(answer.connection),
            upload,
            decoder: BodyDecoder::new(Kind::Response, answer.framing, MAX_HEAD),
            framing: answer.framing,
            keep_alive: answer.keep_alive,
            wants_upload: answer.status.is_success(),
            timeout,
            patience: Patience::new(timeout),
            data: Buffer::default(),
            taken: 0,
            failure: None,
            trailers: None,
        };
        download.decode();
        download
    }

    /// The bytes not taken yet, if that is known.
    pub(super) fn length(&self) -> Option<u64> {
        match self.framing {
            Framing::Length(length) => Some(length - self.taken),
            _ => None,
        }
    }

    pub(super) fn progress(&self) -> (u64, Option<u64>) {
        (self.taken, self.length().map(|left| self.taken + left))
    }

    /// `explain` makes the error that the body fails with.
    #[inline]
    pub(crate) fn into_body<E>(self, explain: impl FnOnce() -> E) -> Body
    where
        E: Fn(Error) -> crate::http::Error + 'static,
    {
        if self.connection.is_none() && self.failure.is_none() && self.trailers.is_none() {
            return Body::from_buffer(self.data);
        }
        let length = self.length();
        Body::from_source(Explained(self, explain()), length)
    }

    /// The next piece, which is never empty. After an error it stays failed.
    pub(super) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, Error>> {
        while self.data.is_empty() {
            let Some(connection) = &mut self.connection else {
                return Poll::Ready(self.failure.clone().map_or(Ok(None), Err));
            };
            let what = "waiting for more of the response";
            match ready!((self.patience).poll_input(cx, connection, &mut self.upload, what)) {
                Ok(1..) => self.decode(),
                Ok(0) if self.framing != Framing::UntilClose => self.cut_short(""),
                // RFC 9112 §9.8: anyone on the path can end a TCP connection.
                Ok(0) if !connection.wire.stream.ended_cleanly() => {
                    self.cut_short(", without a TLS close_notify");
                }
                Ok(0) => self.connection = None,
                Err(error) => self.fail(error),
            }
        }
        self.patience.renew();
        self.taken += self.data.len() as u64;
        Poll::Ready(Ok(Some(std::mem::take(&mut self.data).into_bytes())))
    }

    fn try_splice(&mut self) -> Option<Spliced> {
        let wire = &self.connection.as_ref()?.wire;
        // While the request is still going out, the two must move together.
        let is_clear =
            self.data.is_empty() && wire.input.is_empty() && self.upload.state() == State::Done;
        let spliced = wire
            .stream
            .try_splice(self.decoder.remaining().filter(|_| is_clear)?)?;
        self.decoder.skip(spliced.len() as u64);
        self.taken += spliced.len() as u64;
        self.patience.renew();
        self.decode();
        Some(spliced)
    }

    /// Closes the connection, and keeps the error for every later read.
    pub(super) fn fail(&mut self, error: Error) {
        (self.connection, self.failure) = (None, Some(error));
    }

    fn cut_short(&mut self, detail: &str) {
        let message = format_args!("the server closed the connection in mid-body{detail}");
        self.fail(Error::new(ErrorKind::Closed, message));
    }

    /// Moves all the content that has arrived into `data`.
    #[inline]
    fn decode(&mut self) {
        while let Some(connection) = &mut self.connection {
            let input = &mut connection.wire.input;
            match self.decoder.decode(input) {
                // Nothing but content: it changes hands without a copy.
                Ok((_, BodyEvent::Data(data))) if data.len() == input.len() => {
                    self.data.append(input);
                }
                Ok((used, BodyEvent::Data(data))) => {
                    self.data.extend(data);
                    input.consume(used);
                }
                Ok((used, BodyEvent::Incomplete)) => return input.consume(used),
                Ok((used, BodyEvent::End(section, fields))) => {
                    if !fields.is_empty() {
                        self.trailers = Some(Headers::from_section(section, fields));
                    }
                    input.consume(used);
                    self.finish();
                }
                Err(error) => self.fail(Error::protocol(error)),
            }
        }
    }

    #[inline]
    fn finish(&mut self) {
        let Some(connection) = self.connection.take() else {
            return;
        };
        let cx = &mut Context::from_waker(Waker::noop());
        let flushed = connection.wire.stream.socket().poll_flush(cx);
        match (self.upload.state(), flushed) {
            (State::Done, Poll::Ready(Ok(()))) if self.keep_alive => connection.release(),
            (State::Done, Poll::Ready(_)) | (State::Refused, _) => {}
            // RFC 9112 §9.5: only a refusal tells the client to stop sending.
            _ if self.wants_upload => {
                let upload = std::mem::take(&mut self.upload);
                io::spawn_detached(finish_upload(connection, upload, self.timeout));
            }
            _ => self.upload = Upload::default(),
        }
    }
}

/// Sends the rest of a request whose response is over, for as long as the server takes it.
async fn finish_upload(mut connection: Connection, mut upload: Upload, timeout: Duration) {
    let (wire, mut deadline) = (&mut *connection.wire, Tick::now().after(timeout));
    poll_fn(|cx| {
        match upload.advance(cx, &mut wire.stream) {
            Ok(true) => deadline = Tick::now().after(timeout),
            Ok(false) => {}
            Err(_) => return Poll::Ready(()),
        }
        match upload.state() {
            State::Done | State::Refused if wire.stream.poll_shutdown(cx).is_ready() => {
                Poll::Ready(())
            }
            _ => wire.timer.poll_until(cx, deadline),
        }
    })
    .await;
}

struct Explained<E>(Download, E);

impl<E: Fn(Error) -> crate::http::Error> Source for Explained<E> {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<crate::http::Result<Option<Bytes>>> {
        let Self(download, explain) = self;
        let chunk = ready!(download.poll_chunk(cx));
        let own_failure = download.upload.take_failure();
        Poll::Ready(chunk.map_err(|error| own_failure.unwrap_or_else(|| explain(error))))
    }

    fn try_splice(&mut self) -> Option<Spliced> {
        self.0.try_splice()
    }

    fn take_trailers(&mut self) -> Option<Headers> {
        let mut fields = self.0.trailers.take()?;
        fields.retain(|name, _| trailers::may_pass(name));
        Some(fields)
    }
}
