//! What the streams of one connection share.

use super::frame::{self, Header};
use super::unidirectional::{CONTROL, ENABLE_CONNECT_PROTOCOL, MAX_FIELD_SECTION_SIZE, Peer};
use super::{ConnectionError, qpack, varint};
use crate::budget::Budgets;
use crate::message::Scratch;

/// An ignored frame counts once more for each this many bytes, as it would on HTTP/2.
const BYTES_PER_FRAME: u64 = 16 * 1024;
/// RFC 9114 §7.2.4.1: it means nothing, and keeps clients able to ignore what they do not know.
const RESERVED_SETTING: u64 = 0x1f * 3 + 0x21;

/// The server's end of an HTTP/3 connection.
#[derive(Debug)]
pub struct Connection {
    pub(super) max_section_size: u32,
    pub(super) budgets: Budgets,
    pub(super) decoder: qpack::Decoder,
    pub(super) scratch: Scratch,
    pub(super) peer: Peer,
}

impl Connection {
    /// Starts a connection, and appends the start of the server's control stream to `control`.
    ///
    /// `max_section_size` bounds a head or trailers, counting 32 extra bytes for each field.
    pub fn new(max_streams: u32, max_section_size: u32, control: &mut Vec<u8>) -> Self {
        varint::encode(CONTROL, control);
        frame::encode(frame::SETTINGS, control, |out| {
            let settings = [
                [MAX_FIELD_SECTION_SIZE, max_section_size.into()],
                [ENABLE_CONNECT_PROTOCOL, 1],
                [RESERVED_SETTING, 0],
            ];
            settings
                .as_flattened()
                .iter()
                .for_each(|&it| varint::encode(it, out));
        });
        Self {
            max_section_size,
            budgets: Budgets::new(max_streams),
            decoder: qpack::Decoder::default(),
            scratch: Scratch::default(),
            peer: Peer::default(),
        }
    }

    /// Refills the budgets, given the time on any steady clock.
    pub fn handle_time(&mut self, now_ms: u64) {
        self.budgets.handle_time(now_ms);
    }

    /// Says that a response has begun.
    #[inline]
    pub fn credit_response(&mut self) {
        self.budgets.credit_response();
    }

    /// Says that `len` bytes of a response's body were sent.
    #[inline]
    pub fn credit_data(&mut self, len: usize) {
        self.budgets.credit_data(len);
    }

    /// Says that a stream was cancelled before its response, or had to be refused.
    pub fn charge_reset(&mut self) -> Result<(), ConnectionError> {
        Ok(self.budgets.charge_reset()?)
    }

    /// Says that `count` frames, of HTTP/3's or QUIC's, brought no part of a request.
    pub fn charge_frames(&mut self, count: u64) -> Result<(), ConnectionError> {
        Ok(self
            .budgets
            .charge_frames(count.try_into().unwrap_or(u32::MAX))?)
    }

    /// Gives back the memory that an idle connection does not need.
    pub fn shrink(&mut self) {
        (self.decoder, self.scratch) = Default::default();
    }

    pub(super) fn charge_ignored(&mut self, header: Header) -> Result<(), ConnectionError> {
        self.charge_frames(1 + header.len / BYTES_PER_FRAME)
    }
}
