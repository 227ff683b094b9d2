//! The state of one connection, and the loop that reads its frames.

use super::frame::data::PartialData;
use super::frame::goaway::Shutdown;
use super::frame::headers::{Block, PartialFragment};
use super::frame::{self, Header};
use super::hpack::{Decoder, Encoder};
use super::settings::DEFAULT_WINDOW;
use super::stream::{Found, Streams};
use super::{ConnectionError, Event, FieldSink, Settings, StreamKey};
use crate::budget::Budgets;
use crate::message::Scratch;

/// What a client sends first (RFC 9113 §3.4).
pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// The server's end of an HTTP/2 connection.
#[derive(Debug)]
pub struct Connection {
    pub(super) settings: Settings,
    pub(super) reading: Reading,
    pub(super) streams: Streams,
    pub(super) budgets: Budgets,
    pub(super) decoder: Decoder,
    pub(super) encoder: Encoder,
    pub(super) scratch: Scratch,
    /// A field block that is still arriving, and its bytes so far.
    pub(super) block: Option<Block>,
    pub(super) fragments: Vec<u8>,
    pub(super) send_window: i64,
    pub(super) receive_window: u32,
    /// What `receive_window` is filled up to.
    pub(super) full_window: u32,
    /// The windows that a new stream starts with.
    pub(super) stream_send_window: u32,
    pub(super) stream_receive_window: u32,
    pub(super) has_peer_settings: bool,
    /// Streams above this one were opened by the latest read, so the peer cannot have seen any of
    /// their responses.
    pub(super) highest_id_before_read: u32,
    pub(super) shutdown: Shutdown,
}

/// What the next received byte belongs to. Payloads that may be long are taken as they come.
#[derive(Clone, Copy, Debug)]
pub(super) enum Reading {
    Preface,
    Header,
    Data(PartialData),
    Fragment(PartialFragment),
    Skip(u32),
    Failed(ConnectionError),
}

/// The outcome of reading a frame, or a part of one.
pub(super) enum Step<'input> {
    Incomplete,
    Continue,
    Emit(Event<'input>),
}

pub(super) type Outcome<'input> = Result<Step<'input>, ConnectionError>;

impl Connection {
    /// Starts a connection and appends the server's preface to `out`.
    pub fn new(settings: Settings, out: &mut Vec<u8>) -> Self {
        let settings = settings.clamped();
        frame::settings::encode(&settings, out);
        frame::window_update::encode(0, settings.connection_window() - DEFAULT_WINDOW, out);
        Self {
            settings,
            reading: Reading::Preface,
            streams: Streams::default(),
            budgets: Budgets::new(settings.max_concurrent_streams),
            decoder: Decoder::default(),
            encoder: Encoder::default(),
            scratch: Scratch::default(),
            block: None,
            fragments: Vec::new(),
            send_window: DEFAULT_WINDOW.into(),
            receive_window: settings.connection_window(),
            full_window: settings.connection_window(),
            stream_send_window: DEFAULT_WINDOW,
            // §6.9.3: a smaller window binds the peer only once it has acknowledged it.
            stream_receive_window: settings.initial_window_size.max(DEFAULT_WINDOW),
            has_peer_settings: false,
            highest_id_before_read: 0,
            shutdown: Shutdown::Serving,
        }
    }

    /// Says that the bytes given next came from a new read, at this time on any steady clock.
    pub fn handle_read(&mut self, now_ms: u64) {
        self.budgets.handle_time(now_ms);
        self.highest_id_before_read = self.streams.highest_id();
    }

