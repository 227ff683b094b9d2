//! What HTTP/2 and HTTP/3 have in common: the rules for fields, and how HPACK and QPACK write text.

mod class;
pub(crate) mod huffman;
pub(crate) mod integer;
mod section;
pub(crate) mod string;

pub(crate) use class::{Class, is_secret, is_unsendable};
pub(crate) use section::{Framing, Refusal, Scratch, Section};

/// What a field costs beyond its name and value, in a table or a field list (RFC 7541 §4.1).
pub const FIELD_OVERHEAD: usize = 32;

/// Why a field block cannot be decoded.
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
    /// A QPACK block refers to a dynamic table, and none was offered.
    NoDynamicTable,
}

impl DecodeError {
    /// The cause in words.
    pub fn reason(self) -> &'static str {
        match self {
            Self::Truncated => "the field block ends inside a field",
            Self::IntegerTooLarge => "an integer in a field block is too large",
            Self::UnknownIndex => "a field's index is in neither table",
            Self::InvalidHuffman => "a Huffman string is invalid",
            Self::TableTooLarge => "a table size update exceeds SETTINGS_HEADER_TABLE_SIZE",
            Self::LateSizeUpdate => "a table size update follows a field",
            Self::NoDynamicTable => "a field block uses the dynamic table, whose capacity is 0",
        }
    }
}

/// A decoded field, borrowed from the block or the decoder.
#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    /// The name as it was sent.
    pub name: &'a [u8],
    /// The value as it was sent.
    pub value: &'a [u8],
    pub(crate) class: Class,
}

/// Names a stream. Using it after the stream has closed does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamKey {
    pub(crate) id: u32,
    pub(crate) slot: u32,
}

impl StreamKey {
    /// For an owner that keeps the table of streams itself.
    pub fn new(id: u32, slot: u32) -> Self {
        Self { id, slot }
    }

    /// A number that no other stream of the connection has. On HTTP/2 it is the identifier.
    pub fn id(self) -> u32 {
        self.id
    }

    /// A number below the stream limit that no other open stream has, to index the owner's table.
    pub fn slot(self) -> usize {
        self.slot as usize
    }
}

/// What the engine knows of a new request, beyond what the sink was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// The stream to answer on.
    pub stream: StreamKey,
    /// Whether the head is the whole request.
    pub is_complete: bool,
    /// The declared length of the body, which the engine enforces.
    pub content_length: Option<u64>,
    /// Whether the client waits for `100 Continue`.
    pub expects_continue: bool,
    /// Whether the fields exceed the limit. The sink then holds only some of them and no request
    /// line, and the right answer is 431.
    pub is_oversized: bool,
}

/// Receives the fields of a request's head or trailers as they are decoded.
///
/// A whole block arrives within one call of an engine. What the sink holds means something only if
/// that call announces a head or trailers.
pub trait FieldSink {
    /// A block begins: forget the one before.
    fn start(&mut self);

    /// A valid field with a lower-case name. Cookies arrive joined into one field, and the
    /// authority, however it was sent, as one `host` field.
    fn field(&mut self, name: &[u8], value: &[u8]);

    /// Follows the last field of a request's head.
    fn request_line(&mut self, line: RequestLine<'_>);
}

/// The pseudo-fields of a request. All are valid UTF-8.
#[derive(Clone, Copy, Debug)]
pub struct RequestLine<'a> {
    /// The method, a token.
    pub method: &'a [u8],
    /// The path and query; `*` for a server-wide OPTIONS; the authority for a plain CONNECT.
    pub target: &'a [u8],
    /// What an extended CONNECT wants to speak, such as `websocket`.
    pub protocol: Option<&'a [u8]>,
}
