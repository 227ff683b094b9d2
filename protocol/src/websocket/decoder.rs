//! Turns a client's bytes into pieces of messages, and control frames.

use super::deflate::{Agreement, Decompressor, Workspace};
use super::frame::{self, Header, Opcode};
use super::utf8::Utf8;
use super::{Error, close};

/// The type of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// UTF-8.
    Text,
    /// Any bytes.
    Binary,
}

/// What the input began with.
#[derive(Debug, PartialEq, Eq)]
pub enum Event<'a> {
    /// Nothing can be done until there is more input. None was used.
    Incomplete,
    /// A piece of a message, unmasked, inflated and checked. It may be empty. The pieces of a text
    /// are UTF-8 when joined, but one may end within a character.
    Data {
        /// The type of the message.
        kind: Kind,
        /// The piece.
        bytes: &'a [u8],
        /// Whether the piece is the very end of the input that was used.
        is_in_place: bool,
        /// Whether the message ends here.
        is_last: bool,
    },
    /// A Ping with its payload.
    Ping(&'a [u8]),
    /// A Pong.
    Pong,
    /// A Close frame's code and reason. Nothing may be decoded after it.
    Close(u16, &'a str),
}

/// The receiving side of one connection. It buffers nothing: payload is passed on as it arrives.
pub struct Decoder {
    max_message_size: u64,
    decompressor: Option<Decompressor>,
    message: Option<Message>,
    frame: Option<Frame>,
}

/// A message that has begun.
struct Message {
    kind: Kind,
    is_compressed: bool,
    /// Bytes passed on so far.
    len: u64,
    utf8: Utf8,
}

/// A data frame whose header has been read.
struct Frame {
    is_last: bool,
    remaining: u64,
    /// How much of the remaining payload lies unmasked in the input, since inflating stopped short.
    unmasked: usize,
    /// The key for the bytes after those.
    key: [u8; 4],
}

impl Decoder {
    /// `max_message_size` bounds a message after it has been assembled and inflated.
    pub fn new(max_message_size: u64, deflate: Option<Agreement>) -> Self {
        Self {
            max_message_size,
            decompressor: deflate.map(|terms| Decompressor::new(terms.client_keeps_context)),
            message: None,
            frame: None,
        }
    }

    /// Whether a message has begun and not ended.
    #[inline]
    pub fn is_within_message(&self) -> bool {
        self.message.is_some()
    }

    /// Decodes the front of `input` in place, and says how many bytes that used. The caller drops
    /// those, and calls again with the rest, even if that is empty, until [`Event::Incomplete`].
    ///
    /// One call inflates a bounded amount, so that the caller can share out its time.
    #[inline]
    pub fn decode<'a>(
        &mut self,
        input: &'a mut [u8],
        workspace: &'a mut Workspace,
    ) -> Result<(usize, Event<'a>), Error> {
        let mut header_len = 0;
        if self.frame.is_none() {
            match Header::parse(input)? {
                None => return Ok((0, Event::Incomplete)),
                Some(header) if header.opcode.is_control() => return control(&header, input),
                Some(header) => {
                    self.begin_frame(&header)?;
                    header_len = header.len;
                }
            }
        } else if input.is_empty() && self.frame.as_ref().is_some_and(|it| it.remaining > 0) {
            return Ok((0, Event::Incomplete));
        }
        let (used, event) = self.payload(&mut input[header_len..], workspace)?;
        Ok((header_len + used, event))
    }

    #[inline]
    fn begin_frame(&mut self, header: &Header) -> Result<(), Error> {
        if header.is_compressed && self.decompressor.is_none() {
            return Err(Error::Protocol("a frame is compressed without agreement"));
        }
        // RFC 6455 §5.4
        let message = match (header.opcode, &mut self.message) {
            (Opcode::Continuation, Some(message)) => message,
            (Opcode::Continuation, None) => {
                return Err(Error::Protocol("a continuation frame continues nothing"));
            }
            (_, Some(_)) => return Err(Error::Protocol("a message begins within another")),
            (opcode, vacant) => vacant.insert(Message {
                kind: match opcode {
                    Opcode::Text => Kind::Text,
                    _ => Kind::Binary,
                },
                is_compressed: header.is_compressed,
                len: 0,
                utf8: Utf8::default(),
            }),
        };
        if !message.is_compressed && header.payload_len > self.max_message_size - message.len {
            return Err(Error::TooLarge(self.max_message_size));
        }
        self.frame = Some(Frame {
            is_last: header.is_last,
            remaining: header.payload_len,
            unmasked: 0,
            key: header.key,
        });
        Ok(())
    }

    #[inline]
    fn payload<'a>(
        &mut self,
        input: &'a mut [u8],
        workspace: &'a mut Workspace,
    ) -> Result<(usize, Event<'a>), Error> {
        let (Some(frame), Some(message)) = (&mut self.frame, &mut self.message) else {
            return Ok((0, Event::Incomplete));
        };
        let available = frame.remaining.min(input.len() as u64) as usize;
        frame.key = frame::mask(&mut input[frame.unmasked..available], frame.key);
        let ends_message = frame.is_last && available as u64 == frame.remaining;
        let (used, bytes, is_last) = match &mut self.decompressor {
            Some(decompressor) if message.is_compressed => {
                decompressor.inflate(&input[..available], ends_message, workspace)?
            }
            _ => (available, &input[..available], ends_message),
        };
        frame.remaining -= used as u64;
        frame.unmasked = available - used;

        if bytes.len() as u64 > self.max_message_size - message.len {
            return Err(Error::TooLarge(self.max_message_size));
        }
        message.len += bytes.len() as u64;
        if message.kind == Kind::Text {
            message.utf8.check(bytes, is_last)?;
        }
        let event = Event::Data {
            kind: message.kind,
            bytes,
            is_in_place: !message.is_compressed,
            is_last,
        };
        if is_last {
            (self.frame, self.message) = (None, None);
        } else if frame.remaining == 0 && !frame.is_last {
            self.frame = None;
        }
        Ok((used, event))
    }
}

/// A control frame is short, so it is left in the input until it is whole.
fn control<'a>(header: &Header, input: &'a mut [u8]) -> Result<(usize, Event<'a>), Error> {
    let end = header.len + header.payload_len as usize;
    let Some(payload) = input.get_mut(header.len..end) else {
        return Ok((0, Event::Incomplete));
    };
    frame::mask(payload, header.key);
    let event = match header.opcode {
        Opcode::Ping => Event::Ping(payload),
        Opcode::Pong => Event::Pong,
        _ => close::parse(payload).map(|(code, reason)| Event::Close(code, reason))?,
    };
    Ok((end, event))
}
