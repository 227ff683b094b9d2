//! Lets an upstream go when an HTTP/1 client closes its side of the connection.
//!
//! That is how a browser leaves, and also how a few tools say that their request is complete. So the
//! server goes on by default. A reset, and the end of an HTTP/2 stream, always end the exchange.

use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::StatusCode;

use crate::http::{Body, Error, Headers, Link, Request, Result, Source};

/// With the status that the access log has for a client that left.
#[cold]
pub(super) fn error() -> Error {
    let status = StatusCode::from_u16(499).unwrap_or(StatusCode::BAD_REQUEST);
    Error::new(status, "the client closed the connection")
}

/// `body`, made to fail once the client has closed.
pub(super) fn watch(body: Body, request: &Request) -> Body {
    match (&request.0.link, body.length()) {
        (Some(link), length) if body.as_bytes().is_none() => {
            Body::from_source(Watched(body, link.clone()), length)
        }
        _ => body,
    }
}

struct Watched(Body, Rc<Link>);

impl Source for Watched {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        match self.1.has_ended.get() {
            true => Poll::Ready(Err(error())),
            false => self.0.poll_chunk(cx),
        }
    }

    fn take_trailers(&mut self) -> Option<Headers> {
        self.0.trailers().cloned()
    }
}
