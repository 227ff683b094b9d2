//! Writes the parts of a message. The caller has checked the names and values.

/// The interim response that invites a request's body.
pub const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// Ends a line, a head, a chunk or the trailers.
pub const CRLF: &[u8] = b"\r\n";

/// Ends the chunks. Trailer fields, if any, and a [`CRLF`] follow.
pub const LAST_CHUNK: &[u8] = b"0\r\n";

/// Writes a status line.
#[inline]
pub fn status_line(out: &mut Vec<u8>, status: u16, reason: &str) {
    let mut line = *b"HTTP/1.1 000 ";
    line[9] += (status / 100 % 10) as u8;
    line[10] += (status / 10 % 10) as u8;
    line[11] += (status % 10) as u8;
    out.extend_from_slice(&line);
    out.extend_from_slice(reason.as_bytes());
    out.extend_from_slice(CRLF);
}

/// Writes a field line.
#[inline(always)]
pub fn field(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    out.extend_from_slice(name);
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(CRLF);
}

/// Writes a Content-Length line.
#[inline]
pub fn content_length(out: &mut Vec<u8>, length: u64) {
    let mut digits = itoa::Buffer::new();
    field(out, b"Content-Length", digits.format(length).as_bytes());
}

/// Writes `data` as one chunk. Empty data writes nothing, since it would end the body.
pub fn chunk(out: &mut Vec<u8>, data: &[u8]) {
    if data.is_empty() {
        return;
    }
    for digit in (0..=data.len().ilog2() / 4).rev() {
        out.push(b"0123456789abcdef"[(data.len() >> (4 * digit)) & 0xf]);
    }
    out.extend_from_slice(CRLF);
    out.extend_from_slice(data);
    out.extend_from_slice(CRLF);
}
