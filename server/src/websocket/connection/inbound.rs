//! Reads frames, and assembles messages.

use std::task::Poll;

use reactor_protocol::websocket::deflate::Workspace;
use reactor_protocol::websocket::{Decoder, Error, Event, Kind};

use super::{Connection, Terms, WORK_PER_FRAME, WORK_PER_POLL, WORKSPACE};
use crate::http::budget::Charge;
use crate::http::{Allowance, Pace};
use crate::io::{Buffer, HIGH_WATER, Tick};
use crate::stats::Limit;
use crate::topic::{HEADROOM, Message};
use crate::websocket::{CloseCode, Closed};

/// A message that outgrows this is charged to `max_buffered_body_bytes`. Shorter ones cost no more
/// than the connection's own buffers, and still get through when the budget is used up.
const UNCHARGED: usize = HIGH_WATER;

pub(super) struct Inbound {
    decoder: Decoder,
    /// Received, and not yet decoded.
    input: Buffer,
    /// Whether `input` is one read, of which nothing has been used.
    is_untouched: bool,
    assembly: Assembly,
    /// The message that the handler gets next. Decoding waits while there is one.
    pub(super) ready: Option<Message>,
    pub(super) pace: Pace,
    /// The time left for the rest of a message or frame of which a part is here.
    pub(super) allowance: Option<Allowance>,
    work_left: usize,
    /// Whether the stream has said in this poll that it has nothing more.
    is_dry: bool,
    is_at_end: bool,
    /// Whether anyone is left to receive messages.
    pub(super) is_wanted: bool,
    /// Whether decoding is over for good.
    pub(super) is_finished: bool,
}

/// A message that comes in pieces, behind [`HEADROOM`].
#[derive(Default)]
struct Assembly {
    buffer: Buffer,
    charge: Option<Charge>,
}

/// What one step of decoding leaves for the connection to do.
enum Step {
    Continue,
    Starved,
    Ping(Buffer),
    Close(Closed),
    Fail(CloseCode, String),
}

impl Connection {
    /// Decodes until a message is ready or the input runs out.
    #[inline]
    pub(super) fn receive(&mut self) {
        while !self.inbound.is_finished {
            if self.inbound.ready.is_some() {
                // Reading on is how a reset is noticed while the handler is busy.
                while self.inbound.input.len() < HIGH_WATER && self.read() {}
                return;
            }
            if self.inbound.work_left == 0 {
                return self.wire.task.wake_by_ref();
            }
            match self.inbound.step() {
                Step::Continue => {}
                Step::Starved if self.read() => {}
                Step::Starved if self.inbound.is_at_end => self.note_end_of_input(),
                Step::Starved => return self.inbound.rest(),
                Step::Ping(payload) => {
                    self.outbound.pong(payload);
                    self.transmit();
                }
                Step::Close(closed) => self.note_close_frame(closed),
                Step::Fail(code, reason) => self.fail(code, &reason),
            }
        }
    }

    /// Reads and drops what the client still sends, and says whether it has finished.
    pub(super) fn discard_input(&mut self) -> bool {
        while self.read() {
            self.inbound.input.release();
        }
        self.inbound.is_at_end
    }

    /// Says whether there is more input.
    #[inline]
    fn read(&mut self) -> bool {
        let inbound = &mut self.inbound;
        if inbound.is_dry || inbound.is_at_end {
            return false;
        }
        match self.wire.poll_recv(&mut inbound.input) {
            Poll::Pending => inbound.is_dry = true,
            Poll::Ready(Ok(0)) => inbound.is_at_end = true,
            Poll::Ready(Ok(count)) => {
                inbound.is_untouched = count == inbound.input.len();
                self.liveness.note_input();
                return true;
            }
            Poll::Ready(Err(error)) => self.note_error(&error),
        }
        false
    }
}

impl Inbound {
    pub(super) fn new(input: Buffer, terms: &Terms) -> Self {
        let agreement = terms.deflate.map(|(agreement, _)| agreement);
        Self {
            decoder: Decoder::new(terms.max_message_size, agreement),
            input,
            is_untouched: false,
            assembly: Assembly::default(),
            ready: None,
            pace: terms.pace,
            allowance: None,
            work_left: WORK_PER_POLL,
            is_dry: false,
            is_at_end: false,
            is_wanted: true,
            is_finished: false,
        }
    }

    #[inline]
    pub(super) fn begin_poll(&mut self) {
        (self.work_left, self.is_dry) = (WORK_PER_POLL, false);
    }

    /// Whether the client cannot be heard, because the handler is not taking its messages.
    pub(super) fn is_held_up(&self) -> bool {
        self.ready.is_some() && self.input.len() >= HIGH_WATER
    }

