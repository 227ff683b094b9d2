//! Reads a request stream (RFC 9114 §4.1).

use super::frame::{self, Header};
use super::{Connection, Error, ErrorCode, StreamError};
use crate::message::{DecodeError, FieldSink, Framing, Refusal, Section};

/// How far a request stream has been read.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestStream {
    part: Part,
    /// What is still to come of the frame at hand, and whether that is DATA.
    left: u64,
    is_data: bool,
    /// What `content-length` still promises.
    expected: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Part {
    #[default]
    Head,
    Body,
    Tunnel,
    AfterTrailers,
    /// The head was too large, so what follows means nothing.
    Ignored,
}

/// A part of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event<'input> {
    /// The head, whose fields are in the sink.
    Head(Head),
    /// Some of the body, and never nothing.
    Data(&'input [u8]),
    /// The trailers, which are in the sink. The stream may still turn out to be invalid.
    Trailers,
}

/// What is known of a head, beyond what the sink was given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    /// The declared length of the body, which the engine enforces.
    pub content_length: Option<u64>,
    /// Whether the client waits for `100 Continue`.
    pub expects_continue: bool,
    /// Whether the fields exceed the limit. The sink then has no request line, and the right answer
    /// is 431.
    pub is_oversized: bool,
}

impl Connection {
    /// Takes bytes off the front of `input` until there is an event.
    ///
    /// `None` asks for more bytes. What is then left in `input` must be given again. That is the
    /// start of a frame, and at most 16 bytes more than the limit on a head.
    #[inline]
    pub fn handle_request<'input>(
        &mut self,
        stream: &mut RequestStream,
        input: &mut &'input [u8],
        sink: &mut impl FieldSink,
    ) -> Result<Option<Event<'input>>, Error> {
        loop {
            if stream.part == Part::Ignored {
                *input = &[];
            }
            let payload = frame::take(input, &mut stream.left);
            if stream.is_data && !payload.is_empty() {
                self.budgets.credit_data(0);
                return Ok(Some(Event::Data(payload)));
            }
            let Some((header, mut rest)) = Header::parse(input) else {
                return Ok(None);
            };
            match (header.kind, stream.part) {
                (frame::HEADERS, Part::Head | Part::Body) => {
                    let mut block = None;
                    if header.len <= self.max_section_size.into() {
                        block = rest.split_off(..header.len as usize);
                        if block.is_none() {
                            return Ok(None);
                        }
                    }
                    *input = rest;
                    return self.handle_block(stream, block, sink).map(Some);
                }
                (frame::DATA, Part::Body | Part::Tunnel) => {
                    if let Some(expected) = &mut stream.expected {
                        let left = expected.checked_sub(header.len);
                        *expected =
                            left.ok_or(malformed("the body is longer than content-length"))?;
                    }
                    self.charge_frames((header.len == 0).into())?;
                }
                _ if header.is_known() => {
                    let reason = "a frame is not allowed at this point of a request stream";
                    return Err(ErrorCode::FRAME_UNEXPECTED.closes(reason).into());
                }
                _ => self.charge_ignored(header)?,
            }
            (stream.left, stream.is_data) = (header.len, header.kind == frame::DATA);
            *input = rest;
        }
    }

    /// `block` is None if it is too large to wait for.
    #[inline]
    fn handle_block(
        &mut self,
        stream: &mut RequestStream,
        block: Option<&[u8]>,
        sink: &mut impl FieldSink,
    ) -> Result<Event<'static>, Error> {
        let is_trailers = stream.part == Part::Body;
        let mut section = Section::new(sink, &mut self.scratch, self.max_section_size, is_trailers);
        let verdict = match block {
            Some(block) => {
                self.decoder
                    .decode(block, |field| section.add(field))
                    .map_err(undecodable)?;
                section.finish()
            }
            None => Err(Refusal::Oversized),
        };
        let head = match verdict {
            Err(Refusal::Malformed(reason)) => return Err(malformed(reason).into()),
            Err(Refusal::Oversized) if is_trailers => {
                return Err(malformed("trailers exceed SETTINGS_MAX_FIELD_SECTION_SIZE").into());
            }
            Err(Refusal::Oversized) => {
                self.charge_reset()?;
                stream.part = Part::Ignored;
                Head {
                    is_oversized: true,
                    ..Head::default()
                }
            }
            Ok(_) if is_trailers => {
                stream.part = Part::AfterTrailers;
                return Ok(Event::Trailers);
            }
            Ok(framing) => stream.begin(framing)?,
        };
        Ok(Event::Head(head))
    }
}

impl RequestStream {
    /// Judges a stream that has ended cleanly, with `unused` left in its input.
    #[inline]
    pub fn handle_end(&self, unused: &[u8]) -> Result<(), Error> {
        // §7.1
        if self.left > 0 || !unused.is_empty() {
            return Err(ErrorCode::FRAME_ERROR
                .closes("a stream ends inside a frame")
                .into());
        }
        match (self.part, self.expected) {
            (Part::Head, _) => Err(ErrorCode::REQUEST_INCOMPLETE
                .resets("a stream ends without a head")
                .into()),
            (_, Some(1..)) => Err(malformed("the body is shorter than content-length").into()),
            _ => Ok(()),
        }
    }

    #[inline]
    fn begin(&mut self, framing: Framing) -> Result<Head, StreamError> {
        // §4.3.1
        if !framing.has_authority {
            return Err(malformed(":authority and host are both missing"));
        }
        // §4.4: only DATA follows CONNECT.
        self.part = if framing.is_connect {
            Part::Tunnel
        } else {
            Part::Body
        };
        self.expected = framing.content_length;
        Ok(Head {
            content_length: framing.content_length,
            expects_continue: framing.expects_continue,
            is_oversized: false,
        })
    }
}

/// §4.1.2
fn malformed(reason: &'static str) -> StreamError {
    ErrorCode::MESSAGE_ERROR.resets(reason)
}

fn undecodable(error: DecodeError) -> Error {
    let code = ErrorCode::QPACK_DECOMPRESSION_FAILED;
    match error {
        // RFC 9204 §7.4
        DecodeError::IntegerTooLarge => code.resets(error.reason()).into(),
        _ => code.closes(error.reason()).into(),
    }
}
