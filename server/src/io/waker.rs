//! The wakers that tasks see, which any thread may use.
//!
//! monoio's own wakers are only sound on their thread. Ours is a plain number that names a worker
//! and a task. On that worker it marks the task runnable; from elsewhere it goes through a mailbox
//! and an eventfd. A waker that outlives its task wakes the slot's next tenant, which is harmless.

use std::cell::Cell;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::task::{RawWaker, RawWakerVTable, Waker};

use rustix::event::{EventfdFlags, eventfd};

use super::executor;

const TASK_BITS: u32 = 24;
const TASK_MASK: usize = (1 << TASK_BITS) - 1;

static MAILBOXES: RwLock<Vec<Arc<Inner>>> = RwLock::new(Vec::new());
static VTABLE: RawWakerVTable = RawWakerVTable::new(raw, wake, wake, |_| {});

thread_local! {
    /// The upper bits of this thread's wakers; zero where no executor runs.
    static THIS_WORKER: Cell<usize> = const { Cell::new(0) };
}

pub(super) fn is_worker() -> bool {
    THIS_WORKER.get() != 0
}

/// The waker of this worker's task number `task`.
#[inline]
pub(super) fn for_task(task: usize) -> Waker {
    let data = std::ptr::without_provenance(THIS_WORKER.get() | (task & TASK_MASK));
    // SAFETY: the data is a number that is never dereferenced and owns nothing, and every
    // function in the table may be called on any thread at any time.
    unsafe { Waker::from_raw(raw(data)) }
}

fn raw(data: *const ()) -> RawWaker {
    RawWaker::new(data, &VTABLE)
}

fn wake(data: *const ()) {
    let (worker, task) = (data.addr() & !TASK_MASK, data.addr() & TASK_MASK);
    if worker == THIS_WORKER.get() {
        return executor::wake(task);
    }
    let mailboxes = MAILBOXES.read().unwrap_or_else(PoisonError::into_inner);
    if let Some(mailbox) = mailboxes.iter().find(|mailbox| mailbox.worker == worker) {
        let mut woken = mailbox.woken.lock().unwrap_or_else(PoisonError::into_inner);
        woken.push(task);
        if woken.len() == 1 {
            drop(woken);
            // Only a counter about to overflow refuses a write, and that is readable already.
            let _ = rustix::io::write(&mailbox.bell, &1u64.to_ne_bytes());
        }
    }
}

/// Receives the wake-ups that other threads send to this one.
pub(super) struct Mailbox(Arc<Inner>);

struct Inner {
    worker: usize,
    woken: Mutex<Vec<usize>>,
    bell: OwnedFd,
}

impl Mailbox {
    pub(super) fn open() -> io::Result<Self> {
        static NEXT: AtomicUsize = AtomicUsize::new(1);
        let inner = Arc::new(Inner {
            worker: NEXT.fetch_add(1, Ordering::Relaxed) << TASK_BITS,
            woken: Mutex::default(),
            bell: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        });
        THIS_WORKER.set(inner.worker);
        let mut mailboxes = MAILBOXES.write().unwrap_or_else(PoisonError::into_inner);
        mailboxes.push(inner.clone());
        Ok(Self(inner))
    }

    /// Readable while there is mail.
    pub(super) fn bell(&self) -> &OwnedFd {
        &self.0.bell
    }

    pub(super) fn deliver(&self) {
        // The bell is cleared first, so a wake-up that misses this delivery rings it again.
        let _ = rustix::io::read(&self.0.bell, &mut [0; 8]);
        let mut woken = self.0.woken.lock().unwrap_or_else(PoisonError::into_inner);
        woken.drain(..).for_each(executor::wake);
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        THIS_WORKER.set(0);
        let mut mailboxes = MAILBOXES.write().unwrap_or_else(PoisonError::into_inner);
        mailboxes.retain(|mailbox| !Arc::ptr_eq(mailbox, &self.0));
    }
}
