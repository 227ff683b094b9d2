//! Writes frames, as fast as the client takes them.

use std::io;
use std::sync::Arc;

use reactor_protocol::websocket::deflate::Compressor;
use reactor_protocol::websocket::frame::{Head, Opcode};
use reactor_protocol::websocket::{Kind, close};

use super::wire::Wire;
use super::{Connection, Terms, WORK_PER_FRAME, WORK_PER_POLL, WORKSPACE};
use crate::io::Buffer;
use crate::topic::{FRAGMENT, Message, Published};
use crate::websocket::Closed;

/// Compressing a byte takes far longer than copying it.
const WORK_PER_COMPRESSED_BYTE: usize = 4;

pub(super) struct Outbound {
    encoder: Encoder,
    /// The message that is going out in fragments, and how much of it has.
    current: Option<(Message, usize)>,
    /// The handler's message, until there is room for it.
    next: Option<Message>,
    /// Only the latest Ping needs an answer (RFC 6455 §5.5.3), so a client that sends them without
    /// reading cannot grow a queue.
    pong: Option<Buffer>,
    /// The Close frame, which follows all of those.
    close: Option<Buffer>,
    has_closed: bool,
    pub(super) has_dropped_messages: bool,
}

struct Encoder {
    compressor: Option<Compressor>,
    min_compressed_size: usize,
    work_left: usize,
}

/// A whole message, wherever it is kept.
#[derive(Clone, Copy)]
struct Content<'a> {
    kind: Kind,
    bytes: &'a [u8],
    published: Option<&'a Published>,
}

impl Connection {
    /// Writes as much of what is waiting as there is room for.
    #[inline]
    pub(super) fn transmit(&mut self) {
        if !self.outbound.is_idle()
            && let Err(error) = self.outbound.write(&mut self.wire)
        {
            self.note_error(&error);
        }
    }
}

impl Outbound {
    pub(super) fn new(terms: &Terms) -> Self {
        let deflate = terms.deflate;
        Self {
            encoder: Encoder {
                compressor: deflate.and_then(|(agreed, own)| Compressor::new(agreed, own.level)),
                min_compressed_size: deflate.map_or(usize::MAX, |(_, own)| own.min_size),
                work_left: WORK_PER_POLL,
            },
            current: None,
            next: None,
            pong: None,
            close: None,
            has_closed: false,
            has_dropped_messages: false,
        }
    }

