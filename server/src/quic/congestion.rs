//! quinn-proto's Cubic, with a way past it for CONNECTION_CLOSE.
//!
//! While stream data waits, quinn-proto holds a close behind the congestion window. A closed connection
//! reads no acknowledgement, so that window would never open, and the client would not be told.

use std::any::Any;
use std::cell::Cell;
use std::sync::Arc;
use std::time::Instant;

use quinn_proto::RttEstimator;
use quinn_proto::congestion::{Controller, ControllerFactory, Cubic};

thread_local! {
    static IS_LIFTED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `transmit` with no window and no pacing. Its connection must be closed, and so has only
/// that to send.
pub(super) fn lifted<T>(transmit: impl FnOnce() -> T) -> T {
    struct Restore;

    impl Drop for Restore {
        fn drop(&mut self) {
            IS_LIFTED.set(false);
        }
    }

    IS_LIFTED.set(true);
    let _restore = Restore;
    transmit()
}

pub(super) struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Liftable(Cubic::new(Arc::default(), now, mtu)))
    }
}

#[derive(Clone)]
struct Liftable(Cubic);

impl Controller for Liftable {
    fn window(&self) -> u64 {
        if IS_LIFTED.get() {
            u64::MAX
        } else {
            self.0.window()
        }
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet: u64) {
        self.0.on_sent(now, bytes, last_packet);
    }

    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        is_app_limited: bool,
        rtt: &RttEstimator,
    ) {
        self.0.on_ack(now, sent, bytes, is_app_limited, rtt);
    }

    fn on_end_acks(
        &mut self,
        now: Instant,
        in_flight: u64,
        is_app_limited: bool,
        largest: Option<u64>,
    ) {
        self.0.on_end_acks(now, in_flight, is_app_limited, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost: u64) {
        self.0.on_congestion_event(now, sent, is_persistent, lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.0.on_mtu_update(mtu);
    }

    fn initial_window(&self) -> u64 {
        self.0.initial_window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
