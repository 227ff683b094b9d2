//! MySQL's packets, and its errors.

use bytes::BytesMut;
use mysql_common::constants::{CapabilityFlags, MAX_PAYLOAD_LEN};
use mysql_common::proto::MySerialize;
use mysql_common::proto::codec::packet_to_chunks;
use reactor_server::net::Stream;

use crate::error::{Error, ErrorKind, Result};

/// With FOUND_ROWS an update counts the rows that it matched, as on the other databases.
pub(super) const CAPABILITIES: CapabilityFlags = CapabilityFlags::CLIENT_PROTOCOL_41
    .union(CapabilityFlags::CLIENT_LONG_PASSWORD)
    .union(CapabilityFlags::CLIENT_SECURE_CONNECTION)
    .union(CapabilityFlags::CLIENT_PLUGIN_AUTH)
    .union(CapabilityFlags::CLIENT_PLUGIN_AUTH_LENENC_CLIENT_DATA)
    .union(CapabilityFlags::CLIENT_TRANSACTIONS)
    .union(CapabilityFlags::CLIENT_FOUND_ROWS)
    .union(CapabilityFlags::CLIENT_MULTI_STATEMENTS)
    .union(CapabilityFlags::CLIENT_MULTI_RESULTS)
    .union(CapabilityFlags::CLIENT_PS_MULTI_RESULTS);

/// Room for the packets that are not rows, however low the limit on results is.
const LEAST_LIMIT: usize = 1 << 20;

pub(super) struct Wire {
    pub(super) stream: Stream,
    pub(super) sequence: u8,
    /// The first parts of a packet that comes in several.
    partial: Vec<u8>,
}

pub(super) fn malformed<T>(_: T) -> Error {
    Error::broken("the server does not speak MySQL's protocol")
}

pub(super) fn serialized(message: &impl MySerialize) -> Vec<u8> {
    let mut payload = Vec::new();
    message.serialize(&mut payload);
    payload
}

/// Gives the next sequence number.
pub(super) fn send(stream: &mut Stream, sequence: u8, mut payload: &[u8]) -> u8 {
    let mut out = BytesMut::new();
    let next = packet_to_chunks(sequence, &mut payload, &mut out);
    stream.send(&out);
    next
}

impl Wire {
    pub(super) fn new(stream: Stream, sequence: u8) -> Self {
        let partial = Vec::new();
        Self {
            stream,
            sequence,
            partial,
        }
    }

    pub(super) fn command(&mut self, command: &impl MySerialize) {
        self.begin(&serialized(command));
    }

    pub(super) fn begin(&mut self, payload: &[u8]) {
        self.sequence = 0;
        self.send(payload);
    }

    pub(super) fn send(&mut self, payload: &[u8]) {
        self.sequence = send(&mut self.stream, self.sequence, payload);
    }

    /// Cancel-safe.
    pub(super) async fn receive(&mut self, max_result_bytes: usize) -> Result<Vec<u8>> {
        loop {
            if let Some((&[low, middle, high, sequence], rest)) =
                self.stream.buffered().split_first_chunk()
            {
                let len = u32::from_le_bytes([low, middle, high, 0]) as usize;
                if self.partial.len() + len > max_result_bytes.max(LEAST_LIMIT) {
                    return Err(Error::too_large(max_result_bytes));
                } else if let Some(part) = rest.get(..len) {
                    self.partial.extend_from_slice(part);
                    self.stream.consume(4 + len);
                    self.sequence = sequence.wrapping_add(1);
                    if len < MAX_PAYLOAD_LEN {
                        return Ok(std::mem::take(&mut self.partial));
                    }
                    continue;
                }
            }
            self.stream.fill().await.map_err(Error::broken)?;
        }
    }
}

/// Reads an error packet, whose SQL state is missing if it comes in place of the greeting.
pub(super) fn error(packet: &[u8]) -> Error {
    let [_, low, high, rest @ ..] = packet else {
        return malformed(());
    };
    let code = u16::from_le_bytes([*low, *high]);
    let message = String::from_utf8_lossy(
        rest.strip_prefix(b"#")
            .and_then(|it| it.get(5..))
            .unwrap_or(rest),
    );
    let after = |words: &str, quote: char| message.rsplit_once(words)?.1.split(quote).nth(1);
    let (kind, constraint) = match code {
        1062 | 1586 => {
            // The server's words quote the value. MySQL puts the table's name before the key's.
            let key = after(" for key ", '\'').and_then(|key| key.rsplit('.').next());
            let message = format_args!("duplicate entry for key '{}'", key.unwrap_or_default());
            return Error::reported(ErrorKind::Unique, message, code, key);
        }
        1216 | 1217 | 1451 | 1452 => (ErrorKind::ForeignKey, after("CONSTRAINT ", '`')),
        1048 | 1364 => (ErrorKind::NotNull, message.split('\'').nth(1)),
        3819 => (ErrorKind::Check, message.split('\'').nth(1)),
        4025 => (ErrorKind::Check, after("CONSTRAINT ", '`')),
        1020 | 1213 => (ErrorKind::Conflict, None),
        1205 | 1317 | 1969 | 3024 => (ErrorKind::Timeout, None),
        1021 | 1114 => (ErrorKind::DiskFull, None),
        1040 | 1053 | 1927 | 4031 => (ErrorKind::Unavailable, None),
        _ => (ErrorKind::Other, None),
    };
    Error::reported(kind, &message, code, constraint)
}
