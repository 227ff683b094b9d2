//! The rules for a request's head and trailers as a whole (RFC 9113 §8.1 to §8.5, RFC 8441 §4).
//! RFC 9114 §4.1.2 to §4.4 has the same.

use super::class::Kind;
use super::{FIELD_OVERHEAD, Field, FieldSink, RequestLine};
use crate::syntax;

/// The kinds up to [`Kind::Host`] are held back until the head is complete.
const HELD_KINDS: usize = Kind::Host as usize + 1;

/// Text that is held back while a block is read. It is kept between blocks to avoid allocating.
#[derive(Debug, Default)]
pub(crate) struct Scratch {
    held: Vec<u8>,
    cookies: Vec<u8>,
}

/// Why a block is not passed on.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Refusal {
    Oversized,
    Malformed(&'static str),
}

/// What a valid head says of the rest of its stream.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Framing {
    pub(crate) content_length: Option<u64>,
    pub(crate) expects_continue: bool,
    pub(crate) has_authority: bool,
    pub(crate) is_connect: bool,
}

/// Checks the fields of one block and hands them to a sink.
pub(crate) struct Section<'a, S> {
    sink: &'a mut S,
    scratch: &'a mut Scratch,
    /// Where each held value lies in the scratch text. No valid one is empty.
    held: [(u32, u32); HELD_KINDS],
    room: usize,
    allows_pseudo: bool,
    is_trailers: bool,
    framing: Framing,
    refusal: Option<Refusal>,
}

impl<'a, S: FieldSink> Section<'a, S> {
    #[inline]
    pub(crate) fn new(
        sink: &'a mut S,
        scratch: &'a mut Scratch,
        limit: u32,
        is_trailers: bool,
    ) -> Self {
        sink.start();
        scratch.held.clear();
        scratch.cookies.clear();
        Self {
            sink,
            scratch,
            held: [(0, 0); HELD_KINDS],
            room: limit as usize,
            allows_pseudo: !is_trailers,
            is_trailers,
            framing: Framing::default(),
            refusal: None,
        }
    }

    /// After a refusal nothing more is copied, so a block that inflates costs no more than the limit.
    #[inline(always)]
    pub(crate) fn add(&mut self, field: Field<'_>) {
        if self.refusal.is_some() {
            return;
        }
        match self
            .room
            .checked_sub(field.name.len() + field.value.len() + FIELD_OVERHEAD)
        {
            Some(room) => {
                self.room = room;
                if let Err(reason) = self.accept(field) {
                    self.refusal = Some(Refusal::Malformed(reason));
                }
            }
            None => self.refusal = Some(Refusal::Oversized),
        }
    }

    #[inline(always)]
    pub(crate) fn finish(mut self) -> Result<Framing, Refusal> {
        if let Some(refusal) = self.refusal {
            return Err(refusal);
        }
        if !self.scratch.cookies.is_empty() {
            self.sink.field(b"cookie", &self.scratch.cookies);
        }
        if !self.is_trailers {
            self.finish_head().map_err(Refusal::Malformed)?;
        }
        Ok(self.framing)
    }

