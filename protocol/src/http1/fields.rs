//! What requests, responses and trailers share: field lines and the fields that frame a message.

use std::mem::MaybeUninit;

use super::{Error, Framing};
use crate::syntax;

/// Fields that fit on the stack. A head with more is parsed again on the heap.
const STACK_FIELDS: usize = 128;

/// Up to this size, an incomplete head is parsed again whenever it grows.
const EAGER_BYTES: usize = 1024;

pub(super) const BARE_LF: Error = Error::Malformed("bare LF; lines must end in CRLF");

/// Which way a message goes, and so how strictly it is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// It may have come through a proxy that read it otherwise, so only the grammar will do.
    #[default]
    Request,
    /// It may have bare LFs, padded chunk sizes, and one Content-Length several times over.
    Response,
}

/// A range of positions in the input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The first position.
    pub start: u32,
    /// One past the last position.
    pub end: u32,
}

impl Span {
    /// The span from `start` up to `end`, both of which must fit in 32 bits.
    #[inline]
    pub fn new(start: usize, end: usize) -> Self {
        Self {
            start: start as u32,
            end: end as u32,
        }
    }

    /// Where `part`, a slice of `whole`, lies in it.
    #[inline]
    pub(super) fn locate(part: &[u8], whole: &[u8]) -> Self {
        let start = part.as_ptr().addr() - whole.as_ptr().addr();
        Self::new(start, start + part.len())
    }

    /// The positions, for indexing.
    #[inline]
    pub fn range(self) -> std::ops::Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// One field line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    /// The name, in the sender's case.
    pub name: Span,
    /// The value, without the white space around it.
    pub value: Span,
}

/// Keeps the cost of a head that trickles in linear in its size.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Progress {
    seen: u32,
    parsed: u32,
}

impl Progress {
    /// Whether `window` may be complete, or has doubled since it was last parsed.
    #[inline]
    pub(super) fn worth_parsing(&mut self, window: &[u8], limit: usize) -> bool {
        let fresh = &window[(self.seen as usize).saturating_sub(2).min(window.len())..];
        let worth = window.len() <= EAGER_BYTES
            || window.len() >= limit.min(2 * self.parsed as usize)
            || memchr::memchr_iter(b'\n', fresh)
                .any(|at| matches!(fresh[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]));
        self.seen = window.len() as u32;
        if worth {
            self.parsed = self.seen;
        }
        worth
    }
}

pub(super) type Slots<'s, 'a> = &'s mut [MaybeUninit<httparse::Header<'a>>];

/// Runs `parse` with room for as many fields as `window` holds.
#[inline]
pub(super) fn with_slots<'a, T>(
    window: &'a [u8],
    mut parse: impl FnMut(Slots<'_, 'a>) -> Result<T, Error>,
) -> Result<T, Error> {
    match parse(&mut [const { MaybeUninit::uninit() }; STACK_FIELDS]) {
        Err(error) if error == httparse::Error::TooManyHeaders.into() => {
            let lines = memchr::memchr_iter(b'\n', window).count();
            parse(&mut vec![MaybeUninit::uninit(); lines])
        }
        result => result,
    }
}

/// Records where `header` lies in `section`. In a request, the line before it must end in CRLF.
///
/// RFC 9112 §2.2 lets a recipient take a bare LF as a line ending. A proxy that does not would see
/// other fields than we do.
#[inline]
pub(super) fn locate(
    header: &httparse::Header<'_>,
    section: &[u8],
    kind: Kind,
) -> Result<Field, Error> {
    let name = Span::locate(header.name.as_bytes(), section);
    if kind == Kind::Request
        && name.start != 0
        && !section[..name.start as usize].ends_with(b"\r\n")
    {
        return Err(BARE_LF);
    }
    let after_colon = name.end as usize + 1;
    let value = match header.value {
        [] => Span::new(after_colon, after_colon),
        value => Span::locate(value, section),
    };
    Ok(Field { name, value })
}

/// What Content-Length, Transfer-Encoding and Connection say.
#[derive(Default)]
pub(super) struct Delimiters {
    kind: Kind,
    length: Option<u64>,
    coded: bool,
    ends_chunked: bool,
    other_coding: bool,
    close: bool,
    keep_alive: bool,
    pub(super) upgrade: bool,
}

impl Delimiters {
    #[inline]
    pub(super) fn new(kind: Kind) -> Self {
        Self {
            kind,
            ..Self::default()
        }
    }

    #[inline]
    pub(super) fn note(&mut self, name: &[u8], value: &[u8]) -> Result<(), Error> {
        match name.len() {
            10 if syntax::is_named(name, b"connection") => {
                for option in syntax::list(value) {
                    self.close |= option.eq_ignore_ascii_case(b"close");
                    self.keep_alive |= option.eq_ignore_ascii_case(b"keep-alive");
                    self.upgrade |= option.eq_ignore_ascii_case(b"upgrade");
                }
            }
            14 if syntax::is_named(name, b"content-length") => match self.kind {
                Kind::Request => self.note_length(value)?,
                // RFC 9110 §8.6: "42, 42" may be read as 42.
                Kind::Response => (value.split(|&byte| byte == b','))
                    .try_for_each(|member| self.note_length(member.trim_ascii()))?,
            },
            17 if syntax::is_named(name, b"transfer-encoding") => self.note_codings(value)?,
            _ => {}
        }
        Ok(())
    }

    #[inline]
    fn note_length(&mut self, value: &[u8]) -> Result<(), Error> {
        let length = syntax::decimal(value)
            .ok_or(Error::Malformed("Content-Length is not a valid number"))?;
        match self.length.replace(length) {
            Some(earlier) if earlier != length || self.kind == Kind::Request => {
                Err(Error::Malformed("more than one Content-Length"))
            }
            _ => Ok(()),
        }
    }

    fn note_codings(&mut self, value: &[u8]) -> Result<(), Error> {
        self.coded = true;
        // Empty members count here: other parsers differ on whether "chunked," ends in chunked.
        for coding in value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii) {
            if self.ends_chunked || coding.is_empty() {
                return Err(Self::NOT_CHUNKED);
            }
            self.ends_chunked = coding.eq_ignore_ascii_case(b"chunked");
            self.other_coding |= !self.ends_chunked;
        }
        Ok(())
    }

    const NOT_CHUNKED: Error = Error::Malformed("Transfer-Encoding must end in a single chunked");

    /// The framing that the fields declare, if any (RFC 9112 §6.1, §6.3).
    #[inline]
    pub(super) fn framing(&self, http11: bool) -> Result<Option<Framing>, Error> {
        if !self.coded {
            Ok(self.length.map(Framing::Length))
        } else if self.length.is_some() {
            Err(Error::Malformed(
                "both Transfer-Encoding and Content-Length",
            ))
        } else if !http11 {
            Err(Error::Malformed("Transfer-Encoding in an HTTP/1.0 message"))
        } else if !self.ends_chunked {
            Err(Self::NOT_CHUNKED)
        } else if self.other_coding {
            Err(Error::UnknownCoding)
        } else {
            Ok(Some(Framing::Chunked))
        }
    }

    /// Whether the connection persists after this message (RFC 9112 §9.3).
    #[inline]
    pub(super) fn persists(&self, http11: bool) -> bool {
        !self.close && (http11 || self.keep_alive)
    }
}
