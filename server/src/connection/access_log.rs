//! Formats access-log lines, and hands them over in batches so that a request takes no lock.

use std::cell::RefCell;
use std::io::Write;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::Version;

use crate::config::{AccessFormat, AccessLog};
use crate::http::{Request, date};
use crate::io::{self, Buffer};

const BATCH_BYTES: usize = 64 * 1024;
const BATCH_DELAY: Duration = Duration::from_millis(100);

/// Takes whole lines and their count. It is called on workers, so it must not block.
pub type AccessLogSink = Arc<dyn Fn(&[u8], u64) + Send + Sync>;

#[derive(Default)]
struct Batch {
    sink: Option<AccessLogSink>,
    lines: Vec<u8>,
    count: u64,
    flush_is_due: bool,
}

thread_local! {
    static BATCH: RefCell<Batch> = RefCell::default();
}

pub(crate) fn install(sink: AccessLogSink) {
    BATCH.with_borrow_mut(|batch| batch.sink = Some(sink));
}

pub(crate) fn flush() {
    BATCH.with_borrow_mut(Batch::flush);
}

impl Batch {
    fn flush(&mut self) {
        if let Some(sink) = self.sink.as_ref().filter(|_| self.count > 0) {
            sink(&self.lines, self.count);
        }
        self.lines.clear();
        self.count = 0;
    }
}

/// A line with a gap for the outcome. It is written early because the handler takes the request.
pub(super) struct Entry {
    text: Buffer,
    gap: usize,
    /// Present for JSON, which has the duration.
    started: Option<Instant>,
}

impl Entry {
    pub(super) fn begin(request: &Request, settings: &AccessLog) -> Self {
        let mut text = Buffer::default();
        let is_json = settings.format == AccessFormat::Json;
        let gap = match is_json {
            true => json(text.writer(), request, settings.query),
            false => combined(text.writer(), request, settings.query),
        };
        let started = request.0.arrived.filter(|_| is_json);
        Self { text, gap, started }
    }

    pub(super) fn finish(&self, status: u16, bytes: u64) {
        let schedule = BATCH.try_with(|batch| {
            let batch = &mut *batch.borrow_mut();
            let out = &mut batch.lines;
            out.extend_from_slice(&self.text[..self.gap]);
            number(out, status);
            match self.started {
                None => out.push(b' '),
                Some(started) => {
                    out.extend_from_slice(b",\"duration_us\":");
                    number(out, started.elapsed().as_micros() as u64);
                    out.extend_from_slice(b",\"bytes\":");
                }
            }
            number(out, bytes);
            out.extend_from_slice(&self.text[self.gap..]);
            batch.count += 1;
            if batch.lines.len() >= BATCH_BYTES {
                batch.flush();
            }
            !std::mem::replace(&mut batch.flush_is_due, true)
        });
        if schedule == Ok(true) {
            io::spawn_detached(async {
                io::sleep(BATCH_DELAY).await;
                BATCH.with_borrow_mut(|batch| batch.flush_is_due = false);
                flush();
            });
        }
    }
}

/// Writes the combined format, in UTC, and returns where the gap is.
fn combined(out: &mut Vec<u8>, request: &Request, has_query: bool) -> usize {
    address(out, request.client_ip());
    let now = date::now();
    let mut stamp = *b" - - [00/Mon/0000:00:00:00 +0000] \"";
    stamp[6..8].copy_from_slice(&now[5..7]);
    stamp[9..12].copy_from_slice(&now[8..11]);
    stamp[13..17].copy_from_slice(&now[12..16]);
    stamp[18..26].copy_from_slice(&now[17..25]);
    out.extend_from_slice(&stamp);
    if request.path().is_empty() {
        out.push(b'-');
    } else {
        out.extend_from_slice(request.method().as_str().as_bytes());
        out.push(b' ');
        let shown = if has_query {
            request.target()
        } else {
            request.path()
        };
        escape_hex(out, shown.as_bytes());
        out.push(b' ');
        out.extend_from_slice(protocol(request).as_bytes());
    }
    out.extend_from_slice(b"\" ");
    let gap = out.len();
    out.extend_from_slice(b" \"");
    for part in referer(request).unwrap_or([b"-", b""]) {
        escape_hex(out, part);
    }
    out.extend_from_slice(b"\" \"");
    escape_hex(out, user_agent(request).unwrap_or(b"-"));
    out.extend_from_slice(b"\"\n");
    gap
}