    #[inline(always)]
    fn accept(&mut self, Field { name, value, class }: Field<'_>) -> Result<(), &'static str> {
        if !class.has_valid_value {
            return Err(match class.kind {
                Kind::Method => ":method is not a token",
                Kind::Scheme => ":scheme is invalid",
                Kind::Authority | Kind::Host => "the authority is invalid",
                Kind::Path => ":path is invalid",
                Kind::Te => "te is not \"trailers\"",
                _ => "a field value is invalid",
            });
        }
        match class.kind {
            Kind::Regular | Kind::Te => self.sink.field(name, value),
            Kind::Method | Kind::Scheme | Kind::Authority | Kind::Path | Kind::Protocol => {
                if !self.allows_pseudo {
                    return Err("a pseudo-field follows a regular field or is in trailers");
                }
                return self.hold(class.kind, value);
            }
            // RFC 9110 §6.5.1: these cannot take effect after the head.
            Kind::Host | Kind::ContentLength | Kind::Expect if self.is_trailers => {}
            Kind::Host => self.hold(Kind::Host, value)?,
            // §8.2.3
            Kind::Cookie => {
                if !self.scratch.cookies.is_empty() && !value.is_empty() {
                    self.scratch.cookies.extend_from_slice(b"; ");
                }
                self.scratch.cookies.extend_from_slice(value);
            }
            Kind::ContentLength => {
                let length = syntax::decimal(value).ok_or("content-length is not a number")?;
                match self.framing.content_length.replace(length) {
                    None => self.sink.field(name, value),
                    Some(earlier) if earlier == length => {}
                    Some(_) => return Err("content-length has two values"),
                }
            }
            Kind::Expect => {
                self.framing.expects_continue |= value.eq_ignore_ascii_case(b"100-continue");
                self.sink.field(name, value);
            }
            Kind::ConnectionSpecific => return Err("a field is specific to HTTP/1 connections"),
            Kind::InvalidName => return Err("a field name is invalid or an unknown pseudo-field"),
        }
        self.allows_pseudo = false;
        Ok(())
    }

    #[inline(always)]
    fn hold(&mut self, kind: Kind, value: &[u8]) -> Result<(), &'static str> {
        let range = &mut self.held[kind as usize];
        if range.1 != 0 {
            return Err("a pseudo-field or host is repeated");
        }
        let start = self.scratch.held.len();
        self.scratch.held.extend_from_slice(value);
        *range = (start as u32, self.scratch.held.len() as u32);
        Ok(())
    }

    #[inline(always)]
    fn finish_head(&mut self) -> Result<(), &'static str> {
        let get = |kind: Kind| {
            let (start, end) = self.held[kind as usize];
            (end != 0).then(|| &self.scratch.held[start as usize..end as usize])
        };
        let method = get(Kind::Method).ok_or(":method is missing")?;
        let (scheme, path, protocol) = (get(Kind::Scheme), get(Kind::Path), get(Kind::Protocol));
        let (authority, host) = (get(Kind::Authority), get(Kind::Host));
        let target = match (method == b"CONNECT", protocol) {
            // §8.5
            (true, None) if scheme.is_some() || path.is_some() => {
                return Err("CONNECT has :scheme or :path");
            }
            (true, None) => authority
                .filter(|authority| has_port(authority))
                .ok_or("CONNECT has no :authority with a port")?,
            (false, Some(_)) => return Err(":protocol comes with a method other than CONNECT"),
            // §8.3.1
            _ => scheme.and(path).ok_or(":scheme or :path is missing")?,
        };
        if target == b"*" && method != b"OPTIONS" {
            return Err(":path is \"*\" with a method other than OPTIONS");
        }
        if let (Some(authority), Some(host)) = (authority, host)
            && !without_default_port(authority, scheme)
                .eq_ignore_ascii_case(without_default_port(host, scheme))
        {
            return Err("host differs from :authority");
        }
        if let Some(host) = authority.or(host) {
            self.sink.field(b"host", host);
        }
        // RFC 9110 §9.3.6: what follows CONNECT is a tunnel, not content.
        if method == b"CONNECT" {
            self.framing = Framing::default();
            self.framing.is_connect = true;
        }
        self.framing.has_authority = authority.or(host).is_some();
        self.sink.request_line(RequestLine {
            method,
            target,
            protocol,
        });
        Ok(())
    }
}

fn has_port(authority: &[u8]) -> bool {
    matches!(syntax::split_authority(authority), Some((_, Some(_))))
}

/// §8.3.1: authorities are compared after the normalisation of RFC 3986 §6.2.3.
fn without_default_port<'a>(authority: &'a [u8], scheme: Option<&[u8]>) -> &'a [u8] {
    let port: &[u8] = match scheme {
        Some(b"http") => b":80",
        Some(b"https") => b":443",
        _ => b":",
    };
    authority.strip_suffix(port).unwrap_or(authority)
}
