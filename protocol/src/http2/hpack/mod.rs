//! Header compression (RFC 7541).

mod decoder;
mod dynamic_table;
mod encoder;
mod static_table;

pub use decoder::Decoder;
pub use encoder::Encoder;

pub use crate::message::{DecodeError, FIELD_OVERHEAD, Field};

/// The size that both dynamic tables start with (RFC 9113 §6.5.2). Neither grows past it.
pub const TABLE_SIZE: usize = 4096;