/// Writes a JSON object, and returns where the gap is.
fn json(out: &mut Vec<u8>, request: &Request, has_query: bool) -> usize {
    let now = date::now();
    let mut months = b"JanFebMarAprMayJunJulAugSepOctNovDec".chunks(3);
    let month = months.position(|name| name == &now[8..11]).unwrap_or(0) as u8 + 1;
    let mut stamp = *b"{\"time\":\"0000-00-00T00:00:00Z\",\"client\":\"";
    stamp[9..13].copy_from_slice(&now[12..16]);
    stamp[14..16].copy_from_slice(&[b'0' + month / 10, b'0' + month % 10]);
    stamp[17..19].copy_from_slice(&now[5..7]);
    stamp[20..28].copy_from_slice(&now[17..25]);
    out.extend_from_slice(&stamp);
    address(out, request.client_ip());
    let method = Some(request.method().as_str()).filter(|_| !request.path().is_empty());
    let [site, page] = referer(request).unwrap_or_default();
    for (key, value) in [
        ("\",\"method\":\"", method.unwrap_or_default().as_bytes()),
        ("\",\"host\":\"", &request.0.authority),
        ("\",\"path\":\"", request.path().as_bytes()),
        ("\",\"protocol\":\"", protocol(request).as_bytes()),
        ("\",\"referer\":\"", site),
        ("", page),
        ("\",\"user_agent\":\"", user_agent(request).unwrap_or(b"")),
    ] {
        out.extend_from_slice(key.as_bytes());
        escape_json(out, value);
    }
    if has_query {
        out.extend_from_slice(b"\",\"query\":\"");
        escape_json(out, request.query_string().unwrap_or_default().as_bytes());
    }
    if let Some(trace) = &request.0.trace {
        _ = write!(out, "\",\"trace_id\":\"{:032x}", trace.ids.trace);
    }
    out.extend_from_slice(b"\",\"status\":");
    let gap = out.len();
    out.extend_from_slice(b"}\n");
    gap
}

fn protocol(request: &Request) -> &'static str {
    match request.version() {
        Version::HTTP_10 => "HTTP/1.0",
        Version::HTTP_2 => "HTTP/2.0",
        Version::HTTP_3 => "HTTP/3.0",
        _ => "HTTP/1.1",
    }
}

fn user_agent(request: &Request) -> Option<&[u8]> {
    request.headers().get_bytes("user-agent")
}

/// The Referer in two parts, around any credentials and without its query.
fn referer(request: &Request) -> Option<[&[u8]; 2]> {
    let url = request.headers().get_bytes("referer")?;
    let url = &url[..memchr::memchr2(b'?', b'#', url).unwrap_or(url.len())];
    let Some(at) = memchr::memchr(b'@', url) else {
        return Some([url, b""]);
    };
    let start = url[..at].windows(2).position(|two| two == b"//");
    let (scheme, rest) = url.split_at(start.map_or(0, |start| start + 2));
    let authority = &rest[..memchr::memchr(b'/', rest).unwrap_or(rest.len())];
    let host = memchr::memrchr(b'@', authority).map_or(0, |at| at + 1);
    Some([scheme, &rest[host..]])
}

fn address(out: &mut Vec<u8>, ip: Option<IpAddr>) {
    match ip {
        Some(IpAddr::V4(ip)) => {
            for octet in ip.octets() {
                number(out, octet);
                out.push(b'.');
            }
            out.pop();
        }
        Some(ip) => drop(write!(out, "{ip}")),
        None => out.push(b'-'),
    }
}

fn number(out: &mut Vec<u8>, value: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}

fn is_plain(byte: u8) -> bool {
    matches!(byte, b' '..=b'~') & (byte != b'"') & (byte != b'\\')
}

/// Copies `text` if it needs no escapes, which is the usual case, and says whether it did.
fn copy_if_plain(out: &mut Vec<u8>, text: &[u8]) -> bool {
    let plain = text.iter().fold(true, |all, &byte| all & is_plain(byte));
    if plain {
        out.extend_from_slice(text);
    }
    plain
}

fn escape_hex(out: &mut Vec<u8>, text: &[u8]) {
    if !copy_if_plain(out, text) {
        for &byte in text {
            match is_plain(byte) {
                true => out.push(byte),
                false => drop(write!(out, "\\x{byte:02X}")),
            }
        }
    }
}

fn escape_json(out: &mut Vec<u8>, text: &[u8]) {
    if !copy_if_plain(out, text) {
        for unit in String::from_utf8_lossy(text).encode_utf16() {
            match u8::try_from(unit) {
                Ok(byte) if is_plain(byte) => out.push(byte),
                _ => drop(write!(out, "\\u{unit:04x}")),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(format: AccessFormat) -> String {
        let mut request = Request::new(http::Method::GET, "/é\"?token=secret");
        let headers = request.headers_mut();
        headers.push(b"Referer", b"https://me:secret@a.test/@p?secret");
        headers.push(b"User-Agent", b"x\t\"\\\xc2\x9b\xff");
        let settings = AccessLog {
            format,
            ..AccessLog::default()
        };
        Entry::begin(&request, &settings).finish(200, 12);
        BATCH.with_borrow_mut(|batch| String::from_utf8(std::mem::take(&mut batch.lines)).unwrap())
    }

    #[test]
    fn combined_lines_are_escaped_and_keep_no_secrets() {
        let line = line(AccessFormat::Combined);
        let expected = r#" +0000] "GET /\xC3\xA9\x22 HTTP/1.1" 200 12 "https://a.test/@p" "x\x09\x22\x5C\xC2\x9B\xFF""#;
        assert!(
            line.starts_with("- - - [") && line.ends_with(&format!("{expected}\n")),
            "{line}"
        );
    }

    #[test]
    fn json_lines_parse() {
        let line: serde_json::Value = serde_json::from_str(&line(AccessFormat::Json)).unwrap();
        assert_eq!(line["path"], "/é\"");
        assert_eq!(line["referer"], "https://a.test/@p");
        assert_eq!(line["user_agent"], "x\t\"\\\u{9b}\u{fffd}");
        assert_eq!((&line["status"], &line["bytes"]), (&200.into(), &12.into()));
    }
}