    pub(super) fn discard_messages(&mut self) {
        (self.is_wanted, self.ready, self.assembly) = (false, None, Assembly::default());
    }

    pub(super) fn note_disconnection(&mut self) {
        self.is_at_end = true;
    }

    /// A message that is ready can still be received.
    pub(super) fn finish(&mut self) {
        (self.is_finished, self.allowance) = (true, None);
        (self.input, self.assembly) = Default::default();
    }

    /// Gets ready to wait for the client.
    #[inline]
    fn rest(&mut self) {
        self.input.release_if_empty();
        if self.is_partial() {
            self.allowance.get_or_insert(self.pace.start(Tick::now()));
        }
    }

    #[inline]
    fn is_partial(&self) -> bool {
        !self.input.is_empty() || self.decoder.is_within_message()
    }

    #[inline]
    fn step(&mut self) -> Step {
        match self.is_partial() {
            true => WORKSPACE.with_borrow_mut(|workspace| self.decode(workspace)),
            false => Step::Starved,
        }
    }

    #[inline]
    fn decode(&mut self, workspace: &mut Workspace) -> Step {
        let input_len = self.input.len();
        let (used, event) = match self.decoder.decode(&mut self.input, workspace) {
            Ok(decoded) => decoded,
            Err(error) => return Step::for_fault(error),
        };
        let is_all_of_a_read = std::mem::take(&mut self.is_untouched) && used == input_len;
        let (mut step, mut work) = (Step::Continue, used + WORK_PER_FRAME);
        // Neither empty frames nor what inflates to much earn time.
        let content = match event {
            Event::Data { bytes, .. } => bytes.len().min(used),
            _ => 0,
        };
        match event {
            Event::Incomplete => return Step::Starved,
            Event::Pong => {}
            Event::Ping(payload) => step = Step::Ping(Buffer::copy_of(payload)),
            Event::Close(code, reason) => step = Step::Close(Closed::by_client(code, reason)),
            Event::Data {
                kind,
                bytes,
                is_in_place,
                is_last,
            } => {
                work += bytes.len();
                let is_whole = is_last && self.assembly.buffer.is_empty();
                if !self.is_wanted {
                    // Checked, and dropped.
                } else if is_whole && is_in_place && is_all_of_a_read && used <= UNCHARGED {
                    let start = used - bytes.len();
                    let buffer = std::mem::take(&mut self.input);
                    // SAFETY: `buffer[start..]` is a whole message, which the decoder has checked.
                    self.ready = Some(unsafe { Message::pooled(kind, buffer, start, None) });
                } else if let Err(reason) = self.assembly.push(bytes) {
                    step = Step::Fail(CloseCode::TRY_AGAIN_LATER, reason);
                } else if is_last {
                    // SAFETY: these are all the pieces of one message, which the decoder has checked.
                    self.ready = Some(unsafe { self.assembly.take(kind) });
                }
            }
        }
        self.input.consume(used);
        self.work_left = self.work_left.saturating_sub(work);
        if self.decoder.is_within_message() {
            let allowance = self.allowance.get_or_insert(self.pace.start(Tick::now()));
            allowance.earn(content);
        } else {
            self.allowance = None;
        }
        step
    }
}

impl Assembly {
    /// Fails with the reason if there is no memory for the piece.
    fn push(&mut self, piece: &[u8]) -> Result<(), String> {
        if self.buffer.is_empty() {
            let bytes = self.buffer.reserve(HEADROOM + piece.len().min(UNCHARGED));
            bytes.extend_from_slice(&[0; HEADROOM]);
        }
        let len = self.buffer.len() - HEADROOM + piece.len();
        if len > UNCHARGED {
            let due = self.charge.as_ref().map_or(len, |_| piece.len());
            let charged = self.charge.get_or_insert_default().add(due);
            charged.map_err(|error| error.message().to_owned())?;
            let reserved = self.buffer.reserve(0).try_reserve(piece.len());
            reserved.map_err(|_| "there is no memory for the message")?;
        }
        self.buffer.extend(piece);
        Ok(())
    }

    /// # Safety
    ///
    /// The pieces must make up UTF-8 if `kind` is text.
    unsafe fn take(&mut self, kind: Kind) -> Message {
        let Self { buffer, charge } = std::mem::take(self);
        // SAFETY: the caller's contract is the same.
        unsafe { Message::pooled(kind, buffer, HEADROOM, charge) }
    }
}

impl Step {
    #[cold]
    fn for_fault(error: Error) -> Self {
        if let Error::TooLarge(_) = error {
            Limit::WebSocketMessageSize.report(format_args!("closed a WebSocket: {error}"));
        }
        Self::Fail(CloseCode(error.close_code()), error.to_string())
    }
}