    #[inline]
    pub(super) fn begin_poll(&mut self) {
        self.encoder.work_left = WORK_PER_POLL;
    }

    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        !self.has_frames() && self.close.is_none()
    }

    #[inline]
    pub(super) fn can_accept(&self) -> bool {
        self.next.is_none()
    }

    #[inline]
    pub(super) fn accept(&mut self, message: Message) {
        self.next = Some(message);
    }

    pub(super) fn pong(&mut self, payload: Buffer) {
        if !self.has_closed {
            self.pong = Some(payload);
        }
    }

    pub(super) fn close(&mut self, why: &Closed) {
        let frame = self.close.insert(Buffer::default());
        close::encode(frame.writer(), why.code().as_u16(), why.reason());
    }

    /// Leaves only the Close frame to be sent, which may cut into a message (RFC 6455 §5.4).
    pub(super) fn drop_messages(&mut self) {
        self.has_dropped_messages = true;
        (self.current, self.next, self.pong) = (None, None, None);
    }

    /// Whether [`Outbound::write_published`] may be called. If not, the task is woken when it may.
    #[inline]
    pub(super) fn can_forward(&mut self, wire: &mut Wire) -> io::Result<bool> {
        self.write(wire)?;
        Ok(self.is_idle() && self.may_write(wire)?)
    }

    #[inline]
    pub(super) fn write_published(
        &mut self,
        published: &Arc<Published>,
        out: &mut Buffer,
    ) -> io::Result<()> {
        let content = Content {
            kind: published.kind(),
            bytes: published.content(),
            published: Some(published),
        };
        if let Some(offset) = self.encoder.write_fragment(content, 0, out)? {
            self.current = Some((Message::published(published.clone()), offset));
        }
        Ok(())
    }

    #[inline]
    fn write(&mut self, wire: &mut Wire) -> io::Result<()> {
        while self.has_frames() {
            if !self.may_write(wire)? {
                return Ok(());
            }
            if let Some(payload) = self.pong.take() {
                wire.out.extend(&Head::whole(Opcode::Pong, payload.len()));
                wire.out.extend(&payload);
            } else if let Some((message, offset)) = self.current.take() {
                self.write_message(message, offset, &mut wire.out)?;
            } else if let Some(message) = self.next.take() {
                self.write_message(message, 0, &mut wire.out)?;
            }
        }
        if let Some(mut frame) = self.close.take() {
            wire.out.append(&mut frame);
            self.has_closed = true;
        }
        Ok(())
    }

    #[inline]
    fn has_frames(&self) -> bool {
        self.next.is_some() || self.current.is_some() || self.pong.is_some()
    }

    #[inline]
    fn may_write(&self, wire: &mut Wire) -> io::Result<bool> {
        if self.encoder.work_left == 0 {
            wire.task.wake_by_ref();
            return Ok(false);
        }
        wire.has_room()
    }

    #[inline]
    fn write_message(
        &mut self,
        message: Message,
        offset: usize,
        out: &mut Buffer,
    ) -> io::Result<()> {
        let (kind, bytes) = (message.kind(), message.as_bytes());
        if bytes.len() <= FRAGMENT && bytes.len() < self.encoder.min_compressed_size {
            self.encoder.spend(bytes.len());
            let head = Head::whole(opcode(kind, 0), bytes.len());
            message.append_to(&head, out);
            return Ok(());
        }
        let content = Content {
            kind,
            bytes,
            published: message.as_published(),
        };
        let rest = self.encoder.write_fragment(content, offset, out)?;
        self.current = rest.map(|offset| (message, offset));
        Ok(())
    }
}

impl Encoder {
    /// Writes the fragment that begins at `offset`, and returns where the next one does.
    #[inline]
    fn write_fragment(
        &mut self,
        content: Content<'_>,
        offset: usize,
        out: &mut Buffer,
    ) -> io::Result<Option<usize>> {
        let end = content.bytes.len().min(offset + FRAGMENT);
        let (piece, is_last) = (&content.bytes[offset..end], end == content.bytes.len());
        let mut write = |deflated: Option<&[u8]>| {
            let payload = deflated.unwrap_or(piece);
            let is_flagged = deflated.is_some() && offset == 0;
            let opcode = opcode(content.kind, offset);
            let bytes = out.reserve(Head::MAX_LEN + payload.len());
            bytes.extend_from_slice(&Head::new(opcode, is_last, is_flagged, payload.len()));
            bytes.extend_from_slice(payload);
        };
        let is_worthwhile = content.bytes.len() >= self.min_compressed_size;
        let mut work = piece.len();
        match self.compressor.as_mut().filter(|_| is_worthwhile) {
            None => write(None),
            Some(compressor) => WORKSPACE.with_borrow_mut(|workspace| {
                let shared = (content.published).filter(|_| compressor.is_interchangeable());
                let cache = shared.map(|published| published.deflated(offset));
                if let Some(deflated) = cache.and_then(|cache| cache.get()) {
                    write(Some(deflated));
                    return Ok(());
                }
                work *= WORK_PER_COMPRESSED_BYTE;
                let deflated = compressor.compress(piece, is_last, workspace)?;
                if let Some(cache) = cache {
                    // Two workers may get here at once. That wastes less than waiting would.
                    let _ = cache.set(deflated.into());
                }
                write(Some(deflated));
                io::Result::Ok(())
            })?,
        }
        self.spend(work);
        Ok((!is_last).then_some(end))
    }

    #[inline]
    fn spend(&mut self, work: usize) {
        self.work_left = self.work_left.saturating_sub(work + WORK_PER_FRAME);
    }
}

#[inline]
fn opcode(kind: Kind, offset: usize) -> Opcode {
    match (kind, offset) {
        (Kind::Text, 0) => Opcode::Text,
        (Kind::Binary, 0) => Opcode::Binary,
        _ => Opcode::Continuation,
    }
}
