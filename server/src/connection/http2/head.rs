//! Writes response heads.

use std::cell::Cell;

use http::{Method, StatusCode};
use reactor_protocol::http2::StreamKey;

use super::download::{Download, QUANTUM};
use super::wire::Wire;
use crate::connection::service;
use crate::connection::service::Record;
use crate::http::{Body, Headers, Request, Response, date};
use crate::router::Reply;
use crate::stats::Gauge;

/// What every request needs until its response has ended.
pub(super) struct Ticket {
    pub(super) key: StreamKey,
    pub(super) record: Record,
    is_head: bool,
    _gauge: Gauge,
}

impl Ticket {
    /// Starts on a request with `call`.
    #[inline]
    pub(super) fn issue(
        key: StreamKey,
        request: Request,
        call: impl FnOnce(Request) -> (Reply, Record),
    ) -> (Self, Reply) {
        let _gauge = Gauge::raise(|counters| &counters.h2_streams_active);
        let is_head = request.method() == Method::HEAD;
        let (reply, record) = call(request);
        (
            Self {
                key,
                record,
                is_head,
                _gauge,
            },
            reply,
        )
    }
}

impl Wire {
    /// Writes the head, and a short body with it. Returns the rest of the response, if there is
    /// any, or if it `may_end` only later.
    #[inline]
    pub(super) fn respond(
        &mut self,
        mut response: Response,
        ticket: &mut Ticket,
        may_end: bool,
    ) -> Option<Download> {
        if self.link.has_hints() {
            self.write_hints();
        }
        // RFC 9113 §8.6
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            response = service::bad_request("this request cannot switch protocols");
        }
        ticket.record.status = Some(response.status());
        let has_body = response.may_have_content() && !ticket.is_head;
        let whole = if has_body {
            response.body().as_bytes()
        } else {
            Some(&[][..])
        };
        let ends_here = may_end && whole.is_some_and(<[u8]>::is_empty);
        self.write_head(&response, ticket, ends_here);
        match whole {
            _ if ends_here => None,
            Some(body) if may_end && self.may_skip_queue(ticket.key, body.len()) => {
                let (engine, out) = self.parts();
                ticket.record.bytes_sent = engine.send_data(ticket.key, body, true, out) as u64;
                None
            }
            _ if has_body => Some(Download::new(response.take_body())),
            _ => Some(Download::new(Body::empty())),
        }
    }

    /// A short body need not wait its turn, so long as it leaves window for those that do.
    #[inline]
    fn may_skip_queue(&self, key: StreamKey, len: usize) -> bool {
        let reserved = if self.queue.is_empty() { 0 } else { QUANTUM };
        len <= QUANTUM
            && len <= self.engine.stream_window(key)
            && len + reserved <= self.engine.connection_window()
            && self.may_read()
    }

    #[inline]
    fn write_head(&mut self, response: &Response, ticket: &Ticket, is_last: bool) {
        let (has_date, has_connection) = (Cell::new(false), Cell::new(false));
        let own = response.headers().raw().filter(|(name, _)| {
            match name.len() {
                4 if name.eq_ignore_ascii_case(b"date") => has_date.set(true),
                10 if name.eq_ignore_ascii_case(b"connection") => has_connection.set(true),
                _ => return !is_content_length(name),
            }
            true
        });
        let (now, mut digits) = (date::now(), itoa::Buffer::new());
        let date = Some((&b"date"[..], &now[..]))
            .into_iter()
            .filter(|_| !has_date.get());
        let length = response
            .content_length(ticket.is_head)
            .map(|length| (&b"content-length"[..], digits.format(length).as_bytes()));
        let (engine, out) = self.parts();
        engine.send_head(
            ticket.key,
            response.status().as_u16(),
            own.chain(date).chain(length),
            is_last,
            out,
        );
        if has_connection.get() && response.headers().has_token("connection", "close") {
            self.begin_drain();
        }
    }

    /// Writes the `103 Early Hints` that handlers have sent, and listens for more.
    pub(super) fn write_hints(&mut self) {
        for (id, headers) in self.link.take_hints(&self.driver) {
            if let Some(key) = self.engine.stream(id) {
                let (engine, out) = self.parts();
                engine.send_head(key, 103, unframed(&headers), false, out);
            }
        }
    }
}

/// The fields of an interim head or of trailers, which say nothing of the body's length.
pub(super) fn unframed(headers: &Headers) -> impl Iterator<Item = (&[u8], &[u8])> {
    headers.raw().filter(|(name, _)| !is_content_length(name))
}

#[inline]
fn is_content_length(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"content-length")
}
