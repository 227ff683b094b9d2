//! Turns decoded fields into a [`Request`].

use http::{Method, StatusCode};
use reactor_protocol::message::{self, FieldSink, RequestLine};

use crate::http::{Error, Headers, Request};
use crate::stats::Limit;

/// The field block that the engine decoded last.
#[derive(Default)]
pub(in crate::connection) struct Incoming(Option<Request>);

impl Incoming {
    #[inline]
    pub(in crate::connection) fn take_request(&mut self) -> Request {
        self.0.take().unwrap_or_else(Request::blank)
    }

    pub(in crate::connection) fn take_trailers(&mut self) -> Option<Headers> {
        let trailers = std::mem::take(self.0.take()?.headers_mut());
        Some(trailers).filter(|trailers| !trailers.is_empty())
    }
}

impl FieldSink for Incoming {
    #[inline]
    fn start(&mut self) {
        self.0 = Some(Request::blank());
    }

    #[inline(always)]
    fn field(&mut self, name: &[u8], value: &[u8]) {
        if let Some(Request(parts)) = &mut self.0 {
            parts.headers.push(name, value);
            if name == b"host" {
                parts.authority.extend_from_slice(value);
            }
        }
    }

    #[inline(always)]
    fn request_line(&mut self, line: RequestLine<'_>) {
        let Some(Request(parts)) = &mut self.0 else {
            return;
        };
        // The engine has checked that the target is text, and the method a token.
        parts.set_target(str::from_utf8(line.target).unwrap_or_default());
        match line.protocol {
            None => parts.method = Method::from_bytes(line.method).unwrap_or_default(),
            Some(protocol) => {
                parts.wants_upgrade = true;
                parts.headers.push(b"upgrade", protocol);
            }
        }
    }
}

/// The answer to a request that is well-formed, and still not fit for any route.
#[inline]
pub(super) fn refusal(request: &Request, head: &message::Request) -> Option<Error> {
    if head.is_oversized {
        let cause = "the request's fields exceed http2.max_header_list_size";
        let status = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
        Some(Error::over(Limit::HeaderSize, status, cause.into()))
    } else if request.method() == Method::CONNECT {
        Some(Error::new(
            StatusCode::NOT_IMPLEMENTED,
            "CONNECT is not supported; this is not a forward proxy",
        ))
    } else {
        None
    }
}
