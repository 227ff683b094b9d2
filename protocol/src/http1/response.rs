//! Response heads (RFC 9112 §4).

use super::fields::{self, Delimiters, Progress, Slots};
use super::{Error, Field, Framing, HEAD_CEILING, Kind};

/// A status line, and what its header fields mean for the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResponseHead<'a> {
    /// Bytes of input that the head takes up.
    pub len: usize,
    /// The status code, from 100 to 999.
    pub status: u16,
    /// The reason phrase; empty if it is absent or not ASCII.
    pub reason: &'a str,
    /// False for HTTP/1.0.
    pub http11: bool,
    /// How the body ends. The caller knows better if the request was a HEAD.
    pub framing: Framing,
    /// Whether Connection and the version let the connection persist.
    pub keep_alive: bool,
}

/// Parses one response head after another.
#[derive(Clone, Copy, Debug, Default)]
pub struct ResponseParser(Progress);

impl ResponseParser {
    /// Parses the head at the start of `input`, which may take `limit` bytes, and lists its fields
    /// in `fields`. After `Ok(None)`, call again with the same input and more.
    pub fn parse<'a>(
        &mut self,
        input: &'a [u8],
        limit: usize,
        fields: &mut Vec<Field>,
    ) -> Result<Option<ResponseHead<'a>>, Error> {
        let limit = limit.min(HEAD_CEILING);
        let window = &input[..input.len().min(limit)];
        if !self.0.worth_parsing(window, limit) {
            return Ok(None);
        }
        let head = fields::with_slots(window, |slots| parse_head(window, slots, fields))?;
        match head {
            Some(_) => *self = Self::default(),
            None if window.len() < limit => {}
            None => return Err(Error::FieldsTooLarge(limit)),
        }
        Ok(head)
    }
}

fn parse_head<'a>(
    window: &'a [u8],
    slots: Slots<'_, 'a>,
    fields: &mut Vec<Field>,
) -> Result<Option<ResponseHead<'a>>, Error> {
    let mut response = httparse::Response::new(&mut []);
    let parsed = httparse::ParserConfig::default()
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .parse_response_with_uninit_headers(&mut response, window, slots)?;
    let httparse::Status::Complete(len) = parsed else {
        return Ok(None);
    };
    let head = &window[..len];
    let status = response.code.filter(|&code| code >= 100);
    let status = status.ok_or(httparse::Error::Status)?;
    let http11 = response.version == Some(1);

    let mut delimiters = Delimiters::new(Kind::Response);
    fields.clear();
    for header in &*response.headers {
        fields.push(fields::locate(header, head, Kind::Response)?);
        delimiters.note(header.name.as_bytes(), header.value)?;
    }
    // RFC 9112 §6.3.
    let framing = match status {
        100..=199 | 204 | 304 => Framing::Length(0),
        _ => delimiters.framing(http11)?.unwrap_or(Framing::UntilClose),
    };
    Ok(Some(ResponseHead {
        len,
        status,
        reason: response.reason.unwrap_or_default(),
        http11,
        framing,
        keep_alive: delimiters.persists(http11),
    }))
}
