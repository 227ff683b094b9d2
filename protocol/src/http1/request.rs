//! Request heads (RFC 9112 §3 and §5).

use super::fields::{self, Delimiters, Progress, Slots};
use super::{Error, Field, Framing, HEAD_CEILING, Kind, Span};
use crate::syntax;

/// A request line, and what its header fields mean for the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestHead<'a> {
    /// Bytes of input that the head takes up.
    pub len: usize,
    /// The method.
    pub method: &'a str,
    /// The path and query, or `*`. An absolute target has lost its scheme and authority, so its
    /// path may be empty.
    pub target: &'a str,
    /// The authority of an absolute target, or else the Host field.
    pub authority: Span,
    /// False for HTTP/1.0.
    pub http11: bool,
    /// How the body ends.
    pub framing: Framing,
    /// Whether the client will reuse the connection.
    pub keep_alive: bool,
    /// Whether the client waits for `100 Continue` before it sends the body.
    pub expects_continue: bool,
    /// Whether Connection names `upgrade`.
    pub upgrade: bool,
}

/// Parses one request head after another.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestParser(Progress);

impl RequestParser {
    /// Parses the head at the start of `input`, which may take `limit` bytes, and lists its fields
    /// in `fields`. After `Ok(None)`, call again with the same input and more.
    pub fn parse<'a>(
        &mut self,
        input: &'a [u8],
        limit: usize,
        fields: &mut Vec<Field>,
    ) -> Result<Option<RequestHead<'a>>, Error> {
        let limit = limit.min(HEAD_CEILING);
        let window = &input[..input.len().min(limit)];
        if !self.0.worth_parsing(window, limit) {
            return Ok(None);
        }
        let head = match fields::with_slots(window, |slots| parse_head(window, slots, fields)) {
            Err(error) if error == httparse::Error::Version.into() => {
                request_line(window).map_or(Ok(None), |line| Err(other_version(line)))?
            }
            result => result?,
        };
        match head {
            Some(_) => *self = Self::default(),
            None if window.len() < limit => {}
            None if request_line(window).is_none() => return Err(Error::TargetTooLong(limit)),
            None => return Err(Error::FieldsTooLarge(limit)),
        }
        Ok(head)
    }
}

#[inline]
fn parse_head<'a>(
    window: &'a [u8],
    slots: Slots<'_, 'a>,
    fields: &mut Vec<Field>,
) -> Result<Option<RequestHead<'a>>, Error> {
    let mut request = httparse::Request::new(&mut []);
    let httparse::Status::Complete(len) = request.parse_with_uninit_headers(window, slots)? else {
        return Ok(None);
    };
    let head = &window[..len];
    if !head.ends_with(b"\r\n\r\n") {
        return Err(fields::BARE_LF);
    }
    let http11 = request.version == Some(1);

    let mut delimiters = Delimiters::new(Kind::Request);
    let mut host = None;
    let mut expects_continue = false;
    fields.clear();
    for header in &*request.headers {
        let field = fields::locate(header, head, Kind::Request)?;
        fields.push(field);
        let name = header.name.as_bytes();
        match name.len() {
            4 if syntax::is_named(name, b"host") => {
                if host.replace(field.value).is_some() {
                    return Err(Error::Malformed("more than one Host header"));
                }
            }
            // RFC 9110 §10.1.1: an HTTP/1.0 client cannot have meant it.
            6 if http11 && syntax::is_named(name, b"expect") => {
                if !header.value.eq_ignore_ascii_case(b"100-continue") {
                    return Err(Error::UnknownExpectation);
                }
                expects_continue = true;
            }
            _ => delimiters.note(name, header.value)?,
        }
    }
    let framing = delimiters.framing(http11)?.unwrap_or(Framing::Length(0));

    // RFC 9112 §3.2.
    if http11 && host.is_none() {
        return Err(Error::Malformed("the Host header is missing"));
    }
    let host = host.unwrap_or_default();
    if syntax::split_authority(&head[host.range()]).is_none() {
        return Err(Error::Malformed("the Host header is not a valid host"));
    }
    let method = request.method.unwrap_or_default();
    let (authority, target) = split_target(method, request.path.unwrap_or_default())?;

    Ok(Some(RequestHead {
        len,
        method,
        target,
        authority: authority.map_or(host, |authority| Span::locate(authority, head)),
        http11,
        framing,
        keep_alive: delimiters.persists(http11),
        expects_continue,
        upgrade: http11 && delimiters.upgrade,
    }))
}

/// Separates the authority, if the target has one, from the path and query (RFC 9112 §3.2).
#[inline]
fn split_target<'a>(method: &str, target: &'a str) -> Result<(Option<&'a [u8]>, &'a str), Error> {
    if method == "CONNECT" {
        return Err(Error::Connect);
    }
    if syntax::find(b'#', target.as_bytes()).is_some() {
        return Err(Error::Malformed("the request target has a fragment"));
    }
    if target.starts_with('/') || (target == "*" && method == "OPTIONS") {
        return Ok((None, target));
    }
    let is_http = |scheme: &str| {
        ["http", "https"]
            .iter()
            .any(|s| s.eq_ignore_ascii_case(scheme))
    };
    let Some((_, rest)) = target.split_once("://").filter(|(s, _)| is_http(s)) else {
        return Err(Error::Malformed(
            "the request target is neither a path nor an http URL",
        ));
    };
    let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    match syntax::split_authority(authority.as_bytes()) {
        Some((host, _)) if !host.is_empty() => Ok((Some(authority.as_bytes()), target)),
        _ => Err(Error::Malformed("the request target has an invalid host")),
    }
}

/// Judges a request line that names neither HTTP/1.0 nor HTTP/1.1, once all of it has arrived.
#[cold]
fn other_version(line: &[u8]) -> Error {
    match line {
        [start @ .., b'0'..=b'9', b'.', b'0'..=b'9', b'\r']
            if start.ends_with(b" HTTP/") && memchr::memchr_iter(b' ', start).count() == 2 =>
        {
            Error::Version
        }
        _ => httparse::Error::Version.into(),
    }
}

/// The first line that is not empty, without its LF, if it has ended.
fn request_line(window: &[u8]) -> Option<&[u8]> {
    let start = window.iter().position(|byte| !b"\r\n".contains(byte))?;
    let len = memchr::memchr(b'\n', &window[start..])?;
    Some(&window[start..start + len])
}
