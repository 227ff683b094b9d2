//! The table of a worker's descriptors, and the turn that trades it with the kernel.

mod epoll;
mod provided;
mod ring;
mod slot;
mod stall;

use std::cell::RefCell;
use std::io;
use std::marker::PhantomData;
use std::os::fd::OwnedFd;

use slab::Slab;

use self::epoll::Epoll;
use self::ring::Ring;
use self::slot::Token;
pub(super) use self::slot::{Receive, Slot};
use self::stall::Stalls;
use super::Tick;
use crate::config::IoBackend;

/// How a worker learns of I/O.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backend {
    /// io_uring moves the data: multishot receives, and all of a turn's sends in one call.
    TunedRing,
    /// io_uring reports readiness, and system calls move the data.
    PlainRing,
    /// epoll reports readiness, and system calls move the data.
    Epoll,
}

impl Backend {
    /// The value of `io_backend` that it belongs to.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::TunedRing | Self::PlainRing => "io_uring",
            Self::Epoll => "epoll",
        }
    }
}

thread_local! {
    static DRIVER: RefCell<Option<Driver>> = const { RefCell::new(None) };
}

pub(super) struct Driver {
    poller: Poller,
    pub(super) table: Table,
    /// Where direct reads land before they are copied to a buffer of the right size.
    pub(super) scratch: Box<[u8]>,
    /// A turn was cut short, and may have left requests half submitted.
    broken: bool,
}

enum Poller {
    Ring(Box<Ring>),
    Epoll(Epoll),
}

#[derive(Default)]
pub(super) struct Table {
    pub(super) slots: Slab<Slot>,
    /// Slots with something to tell the kernel.
    changed: Vec<u32>,
    generation: u32,
    /// Counts turns, so that a socket can ration its direct system calls.
    pub(super) turn: u32,
    stalls: Stalls,
}

/// Takes the driver down when dropped.
pub(super) struct Guard(PhantomData<*const ()>);

impl Drop for Guard {
    fn drop(&mut self) {
        // One more turn sends what dropped sockets still had queued.
        let _ = turn(|| false);
        drop(DRIVER.take());
    }
}

/// Sets up the best back end that `wanted` allows, and says why a better one failed.
pub(super) fn install(wanted: IoBackend) -> io::Result<(Guard, Backend, Option<String>)> {
    let mut reason = None;
    if wanted != IoBackend::Epoll {
        match install_exactly(Backend::TunedRing) {
            Ok(guard) => return Ok((guard, Backend::TunedRing, None)),
            Err(error) => {
                let hint = hint(&error);
                reason = Some(format!(
                    "the tuned io_uring of Linux 6.1 is unavailable ({error}{hint}); using a plain ring"
                ));
            }
        }
        match install_exactly(Backend::PlainRing) {
            Ok(guard) => return Ok((guard, Backend::PlainRing, reason)),
            Err(error) => {
                let cause = format!("io_uring is unavailable ({error}{})", hint(&error));
                if wanted == IoBackend::IoUring {
                    return Err(io::Error::new(error.kind(), cause));
                }
                reason = Some(format!("{cause}; using epoll"));
            }
        }
    }
    Ok((install_exactly(Backend::Epoll)?, Backend::Epoll, reason))
}

fn hint(error: &io::Error) -> &'static str {
    match error.raw_os_error() {
        Some(libc::EPERM) => "; seccomp or kernel.io_uring_disabled forbids it",
        Some(libc::ENOMEM) => {
            "; the rings of all this user's processes count as locked memory, so raise `ulimit -l` \
             or LimitMEMLOCK="
        }
        _ => "",
    }
}

pub(super) fn install_exactly(backend: Backend) -> io::Result<Guard> {
    let poller = match backend {
        Backend::TunedRing => Poller::Ring(Box::new(Ring::tuned()?)),
        Backend::PlainRing => Poller::Ring(Box::new(Ring::plain()?)),
        Backend::Epoll => Poller::Epoll(Epoll::new()?),
    };
    DRIVER.set(Some(Driver {
        poller,
        table: Table::default(),
        scratch: vec![0; super::HIGH_WATER].into(),
        broken: false,
    }));
    Ok(Guard(PhantomData))
}

