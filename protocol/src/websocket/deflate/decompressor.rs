//! Inflates incoming messages (RFC 7692 §7.2.2).

use flate2::{Decompress, FlushDecompress, Status};

use super::{TAIL, Workspace};
use crate::websocket::Error;

/// The most that one call inflates.
const STEP: usize = 32 * 1024;

pub(in crate::websocket) struct Decompressor {
    keeps_context: bool,
    /// Held during a message, and between messages if context is kept.
    inflater: Option<Box<Decompress>>,
    /// How much of the tail the message still lacks. An empty message lacks none, nor does one that
    /// stops at a block marked final.
    tail_due: usize,
}

impl Decompressor {
    pub(in crate::websocket) fn new(keeps_context: bool) -> Self {
        Self {
            keeps_context,
            inflater: None,
            tail_due: 0,
        }
    }

    /// Returns how much of `input` was used, some output, and whether the message is complete.
    pub(in crate::websocket) fn inflate<'a>(
        &mut self,
        input: &[u8],
        ends_message: bool,
        workspace: &'a mut Workspace,
    ) -> Result<(usize, &'a [u8], bool), Error> {
        let inflater = self.inflater.get_or_insert_with(|| {
            let spare = workspace.inflater.take();
            spare.unwrap_or_else(|| Box::new(Decompress::new(false)))
        });
        let is_tail = ends_message && input.is_empty();
        let source = match is_tail {
            true => &TAIL[TAIL.len() - self.tail_due..],
            false => input,
        };
        let out = &mut workspace.inflated;
        out.resize(STEP, 0);
        let before = (inflater.total_in(), inflater.total_out());
        let status = inflater.decompress(source, out, FlushDecompress::Sync);
        let status = status.or(Err(Error::NotDeflate))?;
        let read = (inflater.total_in() - before.0) as usize;
        let written = (inflater.total_out() - before.1) as usize;

        if status == Status::StreamEnd {
            // More blocks may follow one that is marked final (§7.2.3.4).
            inflater.reset(false);
            self.tail_due = 0;
        } else if read + written == 0 && !source.is_empty() {
            return Err(Error::NotDeflate);
        } else if is_tail {
            self.tail_due -= read;
        } else if read > 0 {
            self.tail_due = TAIL.len();
        }
        let is_complete = is_tail && self.tail_due == 0 && written < STEP;
        if is_complete && !self.keeps_context {
            inflater.reset(false);
            workspace.inflater = self.inflater.take();
        }
        Ok((if is_tail { 0 } else { read }, &out[..written], is_complete))
    }
}
