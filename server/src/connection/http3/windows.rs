//! Fits what QUIC may buffer for a connection to its need. All growth is charged to the worker's
//! body budget, and does not happen if that has nothing to spare.

use quinn_proto::{Connection, Dir, VarInt};

use crate::config::Config;
use crate::http::budget::WindowCharge;
use crate::quic::{self, MIN_SEND_WINDOW};

/// Enough for a gigabit a second at 60 ms.
const MAX_SEND_WINDOW: usize = 8 << 20;

pub(super) struct Windows {
    sending: WindowCharge,
    receiving: WindowCharge,
    stream_window: u32,
    max_streams: u32,
    /// What has been taken from QUIC since the last adjustment.
    read: usize,
    /// While the window is grown: the same since the client was last told, and the paused streams.
    unannounced: usize,
    paused: usize,
}

impl Windows {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            sending: WindowCharge::default(),
            receiving: WindowCharge::default(),
            stream_window: config.http3.stream_window_size,
            max_streams: quic::max_streams(config),
            read: 0,
            unannounced: 0,
            paused: 0,
        }
    }

    pub(super) fn note_read(&mut self, len: usize) {
        self.read += len;
    }

    pub(super) fn for_sending(&self) -> u64 {
        (MIN_SEND_WINDOW + self.sending.bytes()) as u64
    }

    /// `paused` streams are not being read, and `has_waiting` says whether any waits to send.
    pub(super) fn adjust(&mut self, quic: &mut Connection, paused: usize, has_waiting: bool) {
        self.adjust_sending(quic, has_waiting);
        self.adjust_receiving(quic, paused);
        // quinn-proto tells of freed streams only in batches of an eighth of the limit, which a client
        // near the limit would wait for in vain.
        if quic.streams().remote_open_streams(Dir::Bi)
            >= u64::from(self.max_streams - self.max_streams / 4)
        {
            quic.set_max_concurrent_streams(Dir::Bi, 0u32.into());
            quic.set_max_concurrent_streams(Dir::Bi, self.max_streams.into());
        }
    }

    /// Twice the congestion window lets that grow.
    fn adjust_sending(&mut self, quic: &mut Connection, has_waiting: bool) {
        if has_waiting {
            let path = usize::try_from(quic.congestion_state().window()).unwrap_or(usize::MAX);
            let wanted = path.saturating_mul(2).min(MAX_SEND_WINDOW);
            self.sending
                .add_up_to(wanted.saturating_sub(self.for_sending() as usize));
        } else if !has_undelivered(quic) {
            self.sending.shrink_to(0);
        }
        quic.set_send_window(self.for_sending());
    }

    /// Each paused stream may fill its own window, and that must leave the others theirs. Credit
    /// cannot be taken back, so the window shrinks only by what has been read.
    fn adjust_receiving(&mut self, quic: &mut Connection, paused: usize) {
        let wanted = paused
            .saturating_sub(1)
            .saturating_mul(self.stream_window as usize);
        let (held, read) = (self.receiving.bytes(), std::mem::take(&mut self.read));
        match wanted.checked_sub(held) {
            Some(0) if held == 0 => return,
            Some(lacking) => _ = self.receiving.add_up_to(lacking),
            None => self
                .receiving
                .shrink_to(held.saturating_sub(read).max(wanted)),
        }
        let window = quic::receive_window(self.stream_window, self.receiving.bytes());
        // quinn-proto announces credit in eighths of the window, and less than that may be free. It
        // announces any growth at once.
        self.unannounced += read;
        if self.unannounced >= self.stream_window as usize / 4 || paused < self.paused {
            self.unannounced = 0;
            quic.set_receive_window(VarInt::from_u64(window.into_inner() - 1).unwrap_or(window));
        }
        self.paused = paused;
        quic.set_receive_window(window);
    }
}

/// Whether any response is not yet acknowledged in full. The control stream never ends.
pub(super) fn has_undelivered(quic: &mut Connection) -> bool {
    quic.streams().send_streams() > 1
}
