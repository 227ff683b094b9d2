//! Header compression (RFC 7541).

mod decoder;
mod dynamic_table;
mod encoder;
mod huffman;
mod integer;
mod static_table;

pub use decoder::{Decoder, Field};
pub use encoder::Encoder;

/// The size that both dynamic tables start with (RFC 9113 §6.5.2). Neither grows past it.
pub const TABLE_SIZE: usize = 4096;

/// What a field costs beyond its name and value, in a table or a field list (RFC 7541 §4.1).
pub const FIELD_OVERHEAD: usize = 32;

/// Why a field block cannot be decoded. The tables are out of step afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecodeError {
    /// The block ends inside a field.
    Truncated,
    /// An integer is larger than any length or index can be.
    IntegerTooLarge,
    /// An index is zero or beyond both tables.
    UnknownIndex,
    /// A Huffman string holds the end-of-string symbol or is wrongly padded.
    InvalidHuffman,
    /// A table size update exceeds the announced limit.
    TableTooLarge,
    /// A table size update follows a field.
    LateSizeUpdate,
}

impl DecodeError {
    /// The cause in words.
    pub fn reason(self) -> &'static str {
        match self {
            Self::Truncated => "the field block ends inside a field",
            Self::IntegerTooLarge => "an HPACK integer is too large",
            Self::UnknownIndex => "an HPACK index is in neither table",
            Self::InvalidHuffman => "a Huffman string is invalid",
            Self::TableTooLarge => "a table size update exceeds SETTINGS_HEADER_TABLE_SIZE",
            Self::LateSizeUpdate => "a table size update follows a field",
        }
    }
}
