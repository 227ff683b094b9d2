//! The buffers that the kernel picks from when a multishot receive has data.

use std::io;
use std::ptr::NonNull;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;
use rustix::mm::{self, MapFlags, ProtFlags};

use crate::io::buffer::{Buffer, RECORD, Storage, take_storage};

pub(super) const GROUP: u16 = 0;

/// A power of two. Each buffer is emptied or replaced in the turn that filled it, so no connection
/// can hoard them.
const COUNT: u16 = 256;
const ENTRIES_BYTES: usize = COUNT as usize * size_of::<BufRingEntry>();
/// From this length on, replacing a buffer costs less than copying out of it.
const HAND_OVER: usize = 4096;

pub(super) struct Provided {
    /// A mapping of its own, since the kernel wants whole pages.
    entries: NonNull<BufRingEntry>,
    /// Empty, with room for [`RECORD`] bytes, and indexed by buffer id.
    #[expect(clippy::vec_box, reason = "a box may be handed over")]
    buffers: Vec<Box<Storage>>,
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
            mm::mmap_anonymous(
                std::ptr::null_mut(),
                ENTRIES_BYTES,
                access,
                MapFlags::PRIVATE,
            )?
        };
        let mut provided = Self {
            entries: NonNull::new(memory.cast()).ok_or(io::ErrorKind::OutOfMemory)?,
            buffers: (0..COUNT).map(|_| take_storage(RECORD)).collect(),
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

    /// Appends what a receive put in buffer `id` to `into`, if given, and recycles the buffer.
    ///
    /// # Safety
    ///
    /// `id` and `len` must be those of a completion that has not been taken before.
    #[inline]
    pub(super) unsafe fn take(&mut self, id: u16, len: usize, into: Option<&mut Buffer>) {
        let buffer = &mut self.buffers[usize::from(id)];
        assert!(len <= RECORD);
        // SAFETY: the capacity is at least RECORD. The kernel has written `len` bytes, and cannot
        // write again before the buffer is offered again.
        unsafe { buffer.bytes.set_len(len) };
        match into {
            Some(into) if len >= HAND_OVER && into.is_empty() => {
                *into = Buffer::from_storage(std::mem::replace(buffer, take_storage(RECORD)));
            }
            Some(into) => into.extend(&buffer.bytes),
            None => {}
        }
        buffer.bytes.clear();
        self.offer(id);
    }

    /// Lets the kernel see the buffers recycled so far.
    #[inline]
    pub(super) fn publish(&mut self) {
        // SAFETY: these are the ring's entries.
        unsafe { BufRingEntry::publish_tail(self.entries.as_ptr(), self.tail) };
    }

    #[inline]
    fn offer(&mut self, id: u16) {
        // SAFETY: the index is below COUNT. The kernel reads entries only while this thread is
        // inside `io_uring_enter`, because the ring defers its task work.
        let entry = unsafe { self.entries.add(usize::from(self.tail % COUNT)).as_mut() };
        entry.set_addr(self.buffers[usize::from(id)].bytes.as_mut_ptr() as u64);
        entry.set_len(RECORD as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
    }
}

impl Drop for Provided {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and by `register`'s contract the kernel is done with it.
        let _ = unsafe { mm::munmap(self.entries.as_ptr().cast(), ENTRIES_BYTES) };
    }
}
