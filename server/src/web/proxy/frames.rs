//! Follows the frame boundaries of a WebSocket that passes through (RFC 6455 §5.2), so that a
//! Close frame can be put between two frames.

/// A Close frame from a server with the code 1001, "going away".
pub(super) const GOING_AWAY: &[u8] = b"\x88\x02\x03\xe9";

const CLOSE: u8 = 8;

#[derive(Default)]
pub(super) struct Frames {
    header: [u8; 14],
    header_len: usize,
    payload_left: u64,
    /// Whether a Close frame has begun. Nothing may follow it.
    pub(super) has_closed: bool,
}

impl Frames {
    pub(super) fn is_between(&self) -> bool {
        self.header_len == 0 && self.payload_left == 0
    }

    /// Steps over `data`, or only to the next boundary if it `stops`, and says how far.
    pub(super) fn pass(&mut self, data: &[u8], stops: bool) -> usize {
        let mut at = 0;
        while at < data.len() && !(stops && self.is_between()) {
            let payload = self.payload_left.min((data.len() - at) as u64);
            self.payload_left -= payload;
            at += payload as usize;
            if payload == 0 {
                self.note_header_byte(data[at]);
                at += 1;
            }
        }
        at
    }

    fn note_header_byte(&mut self, byte: u8) {
        self.header[self.header_len] = byte;
        self.header_len += 1;
        let [first, second, rest @ ..] = &self.header[..self.header_len] else {
            return;
        };
        let extended = match second & 0x7f {
            126 => 2,
            127 => 8,
            _ => 0,
        };
        if rest.len() == extended + 4 * usize::from(second >> 7) {
            let big_endian = |length, &byte| length << 8 | u64::from(byte);
            self.payload_left = match extended {
                0 => u64::from(second & 0x7f),
                _ => rest[..extended].iter().fold(0, big_endian),
            };
            self.has_closed |= first & 0x0f == CLOSE;
            self.header_len = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stops_at_the_next_boundary_from_anywhere() {
        let frames = [
            b"\x89\x00".to_vec(),
            [&b"\x02\x7e\x01\x00"[..], &[0x88; 256]].concat(),
            b"\x80\x7f\0\0\0\0\0\0\0\x03abc".to_vec(),
            b"\x81\x82maskhi".to_vec(),
        ];
        let (all, mut start) = (frames.concat(), 0);
        for frame in &frames {
            let end = start + frame.len();
            for cut in start + 1..=end {
                let mut tracker = Frames::default();
                assert_eq!(tracker.pass(&all[..cut], false), cut);
                assert_eq!(cut + tracker.pass(&all[cut..], true), end);
                assert!(tracker.is_between() && !tracker.has_closed);
            }
            start = end;
        }
        let mut tracker = Frames::default();
        tracker.pass(GOING_AWAY, false);
        assert!(tracker.has_closed);
    }
}