/// Sends what is queued and collects events, sleeping for one if the worker `is_idle`.
pub(super) fn turn(is_idle: impl Fn() -> bool) -> io::Result<()> {
    with(|driver| {
        if std::mem::replace(&mut driver.broken, true) {
            return Err(io::Error::other("an earlier turn of the driver failed"));
        }
        driver.table.turn = driver.table.turn.wrapping_add(1);
        match &mut driver.poller {
            Poller::Ring(ring) => ring.turn(&mut driver.table, is_idle)?,
            Poller::Epoll(epoll) => epoll.turn(&mut driver.table, is_idle)?,
        }
        driver.broken = false;
        Ok(())
    })
}

/// Fails sockets whose peer takes no bytes for this many seconds; 0 lets them wait for ever.
pub(crate) fn set_write_timeout(seconds: u64) {
    with(|driver| driver.table.stalls.timeout_sec = seconds);
}

/// When [`sweep`] next has work.
pub(super) fn next_sweep() -> Tick {
    with(|driver| driver.table.stalls.next_sweep())
}

pub(super) fn sweep() {
    with(|driver| driver.table.stalls.sweep(&mut driver.table.slots));
}

/// Takes over a non-blocking descriptor, and returns its key.
pub(super) fn register(fd: OwnedFd, is_stream: bool) -> io::Result<u32> {
    DRIVER.with_borrow_mut(|driver| {
        let Driver { poller, table, .. } = driver
            .as_mut()
            .ok_or_else(|| io::Error::other("this thread is not a worker"))?;
        let entry = table.slots.vacant_entry();
        table.generation = table.generation.wrapping_add(1);
        let token = Token::new(entry.key(), table.generation);
        let slot = Slot::new(fd, token, is_stream);
        if let Poller::Epoll(epoll) = poller {
            epoll.add(&slot)?;
        }
        entry.insert(slot);
        Ok(token.key)
    })
}

/// Closes a descriptor in the next turn, after one last try at sending what it has queued.
pub(super) fn close(key: u32) {
    let _ = DRIVER.try_with(|driver| {
        if let Some(driver) = &mut *driver.borrow_mut() {
            driver.table.slots[key as usize].closing = true;
            driver.table.touch(key);
        }
    });
}

#[inline]
pub(super) fn with<T>(f: impl FnOnce(&mut Driver) -> T) -> T {
    DRIVER.with_borrow_mut(|driver| f(driver.as_mut().expect("the worker's driver is running")))
}

impl Driver {
    /// Whether the ring can receive for a socket.
    pub(super) fn ring_moves_data(&self) -> bool {
        matches!(&self.poller, Poller::Ring(ring) if ring.moves_data())
    }
}

impl Table {
    /// Has the next turn look at this slot.
    #[inline]
    pub(super) fn touch(&mut self, key: u32) {
        if !std::mem::replace(&mut self.slots[key as usize].changed, true) {
            self.changed.push(key);
        }
    }

    /// Notes that the kernel takes no more from this socket for now.
    pub(super) fn block(&mut self, key: u32) {
        let slot = &mut self.slots[key as usize];
        slot.writable = false;
        self.stalls.watch(slot);
        self.touch(key);
    }

    /// The slot that an event names, unless it has been closed since.
    #[inline]
    fn find(&mut self, token: Token) -> Option<&mut Slot> {
        token.find(&mut self.slots)
    }

    /// Applies a readiness event, given as `poll(2)` bits, which epoll shares.
    fn ready(&mut self, token: Token, events: u32) {
        if let Some(slot) = self.find(token) {
            slot.note_readiness(events);
            if slot.can_send() {
                self.touch(token.key);
            }
        }
    }

    /// Sends a slot's queue with a system call.
    fn send_directly(&mut self, key: u32) {
        let slot = &self.slots[key as usize];
        if slot.can_send() {
            let flags = rustix::net::SendFlags::NOSIGNAL;
            let result = rustix::net::send(&slot.fd, &slot.outbound, flags);
            self.sent(key, result.map_err(|errno| errno.raw_os_error()));
        }
    }

    /// Applies the result of sending a slot's whole queue.
    #[inline]
    fn sent(&mut self, key: u32, result: Result<usize, i32>) {
        let slot = &mut self.slots[key as usize];
        match result {
            Ok(count) => slot.note_sent(count),
            Err(libc::EAGAIN) => {}
            Err(errno) => slot.fail(errno),
        }
        if !slot.outbound.is_empty() {
            self.block(key);
        }
    }
}
