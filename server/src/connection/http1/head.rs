//! Writes response heads, and decides whether the connection outlives them.

use http::StatusCode;
use reactor_protocol::http1::{RequestHead, encode};
use reactor_protocol::syntax::is_named;

use super::download::Download;
use super::{Outcome, Wire};
use crate::connection::service;
use crate::connection::service::Record;
use crate::drain;
use crate::http::{Error, Headers, Response, date};
use crate::io::{Buffer, COPY_LIMIT, Duplex, Stream};

/// What the request decides about its response.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub(super) number: u32,
    pub(super) http11: bool,
    is_head: bool,
    may_upgrade: bool,
    client_closes: bool,
    /// Set when the rest of the input cannot be read as requests.
    pub(super) must_close: bool,
}

impl Terms {
    #[inline]
    pub(super) fn new(head: &RequestHead<'_>, number: u32) -> Self {
        Self {
            number,
            http11: head.http11,
            is_head: head.method == "HEAD",
            may_upgrade: head.upgrade,
            client_closes: !head.keep_alive,
            must_close: false,
        }
    }
}

impl Wire {
    /// Writes the head, and a short body with it. Returns what follows the response, or else the
    /// rest of it to send.
    #[inline]
    pub(super) fn respond(
        &mut self,
        mut response: Response,
        terms: Terms,
        record: &mut Record,
    ) -> Result<Option<Outcome>, Box<Download>> {
        if self.connection.link.has_hints() {
            self.write_hints(std::task::Waker::noop(), terms);
        }
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            match response
                .take_upgrade()
                .filter(|_| terms.may_upgrade && !terms.must_close)
            {
                Some(on_upgrade) => {
                    record.status = Some(response.status());
                    write_head(
                        self.out.writer(),
                        &response,
                        None,
                        b"Connection: Upgrade\r\n",
                    );
                    return Ok(Some(Outcome::Upgrade(on_upgrade)));
                }
                None => {
                    let cause = "this request cannot switch protocols";
                    response = service::bad_request(cause);
                }
            }
        }
        record.status = Some(response.status());

        let length = response.content_length(terms.is_head);
        let has_body = response.may_have_content() && !terms.is_head;
        let is_unsized = has_body && length.is_none();
        let closes = terms.client_closes
            || terms.must_close
            || drain::is_draining()
            || (is_unsized && !terms.http11)
            || response.headers().has_token("connection", "close");
        let is_chunked = is_unsized && terms.http11;
        let last_lines: &[u8] = match (is_chunked, closes) {
            (true, true) => b"Transfer-Encoding: chunked\r\nConnection: close\r\n",
            (true, false) => b"Transfer-Encoding: chunked\r\n",
            (false, true) => b"Connection: close\r\n",
            (false, false) if terms.http11 => b"",
            (false, false) => b"Connection: keep-alive\r\n",
        };
        let out = self.out.writer();
        write_head(out, &response, length, last_lines);

        let client_is_done =
            terms.client_closes && !terms.must_close && self.connection.input.is_empty();
        let outcome = closes.then_some(match client_is_done {
            true => Outcome::Close,
            false => Outcome::Linger,
        });
        match response.body().as_bytes() {
            _ if !has_body => Ok(outcome),
            Some(body) if body.len() <= COPY_LIMIT => {
                self.out.extend(body);
                record.bytes_sent = body.len() as u64;
                Ok(outcome)
            }
            _ => Err(Download::new(response, is_chunked, outcome)),
        }
    }

    /// Writes the `103 Early Hints` that the current request has sent, and listens for more.
    pub(super) fn write_hints(&mut self, driver: &std::task::Waker, terms: Terms) {
        for (number, headers) in self.connection.link.take_hints(driver) {
            if number == terms.number && terms.http11 {
                let out = self.out.writer();
                encode::status_line(out, 103, "Early Hints");
                write_fields(out, &headers);
                out.extend_from_slice(encode::CRLF);
            }
        }
    }
}

/// Answers input that could not be read as a request, and returns the length of the body sent.
pub(in crate::connection) fn send_refusal(stream: &mut Stream, error: Error, is_head: bool) -> u64 {
    let (response, mut out) = (service::current().routes.answer(error), Buffer::default());
    // A hook's streamed body has no place here.
    let body = response.body().as_bytes().unwrap_or_default();
    let length = Some(body.len() as u64);
    write_head(out.writer(), &response, length, b"Connection: close\r\n");
    let body = Some(body).filter(|_| !is_head);
    out.extend(body.unwrap_or_default());
    stream.send(&mut out);
    body.map_or(0, |body| body.len() as u64)
}

#[inline]
fn write_head(out: &mut Vec<u8>, response: &Response, length: Option<u64>, last_lines: &[u8]) {
    match response.status() {
        StatusCode::OK => out.extend_from_slice(b"HTTP/1.1 200 OK\r\n"),
        status => {
            let reason = status.canonical_reason().unwrap_or_default();
            encode::status_line(out, status.as_u16(), reason);
        }
    }
    let seen = write_fields(out, response.headers());
    if !seen.date {
        encode::field(out, b"Date", &date::now());
    }
    if let Some(length) = length {
        encode::content_length(out, length);
    }
    if seen.upgrade && response.status() != StatusCode::SWITCHING_PROTOCOLS {
        write_naming_upgrade(out, last_lines);
    } else if !last_lines.is_empty() {
        out.extend_from_slice(last_lines);
    }
    out.extend_from_slice(encode::CRLF);
}

/// Whoever sends Upgrade must name it in Connection (RFC 9110 §7.8), which is the last of
/// `last_lines` if it is among them.
#[cold]
fn write_naming_upgrade(out: &mut Vec<u8>, last_lines: &[u8]) {
    if memchr::memmem::find(last_lines, b"Connection:").is_some() {
        out.extend_from_slice(last_lines.trim_ascii_end());
        out.extend_from_slice(b", Upgrade\r\n");
    } else {
        out.extend_from_slice(last_lines);
        encode::field(out, b"Connection", b"Upgrade");
    }
}

/// The application's fields that bear on those which the server adds.
#[derive(Default)]
pub(super) struct Seen {
    date: bool,
    upgrade: bool,
}

/// Writes all but the fields that frame a message.
#[inline]
pub(super) fn write_fields(out: &mut Vec<u8>, headers: &Headers) -> Seen {
    let mut seen = Seen::default();
    for (name, line) in headers.lines() {
        let frames = is_named(name, b"connection")
            || is_named(name, b"content-length")
            || is_named(name, b"transfer-encoding");
        if !frames {
            seen.date |= is_named(name, b"date");
            seen.upgrade |= is_named(name, b"upgrade");
            out.extend_from_slice(line);
            out.extend_from_slice(encode::CRLF);
        }
    }
    seen
}
