//! Ends connections whose peer has stopped reading, whatever protocol they speak.

use std::time::Duration;

use slab::Slab;

use super::{Slot, Token};
use crate::io::Tick;

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Stalls {
    pub(super) timeout_sec: u64,
    blocked: Vec<Blocked>,
    last_sweep: Tick,
}

struct Blocked {
    token: Token,
    since: Tick,
    progress: Option<(u32, usize)>,
}

impl Stalls {
    pub(super) fn watch(&mut self, slot: &mut Slot) {
        if !std::mem::replace(&mut slot.stalled, true) {
            self.blocked.push(Blocked {
                token: slot.token,
                since: Tick::now(),
                progress: None,
            });
        }
    }

    pub(super) fn next_sweep(&self) -> Tick {
        match self.blocked.is_empty() {
            true => Tick::NEVER,
            false => self.last_sweep.after(SWEEP_INTERVAL),
        }
    }

    pub(super) fn sweep(&mut self, slots: &mut Slab<Slot>) {
        let now = Tick::now();
        if now < self.next_sweep() {
            return;
        }
        self.last_sweep = now;
        self.blocked.retain_mut(|blocked| {
            let Some(slot) = blocked.token.find(slots) else {
                return false;
            };
            slot.stalled = !slot.writable && slot.error == 0;
            // A socket turns writable only when a third of its buffer is free, which can take a
            // slow reader minutes. The kernel's queue length shows smaller steps.
            let progress = Some((slot.sent, slot.queued_in_kernel()));
            if std::mem::replace(&mut blocked.progress, progress) != progress {
                blocked.since = now;
            } else if slot.stalled && now >= blocked.since.plus_timeout(self.timeout_sec) {
                // A reset frees the kernel's queue too.
                let _ = rustix::net::sockopt::set_socket_linger(&slot.fd, Some(Duration::ZERO));
                slot.fail(libc::ETIMEDOUT);
            }
            slot.stalled
        });
    }
}
