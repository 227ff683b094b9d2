//! PRIORITY (RFC 9113 §6.3). The scheme is deprecated, so the frame is checked and ignored.

use super::{Header, take_array, u31};
use crate::http2::connection::{Outcome, Reading, Step};
use crate::http2::{Connection, ConnectionError, ErrorCode, StreamError};

pub(super) const LEN: u32 = 5;
/// RFC 7540 §5.3.1
pub(super) const DEPENDS_ON_ITSELF: &str = "a stream depends on itself";

impl Connection {
    pub(in crate::http2) fn handle_priority(
        &mut self,
        header: Header,
        payload: &mut &[u8],
        out: &mut Vec<u8>,
    ) -> Outcome<'static> {
        if header.stream_id == 0 {
            return Err(ConnectionError::protocol("PRIORITY on stream 0"));
        }
        if header.len != LEN {
            self.reading = Reading::Skip(header.len);
            let error =
                StreamError::new(ErrorCode::FRAME_SIZE_ERROR, "PRIORITY is not 5 bytes long");
            return self.stream_error(header.stream_id, error, out);
        }
        let Some(fields) = take_array(payload) else {
            return Ok(Step::Incomplete);
        };
        if dependency(fields) == header.stream_id {
            return self.stream_error(
                header.stream_id,
                StreamError::protocol(DEPENDS_ON_ITSELF),
                out,
            );
        }
        self.budgets.charge_frames(1)?;
        Ok(Step::Continue)
    }
}

pub(super) fn dependency([stream_id @ .., _weight]: [u8; LEN as usize]) -> u32 {
    u31(stream_id)
}
