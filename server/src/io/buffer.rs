//! Byte buffers that borrow their storage from a per-thread pool.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

/// The capacity of the smallest storage.
const SMALL: usize = 2048;
/// The capacity of middling storage, which a ring also receives into. It holds a full TLS record
/// or HTTP/2 frame.
pub(super) const RECORD: usize = 16 * 1024 + 320;
/// Larger storage goes back to the allocator.
const LARGEST_POOLED: usize = 256 * 1024;
/// Spare bytes kept in each class: small, middling and large.
const POOL_BYTES: [usize; 3] = [1 << 20, 4 << 20, 6 << 20];
/// The room that [`Buffer::writer`] makes, so that a usual head never outgrows pooled storage.
const WRITER_ROOM: usize = 512;

#[derive(Default)]
struct Class {
    spare: Vec<Vec<u8>>,
    bytes: usize,
}

thread_local! {
    static POOL: RefCell<[Class; 3]> = RefCell::default();
}

/// A queue of bytes. It holds no memory until it is written to, or after [`Buffer::release`].
#[derive(Default)]
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    #[inline]
    pub(crate) fn copy_of(data: &[u8]) -> Self {
        let mut buffer = Self::default();
        buffer.extend(data);
        buffer
    }

    /// Takes over filled storage from [`take_storage`].
    pub(super) fn from_storage(bytes: Vec<u8>) -> Self {
        Self { bytes, start: 0 }
    }

    #[inline]
    pub(crate) fn extend(&mut self, data: &[u8]) {
        if !data.is_empty() {
            self.reserve(data.len()).extend_from_slice(data);
        }
    }

    /// The storage, for appending only: bytes already consumed may still be at its front.
    #[inline]
    pub(crate) fn writer(&mut self) -> &mut Vec<u8> {
        self.reserve(WRITER_ROOM)
    }

    /// Like [`Buffer::writer`], with room for `additional` bytes.
    #[inline]
    pub(crate) fn reserve(&mut self, additional: usize) -> &mut Vec<u8> {
        if self.bytes.capacity() == 0 {
            self.bytes = take_storage(additional);
        } else if self.start > 0 || self.bytes.capacity() - self.bytes.len() < additional {
            self.make_room(additional);
        }
        &mut self.bytes
    }

    fn make_room(&mut self, additional: usize) {
        let needed = self.len() + additional;
        if class_of(needed) > class_of(self.bytes.capacity()) {
            let mut bytes = take_storage(needed);
            bytes.extend_from_slice(self);
            *self = Self { bytes, start: 0 };
            return;
        }
        // Moving no more than was consumed keeps the copying linear.
        if self.start >= self.len() {
            self.bytes.drain(..self.start);
            self.start = 0;
        }
        self.bytes.reserve(additional);
    }

    /// Moves all of `other` to the end, without copying if this buffer is empty.
    #[inline]
    pub(crate) fn append(&mut self, other: &mut Self) {
        if self.is_empty() {
            std::mem::swap(self, other);
        } else {
            self.extend(other);
        }
        other.release();
    }

    /// Drops `count` bytes from the front.
    #[inline]
    pub(crate) fn consume(&mut self, count: usize) {
        self.start += count;
        if self.start >= self.bytes.len() {
            self.start = 0;
            self.bytes.clear();
        }
    }

    /// The content as shareable bytes. A little in much storage is copied, so that whoever keeps
    /// the bytes holds memory in proportion to them.
    pub(crate) fn into_bytes(self) -> bytes::Bytes {
        match self.len() < self.bytes.capacity() / 4 {
            true => bytes::Bytes::copy_from_slice(&self),
            false => bytes::Bytes::from_owner(self),
        }
    }

    /// Drops the content and returns the storage to the pool.
    #[inline]
    pub(crate) fn release(&mut self) {
        self.start = 0;
        if self.bytes.capacity() != 0 {
            return_storage(std::mem::take(&mut self.bytes));
        }
    }

    /// Returns the storage to the pool if there is no content.
    #[inline]
    pub(crate) fn release_if_empty(&mut self) {
        if self.is_empty() {
            self.release();
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        self.release();
    }
}

#[inline]
fn class_of(capacity: usize) -> usize {
    usize::from(capacity > SMALL) + usize::from(capacity > RECORD)
}

/// Empty storage with at least this capacity.
pub(super) fn take_storage(capacity: usize) -> Vec<u8> {
    let index = class_of(capacity);
    let pooled = POOL.try_with(|pool| {
        let class = &mut pool.borrow_mut()[index];
        let bytes = class.spare.pop()?;
        class.bytes -= bytes.capacity();
        Some(bytes)
    });
    let mut bytes = pooled.ok().flatten().unwrap_or_default();
    if bytes.capacity() < capacity {
        let rounded = capacity.min(LARGEST_POOLED).next_power_of_two();
        bytes.reserve_exact([SMALL, RECORD, capacity.max(rounded)][index]);
    }
    bytes
}

fn return_storage(mut bytes: Vec<u8>) {
    let capacity = bytes.capacity();
    let index = class_of(capacity);
    let _ = POOL.try_with(|pool| {
        let class = &mut pool.borrow_mut()[index];
        if capacity <= LARGEST_POOLED && class.bytes + capacity <= POOL_BYTES[index] {
            class.bytes += capacity;
            bytes.clear();
            class.spare.push(bytes);
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_as_a_queue_in_bounded_space() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut buffer, mut model) = (Buffer::default(), Vec::new());
        for _ in 0..5000 {
            let data = vec![rng.u8(..); rng.usize(..3000)];
            model.extend_from_slice(&data);
            match rng.bool() {
                true => buffer.extend(&data),
                false => buffer.append(&mut Buffer::copy_of(&data)),
            }
            let count = rng.usize(..=model.len());
            buffer.consume(count);
            model.drain(..count);
            assert_eq!(&buffer[..], model);
            assert!(buffer.bytes.capacity() < 100_000);
        }
    }
}
