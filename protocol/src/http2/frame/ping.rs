//! PING (RFC 9113 §6.7).

use super::goaway::{DRAIN_PING, Shutdown};
use super::{ACK, Header, PING, take_array};
use crate::http2::connection::{Outcome, Step};
use crate::http2::{Connection, ConnectionError};

impl Connection {
    pub(in crate::http2) fn handle_ping(
        &mut self,
        header: Header,
        payload: &mut &[u8],
        out: &mut Vec<u8>,
    ) -> Outcome<'static> {
        if header.stream_id != 0 {
            return Err(ConnectionError::protocol("PING on a stream"));
        }
        if header.len != 8 {
            return Err(ConnectionError::frame_size("PING is not 8 bytes long"));
        }
        let Some(opaque) = take_array(payload) else {
            return Ok(Step::Incomplete);
        };
        self.budgets.charge_frames(1)?;
        if !header.has(ACK) {
            super::encode(PING, ACK, 0, &opaque, out);
        } else if opaque == DRAIN_PING && self.shutdown == Shutdown::Announced {
            self.shutdown = Shutdown::Acknowledged;
        }
        Ok(Step::Continue)
    }
}
