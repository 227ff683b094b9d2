//! The HTTP/1 driver.
//!
//! A request whose handler is ready at once is parsed, answered and forgotten inside one poll, and
//! all such answers leave in one send. Anything slower becomes an [`Exchange`].

mod download;
mod exchange;
mod head;
mod upload;

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::{Method, Version};
use reactor_protocol::http1::{Framing, RequestHead, RequestParser};

use self::exchange::{Exchange, Parked};
use self::head::Terms;
pub(super) use self::head::send_refusal;
use self::upload::Upload;
use super::Connection;
use super::service::{self, Service};
use crate::drain;
use crate::http::{Body, Error, OnUpgrade, Request};
use crate::io::{Buffer, Duplex, HIGH_WATER, Tick, Timer};

/// Requests served in one go before the other connections have their turn.
const REQUESTS_PER_POLL: usize = 64;

/// How a client with prior knowledge of HTTP/2 begins (RFC 9113 §3.4).
const HTTP2_PREFACE_LINE: &[u8] = b"PRI * HTTP/2.0\r\n";

/// What becomes of the connection when HTTP/1 is done with it.
pub(super) enum Outcome {
    /// Flush and close.
    Close,
    /// The same, but the client may still be sending.
    Linger,
    /// Nothing more can be sent.
    Broken,
    Http2,
    Upgrade(OnUpgrade),
}

pub(super) struct Http1 {
    wire: Wire,
    parser: RequestParser,
    exchange: Option<Parked>,
    waiting: Waiting,
    /// Requests so far, modulo 2³².
    served: u32,
}

/// The connection, with the output of the current poll.
struct Wire {
    connection: Connection,
    out: Buffer,
    timer: Timer,
    at_end: bool,
}

/// What the driver has been waiting for between requests, and since when.
#[derive(Clone, Copy)]
enum Waiting {
    Nothing,
    FirstByte(Tick),
    RestOfHead(Tick),
}

/// `None` goes on with the connection.
type Step = Poll<Option<Outcome>>;

impl Http1 {
    pub(super) fn new(connection: Connection) -> Self {
        Self {
            wire: Wire {
                connection,
                out: Buffer::default(),
                timer: Timer::default(),
                at_end: false,
            },
            parser: RequestParser::default(),
            exchange: None,
            waiting: Waiting::Nothing,
            served: 0,
        }
    }

    pub(super) fn into_connection(self) -> Connection {
        self.wire.connection
    }

