//! CONTINUATION (RFC 9113 §6.10).

use super::{CONTINUATION, END_HEADERS, Header, SUBSTANTIAL_LEN};
use crate::http2::connection::{Outcome, Step};
use crate::http2::settings::MIN_FRAME_SIZE;
use crate::http2::{Connection, ConnectionError};

impl Connection {
    pub(in crate::http2) fn handle_continuation(&mut self, header: Header) -> Outcome<'static> {
        if self
            .block
            .is_none_or(|block| block.stream_id != header.stream_id)
        {
            return Err(ConnectionError::protocol(
                "CONTINUATION continues no field block of its stream",
            ));
        }
        // The block's size bounds the number of long fragments, and the budget that of short ones.
        self.check_block_size(header.len)?;
        if header.len < SUBSTANTIAL_LEN && !header.has(END_HEADERS) {
            self.budgets.charge_frames(1)?;
        }
        self.expect_fragment(header, header.len, 0);
        Ok(Step::Continue)
    }
}

/// Frames the part of a block that does not fit its HEADERS frame.
pub(super) fn encode(stream_id: u32, rest: &[u8], out: &mut Vec<u8>) {
    let mut fragments = rest.chunks(MIN_FRAME_SIZE as usize).peekable();
    while let Some(fragment) = fragments.next() {
        let flags = if fragments.peek().is_none() {
            END_HEADERS
        } else {
            0
        };
        super::encode(CONTINUATION, flags, stream_id, fragment, out);
    }
}
