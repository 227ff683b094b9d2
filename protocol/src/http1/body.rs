//! Message bodies (RFC 9112 §6 and §7).

use super::fields::{self, Progress};
use super::{Error, Field, HEAD_CEILING, Kind};
use crate::syntax;

/// The longest chunk-size line, extensions included. Signed uploads need about a hundred bytes.
const MAX_SIZE_LINE: usize = 1024;

/// How far chunk extensions may outweigh the data. They do not count towards the body limit, so
/// without this a body could be endless.
const EXTENSION_ALLOWANCE: u64 = 16 * 1024;

/// Padding beyond this, in one line, counts as an extension does.
const MAX_FREE_PADDING: usize = 32;

/// How the end of a body is marked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// After this many bytes.
    Length(u64),
    /// By the last chunk.
    Chunked,
    /// By the end of the connection. Only responses do this.
    UntilClose,
}

/// One step through a body.
#[derive(Debug, PartialEq, Eq)]
pub enum BodyEvent<'a> {
    /// More input is needed.
    Incomplete,
    /// Some content.
    Data(&'a [u8]),
    /// The body is over. The fields are its trailers, as positions in the slice.
    End(&'a [u8], Vec<Field>),
}

/// Takes the framing off a body.
#[derive(Debug)]
pub struct BodyDecoder {
    kind: Kind,
    state: State,
    allowance: u64,
    trailer_limit: usize,
}

#[derive(Debug)]
enum State {
    Sized { left: u64 },
    UntilClose,
    SizeLine,
    Chunk { left: u64 },
    Trailers(Progress),
}

impl BodyDecoder {
    /// Starts on a body whose trailers may take `trailer_limit` bytes.
    pub fn new(kind: Kind, framing: Framing, trailer_limit: usize) -> Self {
        Self {
            kind,
            state: match framing {
                Framing::Length(left) => State::Sized { left },
                Framing::Chunked => State::SizeLine,
                Framing::UntilClose => State::UntilClose,
            },
            allowance: EXTENSION_ALLOWANCE,
            trailer_limit: trailer_limit.min(HEAD_CEILING),
        }
    }

    /// The bytes still to come, if the body is sized.
    pub fn remaining(&self) -> Option<u64> {
        match self.state {
            State::Sized { left } => Some(left),
            _ => None,
        }
    }

    /// Returns the next event and how much of `input` it used up, which may be more than nothing
    /// even when the event is [`BodyEvent::Incomplete`].
    pub fn decode<'a>(&mut self, input: &'a [u8]) -> Result<(usize, BodyEvent<'a>), Error> {
        let mut used = 0;
        loop {
            let rest = &input[used..];
            match &mut self.state {
                State::Sized { left: 0 } => return Ok((used, BodyEvent::End(&[], Vec::new()))),
                _ if rest.is_empty() => break,
                State::UntilClose => return Ok((input.len(), BodyEvent::Data(rest))),
                State::Chunk { left: 0 } => match rest {
                    [b'\r'] => break,
                    [b'\r', b'\n', ..] => {
                        used += 2;
                        self.state = State::SizeLine;
                    }
                    [b'\n', ..] if self.kind == Kind::Response => {
                        used += 1;
                        self.state = State::SizeLine;
                    }
                    _ => return Err(Error::Malformed("chunk data does not end in CRLF")),
                },
                State::Sized { left } | State::Chunk { left } => {
                    let len = (*left).min(rest.len() as u64);
                    *left -= len;
                    self.allowance = self.allowance.saturating_add(len);
                    return Ok((used + len as usize, BodyEvent::Data(&rest[..len as usize])));
                }
                State::SizeLine => match self.size_line(rest)? {
                    Some(len) => used += len,
                    None => break,
                },
                State::Trailers(progress) => {
                    let Some((len, fields)) =
                        trailers(rest, self.kind, self.trailer_limit, progress)?
                    else {
                        break;
                    };
                    self.state = State::Sized { left: 0 };
                    return Ok((used + len, BodyEvent::End(&rest[..len], fields)));
                }
            }
        }
        Ok((used, BodyEvent::Incomplete))
    }

    /// Counts `len` bytes of a body of known length, which were taken without being decoded.
    pub fn skip(&mut self, len: u64) {
        if let State::Sized { left } = &mut self.state {
            *left = left.saturating_sub(len);
        }
    }

    /// Reads a chunk-size line (§7.1) and returns its length.
    fn size_line(&mut self, input: &[u8]) -> Result<Option<usize>, Error> {
        let window = &input[..input.len().min(MAX_SIZE_LINE)];
        let Some(end) = memchr::memchr(b'\n', window) else {
            return match window.len() {
                MAX_SIZE_LINE => Err(Error::Malformed("a chunk-size line exceeds 1024 bytes")),
                _ => Ok(None),
            };
        };
        let line = match (window[..end].strip_suffix(b"\r"), self.kind) {
            (line, Kind::Request) => line.ok_or(fields::BARE_LF)?,
            (line, Kind::Response) => unpadded(line.unwrap_or(&window[..end])),
        };
        let digits = line.iter().take_while(|b| b.is_ascii_hexdigit()).count();
        let (size, extensions) = line.split_at(digits);
        let size = std::str::from_utf8(size)
            .ok()
            .filter(|_| digits <= 16 && skip_extensions(extensions) == Some(&[]))
            .and_then(|size| u64::from_str_radix(size, 16).ok())
            .ok_or(Error::Malformed("invalid chunk size or chunk extension"))?;
        let overhead = extensions.len() + (end - line.len()).saturating_sub(MAX_FREE_PADDING);
        self.allowance = (self.allowance.checked_sub(overhead as u64)).ok_or(Error::Malformed(
            "chunk extensions outweigh the data by more than 16384 bytes",
        ))?;
        self.state = match size {
            0 => State::Trailers(Progress::default()),
            left => State::Chunk { left },
        };
        Ok(Some(end + 1))
    }
}

