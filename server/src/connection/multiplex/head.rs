//! Writes response heads.

use std::cell::Cell;

use http::{Method, StatusCode};
use reactor_protocol::message::StreamKey;

use super::Transport;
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
    pub(super) fn issue<T: Transport>(
        key: StreamKey,
        request: Request,
        call: impl FnOnce(Request) -> (Reply, Record),
    ) -> (Self, Reply) {
        let _gauge = T::gauge();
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

impl<T: Transport> Wire<T> {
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
        // RFC 9113 §8.6, RFC 9114 §4.5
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
        let whole = whole
            .filter(|it| may_end && (it.is_empty() || self.may_skip_queue(ticket.key, it.len())));
        self.write_head(&response, ticket, whole);
        match whole {
            Some(body) => {
                ticket.record.bytes_sent = body.len() as u64;
                None
            }
            None if has_body => Some(Download::new(response.take_body())),
            None => Some(Download::new(Body::empty())),
        }
    }

    /// A short body need not wait its turn, so long as it leaves window for those that do.
    #[inline]
    fn may_skip_queue(&self, key: StreamKey, len: usize) -> bool {
        let reserved = if self.queue.is_empty() { 0 } else { QUANTUM };
        len <= QUANTUM && self.transport.takes_short(key, len, reserved)
    }

    #[inline]
    fn write_head(&mut self, response: &Response, ticket: &Ticket, whole: Option<&[u8]>) {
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
        let (status, fields) = (response.status().as_u16(), own.chain(date).chain(length));
        self.transport.send_head(ticket.key, status, fields, whole);
        if has_connection.get() && response.headers().has_token("connection", "close") {
            self.transport.begin_drain();
        }
    }

    /// Writes the `103 Early Hints` that handlers have sent, and listens for more.
    pub(in crate::connection) fn write_hints(&mut self) {
        for (id, headers) in self.link.take_hints(&self.driver) {
            if let Some(key) = self.transport.find(id) {
                self.transport.send_head(key, 103, unframed(&headers), None);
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