    fn drive(&mut self, cx: &mut Context<'_>, service: &Service) -> Poll<Outcome> {
        for _ in 0..REQUESTS_PER_POLL {
            let outcome = match &mut self.exchange {
                Some(parked) => {
                    let outcome = ready!(parked.poll(cx, &mut self.wire, service));
                    self.exchange = None;
                    outcome
                }
                None => ready!(self.poll_request(cx, service)),
            };
            if let Some(outcome) = outcome {
                return Poll::Ready(outcome);
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Reads the next request and starts on it.
    #[inline]
    fn poll_request(&mut self, cx: &mut Context<'_>, service: &Service) -> Step {
        loop {
            if !self.wire.connection.input.is_empty() {
                // A client that does not read its responses is not read either.
                if ready!(self.wire.poll_room(cx)).is_err() {
                    return Poll::Ready(Some(Outcome::Broken));
                }
                if let step @ Poll::Ready(_) = self.start_request(cx, service) {
                    return step;
                }
            }
            match self.wire.poll_input(cx) {
                Poll::Ready(Ok(true)) => {}
                Poll::Ready(Ok(false)) if self.has_partial_head() => {
                    let cause = "the connection was closed before the request's head was complete";
                    return self.refuse(service, Error::bad_request(cause));
                }
                Poll::Ready(Ok(false)) => return Poll::Ready(Some(Outcome::Close)),
                Poll::Ready(Err(_)) => return Poll::Ready(Some(Outcome::Broken)),
                Poll::Pending => return self.poll_timeouts(cx, service),
            }
        }
    }

    /// Pending if the input does not hold a whole head.
    #[inline]
    fn start_request(&mut self, cx: &mut Context<'_>, service: &Service) -> Step {
        let Connection { input, link, .. } = &mut self.wire.connection;
        let mut request = Request::blank();
        let parts = &mut *request.0;
        let limit = service.max_header_size();
        let head = match self.parser.parse(input, limit, parts.headers.fields_mut()) {
            Ok(Some(head)) => head,
            Ok(None) => return Poll::Pending,
            Err(error) => return self.refuse(service, Error::from_http1(error)),
        };
        self.served = self.served.wrapping_add(1);
        (parts.link, parts.number) = (Some(link.clone()), self.served);
        fill(&mut request, &head, input);
        let terms = Terms::new(&head, self.served);
        let RequestHead {
            framing,
            expects_continue,
            len,
            ..
        } = head;
        input.consume(len);

        let mut upload = None;
        match framing {
            Framing::Length(0) => {}
            Framing::Length(length) if length <= input.len() as u64 => {
                request.0.body = Body::from_buffer(Buffer::copy_of(&input[..length as usize]));
                input.consume(length as usize);
                super::count_received(length as usize);
            }
            _ => {
                let began = match self.waiting {
                    Waiting::RestOfHead(since) => since,
                    _ => Tick::now(),
                };
                let (started, body) = Upload::new(framing, expects_continue, began, service);
                (upload, request.0.body) = (Some(started), body);
            }
        }
        self.waiting = Waiting::Nothing;

        let (mut reply, mut record) = service.call(request);
        let exchange = if upload.is_none()
            && let Poll::Ready(response) = Pin::new(&mut reply).poll(cx)
        {
            match self.wire.respond(response, terms, &mut record) {
                Ok(outcome) => return Poll::Ready(outcome),
                Err(download) => Exchange::sending(download, terms, record),
            }
        } else {
            Exchange::handling(reply, upload, terms, record)
        };
        self.exchange = Some(exchange.park());
        Poll::Ready(None)
    }

    fn is_http2(&self, service: &Service) -> bool {
        let Connection { input, link, .. } = &self.wire.connection;
        let is_allowed = self.served == 0 && service.config.http2.enabled && !link.is_tls;
        is_allowed && input.starts_with(HTTP2_PREFACE_LINE)
    }

    /// Some clients send a spare CRLF after a body, which does not begin a request.
    #[inline]
    fn has_partial_head(&self) -> bool {
        !b"\r\n".starts_with(&self.wire.connection.input)
    }

    #[inline]
    fn poll_timeouts(&mut self, cx: &mut Context<'_>, service: &Service) -> Step {
        let config = &service.config;
        if self.has_partial_head() {
            let since = match self.waiting {
                Waiting::RestOfHead(since) => since,
                _ => Tick::now(),
            };
            self.waiting = Waiting::RestOfHead(since);
            let seconds = config.request_timeout_sec;
            ready!(self.wire.timer.poll_until(cx, since.plus_timeout(seconds)));
            return self.refuse(service, Error::head_timeout(seconds));
        }
        let since = match self.waiting {
            Waiting::FirstByte(since) => since,
            _ => Tick::now(),
        };
        self.waiting = Waiting::FirstByte(since);
        let deadline = since.plus_timeout(config.idle_timeout_sec);
        let deadline = deadline.min(drain::idle_deadline(since, self.served != 0));
        ready!(self.wire.timer.poll_until(cx, deadline));
        Poll::Ready(Some(Outcome::Close))
    }

    /// Answers a request that could not be read.
    #[cold]
    fn refuse(&mut self, service: &Service, error: Error) -> Step {
        // To the parser, the HTTP/2 preface is a request with the wrong version.
        if self.is_http2(service) {
            return Poll::Ready(Some(Outcome::Http2));
        }
        let Connection {
            stream,
            input,
            link,
        } = &mut self.wire.connection;
        tracing::debug!("refused a request: {error}");
        let mut record = service.record_unreadable(link, Version::HTTP_11);
        record.status = Some(error.status());
        stream.send(&mut self.wire.out);
        record.bytes_sent = send_refusal(stream, error, input.starts_with(b"HEAD "));
        Poll::Ready(Some(Outcome::Linger))
    }
}

impl Future for Http1 {
    type Output = Outcome;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        let this = self.get_mut();
        let poll = this.drive(cx, &service::current());
        this.wire.flush();
        this.wire.connection.input.release_if_empty();
        poll
    }
}

#[inline]
fn fill(request: &mut Request, head: &RequestHead<'_>, input: &[u8]) {
    let parts = &mut *request.0;
    // The parser has checked that the method is a token.
    parts.method = Method::from_bytes(head.method.as_bytes()).unwrap_or_default();
    if !head.http11 {
        parts.version = Version::HTTP_10;
    }
    parts.set_target(head.target);
    parts
        .authority
        .extend_from_slice(&input[head.authority.range()]);
    parts.headers.adopt_section(&input[..head.len]);
    parts.wants_upgrade = head.upgrade;
}

impl Wire {
    #[inline]
    fn flush(&mut self) {
        self.connection.stream.send(&mut self.out);
    }

    /// Ready while more may be written to `out`.
    #[inline]
    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        if self.out.len() >= HIGH_WATER {
            self.flush();
        }
        self.connection.stream.poll_writable(cx)
    }

    /// Reads more input; false once the client has finished sending.
    #[inline]
    fn poll_input(&mut self, cx: &mut Context<'_>) -> Poll<std::io::Result<bool>> {
        let Connection {
            stream,
            input,
            link,
        } = &mut self.connection;
        if !self.at_end && ready!(stream.poll_recv(cx, input))? == 0 {
            self.at_end = true;
            link.has_ended.set(true);
        }
        Poll::Ready(Ok(!self.at_end))
    }
}
