//! Response fields to field blocks (RFC 9204 §4.5).

use super::static_table::{self, LONGEST_NAME};
use crate::message::{integer, is_secret, is_unsendable, string};

/// Appends a block: a response's head, or its trailers if there is no `status`.
///
/// Names may be in any case. Fields that only mean something on an HTTP/1 connection are left out,
/// and whitespace around values is removed (RFC 9114 §4.2).
#[inline]
pub fn encode<'a>(
    status: Option<u16>,
    fields: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
    out: &mut Vec<u8>,
) {
    out.extend_from_slice(&[0, 0]);
    if let Some(status) = status {
        field(
            b":status",
            &[100, 10, 1].map(|unit| b'0' + (status / unit % 10) as u8),
            out,
        );
    }
    fields
        .into_iter()
        .for_each(|(name, value)| field(name, value.trim_ascii(), out));
}

fn field(name: &[u8], value: &[u8], out: &mut Vec<u8>) {
    let mut room = [0; LONGEST_NAME];
    // No name that is treated specially is longer.
    let lower = room.get_mut(..name.len()).map_or(&[][..], |lower| {
        lower.copy_from_slice(name);
        lower.make_ascii_lowercase();
        lower
    });
    let never_indexed = u8::from(is_secret(lower));
    match static_table::find(lower, value) {
        Some((index, true)) => return integer::encode(index, 6, 0xc0, out),
        Some((index, false)) => integer::encode(index, 4, 0x50 | never_indexed << 5, out),
        None if is_unsendable(lower) => return,
        None => {
            integer::encode(name.len(), 3, 0x20 | never_indexed << 4, out);
            out.extend(name.iter().map(u8::to_ascii_lowercase));
        }
    }
    string::encode(value, value.len() >= string::MIN_CODED_LEN, out);
}
