//! Bounds on the work that a peer can cause without being served (RFC 9113 §10.5, RFC 9114 §10.5).
//!
//! Each budget starts full, and refills with time and with useful work. So an honest client, whose
//! resets and control frames are in proportion to what it fetches, never runs out.

/// How many resets, or frames that carry no message, may come in a burst, besides those that the
/// stream limit explains. A browser that leaves a page cancels a few hundred requests at most.
const BURST: u32 = 1000;
/// How many of either may come each second, for ever.
const PER_SECOND: u32 = 100;
/// A reset costs what two responses earn, so resetting every request runs the budget down even if
/// each one is answered first.
const RESET_COST: u32 = 2;
/// Clients surround a request with PRIORITY, WINDOW_UPDATE, PING and RST_STREAM frames.
const FRAMES_PER_RESPONSE: u32 = 8;
/// A DATA frame may be answered with two WINDOW_UPDATE frames and a PING that measures the path.
const FRAMES_PER_DATA: u32 = 4;
/// A client that reads in small pieces may send two WINDOW_UPDATE frames for each.
const BYTES_PER_FRAME: usize = 128;

/// Says which budget has run out.
pub(crate) struct Spent(pub(crate) &'static str);

#[derive(Debug)]
pub(crate) struct Budgets {
    resets: Bucket,
    frames: Bucket,
    refilled_at_ms: u64,
}

#[derive(Debug)]
struct Bucket {
    left: u32,
    capacity: u32,
}

impl Budgets {
    pub(crate) fn new(max_streams: u32) -> Self {
        // A huge stream limit means "no limit", and must not switch the budgets off.
        let streams = max_streams.min(10_000);
        Self {
            resets: Bucket::full((BURST + streams) * RESET_COST),
            frames: Bucket::full(BURST + streams * 4),
            refilled_at_ms: 0,
        }
    }

    pub(crate) fn handle_time(&mut self, now_ms: u64) {
        const STEP_MS: u64 = 1000 / PER_SECOND as u64;
        let steps = now_ms.saturating_sub(self.refilled_at_ms) / STEP_MS;
        self.refilled_at_ms += steps * STEP_MS;
        let steps = u32::try_from(steps).unwrap_or(u32::MAX);
        self.resets.add(steps.saturating_mul(RESET_COST));
        self.frames.add(steps);
    }

    #[inline]
    pub(crate) fn credit_response(&mut self) {
        self.resets.add(1);
        self.frames.add(FRAMES_PER_RESPONSE);
    }

    #[inline]
    pub(crate) fn credit_data(&mut self, len: usize) {
        self.frames
            .add(FRAMES_PER_DATA + (len / BYTES_PER_FRAME) as u32);
    }

    /// A stream was cancelled before its response could be of use, or had to be refused.
    pub(crate) fn charge_reset(&mut self) -> Result<(), Spent> {
        self.resets
            .take(RESET_COST, "too many streams were reset or refused")
    }

    /// A frame brought no part of a request, and took the work of `count` plain ones.
    pub(crate) fn charge_frames(&mut self, count: u32) -> Result<(), Spent> {
        self.frames.take(count, "too many frames carry no request")
    }
}

impl Bucket {
    fn full(capacity: u32) -> Self {
        Self {
            left: capacity,
            capacity,
        }
    }

    #[inline]
    fn add(&mut self, amount: u32) {
        self.left = self.left.saturating_add(amount).min(self.capacity);
    }

    fn take(&mut self, amount: u32, reason: &'static str) -> Result<(), Spent> {
        self.left = self.left.checked_sub(amount).ok_or(Spent(reason))?;
        Ok(())
    }
}
