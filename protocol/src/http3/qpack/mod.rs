//! Field compression (RFC 9204), with the static table alone.
//!
//! The server offers a dynamic table of capacity 0, and uses none of the client's. So no stream ever
//! waits for another, and a connection keeps no fields.

mod decoder;
mod encoder;
mod static_table;

pub use decoder::Decoder;
pub use encoder::encode;

use super::{ConnectionError, ErrorCode};
use crate::message::{DecodeError, integer};

/// §4.3: takes an instruction off the encoder stream, and says whether there was one.
pub(super) fn read_encoder_instruction(input: &mut &[u8]) -> Result<bool, ConnectionError> {
    const SET_CAPACITY_TO_ZERO: u8 = 0x20;
    match input.split_off_first() {
        None => Ok(false),
        Some(&SET_CAPACITY_TO_ZERO) => Ok(true),
        Some(_) => Err(ErrorCode::QPACK_ENCODER_STREAM_ERROR
            .closes("an instruction needs the dynamic table, whose capacity is 0")),
    }
}

/// §4.4: the same for the decoder stream, where only a stream's cancellation can be valid.
pub(super) fn read_decoder_instruction(input: &mut &[u8]) -> Result<bool, ConnectionError> {
    let mut rest = *input;
    let reason = match (input.first(), integer::decode_wide(&mut rest, 6)) {
        (None, _) | (Some(0x40..0x80), Err(DecodeError::Truncated)) => return Ok(false),
        (Some(0x40..0x80), Ok(_)) => {
            *input = rest;
            return Ok(true);
        }
        (Some(0x40..0x80), Err(_)) => "a stream's identifier is too large",
        _ => "an instruction acknowledges an entry that was never sent",
    };
    Err(ErrorCode::QPACK_DECODER_STREAM_ERROR.closes(reason))
}
