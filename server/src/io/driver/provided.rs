//! The buffers that the kernel picks from when a multishot receive has data.

use std::io;
use std::ptr::NonNull;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;
use rustix::mm::{self, MapFlags, ProtFlags};

pub(super) const GROUP: u16 = 0;

/// A power of two. Each buffer is copied out and returned in the turn that filled it, so no
/// connection can hoard them.
const COUNT: u16 = 256;
/// Holds a full TLS record or HTTP/2 frame. The odd multiple of 64 spreads the buffers' first
/// lines over the cache sets.
const SIZE: usize = 16 * 1024 + 5 * 64;
const ENTRIES_BYTES: usize = COUNT as usize * size_of::<BufRingEntry>();
const TOTAL_BYTES: usize = ENTRIES_BYTES + COUNT as usize * SIZE;

/// One mapping: the ring of entries, then the buffers.
pub(super) struct Provided {
    memory: NonNull<u8>,
    tail: u16,
}

impl Provided {
    /// # Safety
    ///
    /// Once the result is dropped, `ring` must not receive into the group again.
    pub(super) unsafe fn register(ring: &IoUring) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new anonymous mapping, at an address of the kernel's choice, overlaps nothing.
        let memory = unsafe {
            mm::mmap_anonymous(std::ptr::null_mut(), TOTAL_BYTES, access, MapFlags::PRIVATE)?
        };
        let mut provided = Self {
            memory: NonNull::new(memory.cast()).ok_or(io::ErrorKind::OutOfMemory)?,
            tail: 0,
        };
        (0..COUNT).for_each(|id| provided.offer(id));
        provided.publish();
        let submitter = ring.submitter();
        // SAFETY: the entries are page-aligned and initialised, and the caller keeps the mapping
        // for as long as the ring uses it.
        unsafe { submitter.register_buf_ring_with_flags(memory as u64, COUNT, GROUP, 0)? };
        Ok(provided)
    }

    /// Shows `read` the `len` bytes that a completion reported in buffer `id`, then recycles it.
    #[inline]
    pub(super) fn take(&mut self, id: u16, len: usize, read: impl FnOnce(&[u8])) {
        assert!(id < COUNT && len <= SIZE);
        // SAFETY: the range is inside the mapping, which starts zeroed. The completion handed the
        // buffer to us, and the kernel cannot write to it before it is offered again.
        read(unsafe { std::slice::from_raw_parts(self.buffer(id), len) });
        self.offer(id);
    }

    /// Lets the kernel see the buffers recycled so far.
    #[inline]
    pub(super) fn publish(&mut self) {
        // SAFETY: the mapping begins with the ring's entries.
        unsafe { BufRingEntry::publish_tail(self.memory.as_ptr().cast(), self.tail) };
    }

    #[inline]
    fn offer(&mut self, id: u16) {
        let entries = self.memory.cast::<BufRingEntry>();
        // SAFETY: the index is below COUNT. The kernel reads entries only while this thread is
        // inside `io_uring_enter`, because the ring defers its task work.
        let entry = unsafe { entries.add(usize::from(self.tail % COUNT)).as_mut() };
        entry.set_addr(self.buffer(id) as u64);
        entry.set_len(SIZE as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
    }

    #[inline]
    fn buffer(&self, id: u16) -> *const u8 {
        let offset = ENTRIES_BYTES + usize::from(id) * SIZE;
        self.memory.as_ptr().wrapping_add(offset)
    }
}

impl Drop for Provided {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and by `register`'s contract the kernel is done with it.
        let _ = unsafe { mm::munmap(self.memory.as_ptr().cast(), TOTAL_BYTES) };
    }
}
