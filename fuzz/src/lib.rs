//! What the HTTP targets share.

use reactor_protocol::http1::{BodyDecoder, BodyEvent, Error, Field, Framing, Kind};
use reactor_protocol::message::{FieldSink, RequestLine};
use reactor_protocol::syntax;

/// Small, so that inputs reach it.
pub const LIMIT: usize = 1500;

/// Parses a head: its description, its length and its framing.
pub type Head = Result<Option<(String, usize, Framing)>, Error>;

/// Checks that a stream of messages reads the same whole as in pieces of `step` bytes.
pub fn check_any_split<P: Default>(
    wire: &[u8],
    step: u8,
    kind: Kind,
    head: fn(&mut P, &[u8], &mut Vec<Field>) -> Head,
) {
    // A blank line makes the parser look at whatever it had put off.
    let wire = [wire, b"\r\n\r\n"].concat();
    let in_pieces = transcript(&wire, usize::from(step) + 1, kind, head);
    assert_eq!(transcript(&wire, wire.len(), kind, head), in_pieces);
}

fn transcript<P: Default>(
    wire: &[u8],
    step: usize,
    kind: Kind,
    head: fn(&mut P, &[u8], &mut Vec<Field>) -> Head,
) -> (Vec<u8>, Result<(), Error>) {
    let (mut log, mut parser, mut body) = (Vec::new(), P::default(), None::<BodyDecoder>);
    let (mut start, mut end) = (0, 0);
    let result = wire.chunks(step).try_for_each(|piece| {
        end += piece.len();
        loop {
            let input = &wire[start..end];
            let Some(decoder) = &mut body else {
                let mut fields = Vec::new();
                let Some((description, len, framing)) = head(&mut parser, input, &mut fields)?
                else {
                    return Ok(());
                };
                log.extend(description.bytes());
                note_fields(&mut log, input, &fields);
                (start, body) = (start + len, Some(BodyDecoder::new(kind, framing, LIMIT)));
                continue;
            };
            let (used, event) = decoder.decode(input)?;
            start += used;
            match event {
                BodyEvent::Incomplete => return Ok(()),
                BodyEvent::Data(data) => log.extend(data),
                BodyEvent::End(section, fields) => {
                    note_fields(&mut log, section, &fields);
                    body = None;
                }
            }
        }
    });
    (log, result)
}

/// Fields are passed on without another check, so they must be safe to write out.
fn note_fields(log: &mut Vec<u8>, section: &[u8], fields: &[Field]) {
    for field in fields {
        let (name, value) = (&section[field.name.range()], &section[field.value.range()]);
        assert!(syntax::is_token(name) && syntax::is_field_value(value));
        log.extend([name, b":", value, b"\n"].concat());
    }
    log.push(b'\n');
}

/// The same for HTTP/2 and HTTP/3.
pub struct Checked;

impl FieldSink for Checked {
    fn start(&mut self) {}

    fn field(&mut self, name: &[u8], value: &[u8]) {
        assert!(syntax::is_token(name) && syntax::is_field_value(value));
    }

    fn request_line(&mut self, line: RequestLine<'_>) {
        assert!(syntax::is_token(line.method));
        assert!(line.target.iter().all(|&byte| byte > b' '));
    }
}