/// A size line without the blanks and zeros that servers fill a field of fixed width with.
fn unpadded(line: &[u8]) -> &[u8] {
    let mut line = skip_blanks(line);
    while let [rest @ .., b' ' | b'\t'] = line {
        line = rest;
    }
    while matches!(line, [b'0', next, ..] if next.is_ascii_hexdigit()) {
        line = &line[1..];
    }
    line
}

/// Skips `*( BWS ";" BWS token [ BWS "=" BWS ( token / quoted-string ) ] )` (§7.1.1).
fn skip_extensions(mut rest: &[u8]) -> Option<&[u8]> {
    while let [b';', name @ ..] = skip_blanks(rest) {
        rest = skip_token(skip_blanks(name))?;
        if let [b'=', value @ ..] = skip_blanks(rest) {
            rest = match skip_blanks(value) {
                [b'"', quoted @ ..] => skip_quoted(quoted)?,
                token => skip_token(token)?,
            };
        }
    }
    Some(rest)
}

fn skip_blanks(bytes: &[u8]) -> &[u8] {
    &bytes[bytes.iter().take_while(|b| b" \t".contains(b)).count()..]
}

fn skip_token(bytes: &[u8]) -> Option<&[u8]> {
    let len = bytes.iter().take_while(|&&b| syntax::is_token_byte(b));
    Some(len.count()).filter(|&n| n > 0).map(|n| &bytes[n..])
}

fn skip_quoted(mut bytes: &[u8]) -> Option<&[u8]> {
    loop {
        bytes = match bytes {
            [b'"', rest @ ..] => return Some(rest),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                syntax::is_field_value(&[*byte]).then_some(rest)?
            }
            [] => return None,
        };
    }
}

/// Reads the trailer section (§7.1.2) and returns its length and fields.
fn trailers(
    input: &[u8],
    kind: Kind,
    limit: usize,
    progress: &mut Progress,
) -> Result<Option<(usize, Vec<Field>)>, Error> {
    if input.starts_with(b"\r\n") {
        return Ok(Some((2, Vec::new())));
    }
    let window = &input[..input.len().min(limit)];
    if !progress.worth_parsing(window, limit) {
        return Ok(None);
    }
    let mut slots = vec![httparse::EMPTY_HEADER; memchr::memchr_iter(b'\n', window).count()];
    let httparse::Status::Complete((len, headers)) = httparse::parse_headers(window, &mut slots)?
    else {
        return match window.len() < limit {
            true => Ok(None),
            false => Err(Error::FieldsTooLarge(limit)),
        };
    };
    if kind == Kind::Request && !window[..len].ends_with(b"\r\n\r\n") {
        return Err(fields::BARE_LF);
    }
    let fields = headers
        .iter()
        .map(|header| fields::locate(header, window, kind));
    Ok(Some((len, fields.collect::<Result<_, _>>()?)))
}