    /// Takes bytes off the front of `input` until there is an event.
    ///
    /// `None` asks for more bytes. Less than 1 KiB is then left in `input`, and must be given again.
    ///
    /// # Errors
    ///
    /// The connection is over, and GOAWAY is in `out`.
    #[inline]
    pub fn handle_input<'input>(
        &mut self,
        input: &mut &'input [u8],
        sink: &mut impl FieldSink,
        out: &mut Vec<u8>,
    ) -> Result<Option<Event<'input>>, ConnectionError> {
        loop {
            let outcome = match self.reading {
                Reading::Header => self.read_frame(input, sink, out),
                Reading::Data(partial) => Ok(self.read_data(partial, input)),
                Reading::Fragment(partial) => self.read_fragment(partial, input, sink, out),
                Reading::Skip(count) => Ok(self.skip(count, input)),
                Reading::Preface => self.read_preface(input),
                Reading::Failed(error) => return Err(error),
            };
            match outcome {
                Ok(Step::Continue) => {}
                Ok(Step::Incomplete) => return Ok(None),
                Ok(Step::Emit(event)) => return Ok(Some(event)),
                Err(error) => {
                    self.close(error.code, error.reason, out);
                    return Err(error);
                }
            }
        }
    }

    /// How many streams count against the limit, including answered ones whose request goes on.
    pub fn open_streams(&self) -> usize {
        self.streams.len()
    }

    /// The open stream with this identifier.
    pub fn stream(&self, id: u32) -> Option<StreamKey> {
        match self.streams.find(id) {
            Found::Live(key) => Some(key),
            _ => None,
        }
    }

    /// The stream whose field block has begun and not ended, or zero while the client's preface
    /// is incomplete. Nothing else can arrive meanwhile, so the owner should time it.
    pub fn incomplete_head(&self) -> Option<u32> {
        if self.has_peer_settings {
            self.block.map(|block| block.stream_id)
        } else {
            Some(0)
        }
    }

    /// Gives back the memory that an idle connection does not need.
    pub fn shrink(&mut self) {
        self.streams.shrink();
        self.decoder.shrink();
        self.encoder.shrink();
        self.scratch = Scratch::default();
        self.fragments.shrink_to_fit();
    }

    fn read_preface(&mut self, input: &mut &[u8]) -> Outcome<'static> {
        if let Some(rest) = input.strip_prefix(PREFACE) {
            *input = rest;
            self.reading = Reading::Header;
            Ok(Step::Continue)
        } else if PREFACE.starts_with(input) {
            Ok(Step::Incomplete)
        } else {
            Err(ConnectionError::protocol(
                "the connection preface is invalid",
            ))
        }
    }

    /// Reads a frame's header and the fixed part of its payload, or nothing.
    #[inline]
    fn read_frame<'input>(
        &mut self,
        input: &mut &'input [u8],
        sink: &mut impl FieldSink,
        out: &mut Vec<u8>,
    ) -> Outcome<'input> {
        let Some((header, mut rest)) = Header::parse(input) else {
            return Ok(Step::Incomplete);
        };
        self.check_header(header)?;
        let payload = &mut rest;
        let step = match header.kind {
            frame::HEADERS => self.handle_headers(header, payload, sink, out),
            frame::DATA => self.handle_data(header, payload, out),
            frame::CONTINUATION => self.handle_continuation(header),
            frame::WINDOW_UPDATE => self.handle_window_update(header, payload, out),
            frame::RST_STREAM => self.handle_rst_stream(header, payload),
            frame::PRIORITY => self.handle_priority(header, payload, out),
            frame::SETTINGS => self.handle_settings(header, payload, out),
            frame::PING => self.handle_ping(header, payload, out),
            frame::GOAWAY => self.handle_goaway(header),
            // §8.4
            frame::PUSH_PROMISE => Err(ConnectionError::protocol("a client sent PUSH_PROMISE")),
            // §5.5
            _ => self.ignore_frame(header),
        }?;
        if !matches!(step, Step::Incomplete) {
            *input = rest;
        }
        Ok(step)
    }

    #[inline]
    fn check_header(&self, header: Header) -> Result<(), ConnectionError> {
        // §3.4
        if !self.has_peer_settings && (header.kind != frame::SETTINGS || header.has(frame::ACK)) {
            return Err(ConnectionError::protocol("the first frame is not SETTINGS"));
        }
        // §4.2
        if header.len > self.settings.max_frame_size {
            return Err(ConnectionError::frame_size(
                "a frame exceeds SETTINGS_MAX_FRAME_SIZE",
            ));
        }
        // §4.3
        if self.block.is_some() && header.kind != frame::CONTINUATION {
            return Err(ConnectionError::protocol(
                "another frame interrupts a field block",
            ));
        }
        Ok(())
    }

    pub(super) fn ignore_frame(&mut self, header: Header) -> Outcome<'static> {
        self.budgets.charge_frames(1)?;
        self.reading = Reading::Skip(header.len);
        Ok(Step::Continue)
    }

    fn skip(&mut self, mut count: u32, input: &mut &[u8]) -> Step<'static> {
        frame::take(input, &mut count);
        if count > 0 {
            self.reading = Reading::Skip(count);
            return Step::Incomplete;
        }
        self.reading = Reading::Header;
        Step::Continue
    }
}
