//! Byte buffers that borrow their storage from a per-thread pool.

use std::cell::RefCell;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};

/// The capacity of the smallest storage.
const SMALL: usize = 2048;
/// The capacity of middling storage, which a ring also receives into. It holds a full TLS record
/// or HTTP/2 frame.
pub(super) const RECORD: usize = 16 * 1024 + 320;
/// A cache line. Large storage has that much beyond a power of two, for [`Buffer::aligned_with`].
const LINE: usize = 64;
/// Larger storage goes back to the allocator.
const LARGEST_POOLED: usize = 256 * 1024 + LINE;
/// Spare bytes kept in each class: small, middling and large.
const POOL_BYTES: [usize; 3] = [1 << 20, 4 << 20, 6 << 20];
/// The room that [`Buffer::writer`] makes, so that a usual head never outgrows pooled storage.
const WRITER_ROOM: usize = 512;

struct Class {
    #[expect(clippy::vec_box, reason = "the boxes are what is lent")]
    spare: Vec<Box<Storage>>,
    bytes: usize,
}

thread_local! {
    static POOL: RefCell<[Class; 3]> = const { RefCell::new([const { Class { spare: Vec::new(), bytes: 0 } }; 3]) };
}

/// A queue of bytes. It holds no memory until it is written to, or after [`Buffer::release`].
#[derive(Default)]
pub(crate) struct Buffer(Option<Box<Storage>>);

/// Boxed, since an idle connection has four buffers, and all are empty.
#[derive(Default)]
pub(super) struct Storage {
    pub(super) bytes: Vec<u8>,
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
    pub(super) fn from_storage(storage: Box<Storage>) -> Self {
        Self(Some(storage))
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
        let storage = self.0.get_or_insert_with(|| take_storage(additional));
        if storage.start > 0 || storage.bytes.capacity() - storage.bytes.len() < additional {
            make_room(storage, additional);
        }
        &mut storage.bytes
    }

    /// Lets `read` append up to `len` bytes, to storage that need not be zeroed first. It gives back
    /// the start of its room, as far as it has filled that.
    #[inline]
    pub(super) fn fill<E>(
        &mut self,
        len: usize,
        read: impl FnOnce(&mut [MaybeUninit<u8>]) -> Result<&mut [u8], E>,
    ) -> Result<usize, E> {
        let bytes = self.reserve(len);
        let room = &mut bytes.spare_capacity_mut()[..len];
        let start = room.as_ptr().cast();
        let filled = read(room)?;
        let count = filled.len();
        assert!(filled.as_ptr() == start && count <= len);
        // SAFETY: those very bytes of the spare capacity were just seen as initialised.
        unsafe { bytes.set_len(bytes.len() + count) };
        Ok(count)
    }

    /// Like [`Buffer::fill`] on a new buffer, whose bytes lie in their cache lines as those at
    /// `offset` of a file do. AMD's Zen 3 copies eight times slower to an address that is 1 to 31
    /// bytes further into its page than the source, and glibc starts a large block at 16.
    pub(super) fn aligned_with<E>(
        offset: u64,
        len: usize,
        read: impl FnOnce(&mut [MaybeUninit<u8>]) -> Result<&mut [u8], E>,
    ) -> Result<Self, E> {
        let mut buffer = Self::default();
        let bytes = buffer.reserve(len + LINE);
        let padding = (offset as usize).wrapping_sub(bytes.as_ptr().addr()) % LINE;
        bytes.resize(padding, 0);
        buffer.fill(len, read)?;
        buffer.consume(padding);
        Ok(buffer)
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
        let Some(storage) = &mut self.0 else { return };
        storage.start += count;
        if storage.start >= storage.bytes.len() {
            storage.start = 0;
            storage.bytes.clear();
        }
    }

    /// The content as shareable bytes. A little in much storage is copied, so that whoever keeps
    /// the bytes holds memory in proportion to them.
    pub(crate) fn into_bytes(self) -> bytes::Bytes {
        match self.len() < self.capacity() / 4 {
            true => bytes::Bytes::copy_from_slice(&self),
            false => bytes::Bytes::from_owner(self),
        }
    }

    /// Drops the content and returns the storage to the pool.
    #[inline]
    pub(crate) fn release(&mut self) {
        if let Some(storage) = self.0.take() {
            return_storage(storage);
        }
    }

    fn capacity(&self) -> usize {
        self.0.as_ref().map_or(0, |it| it.bytes.capacity())
    }

    /// Storage that has all been consumed is cleared, so this need not look at its start.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.as_ref().is_none_or(|it| it.bytes.is_empty())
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
        self.0.as_ref().map_or(&[], |it| &it.bytes[it.start..])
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
        self.0
            .as_mut()
            .map_or(&mut [], |it| &mut it.bytes[it.start..])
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

fn make_room(storage: &mut Box<Storage>, additional: usize) {
    let content = &storage.bytes[storage.start..];
    if class_of(content.len() + additional) > class_of(storage.bytes.capacity()) {
        let mut larger = take_storage(content.len() + additional);
        larger.bytes.extend_from_slice(content);
        return return_storage(std::mem::replace(storage, larger));
    }
    // Moving no more than was consumed keeps the copying linear.
    if storage.start >= content.len() {
        storage.bytes.drain(..storage.start);
        storage.start = 0;
    }
    storage.bytes.reserve(additional);
}

/// Empty storage with at least this capacity.
pub(super) fn take_storage(capacity: usize) -> Box<Storage> {
    let index = class_of(capacity);
    let pooled = POOL.try_with(|pool| {
        let class = &mut pool.borrow_mut()[index];
        let storage = class.spare.pop()?;
        class.bytes -= storage.bytes.capacity();
        Some(storage)
    });
    let mut storage = pooled.ok().flatten().unwrap_or_default();
    if storage.bytes.capacity() < capacity.max(1) {
        let content = capacity.min(LARGEST_POOLED).saturating_sub(LINE);
        let rounded = content.next_power_of_two() + LINE;
        storage
            .bytes
            .reserve_exact([SMALL, RECORD, capacity.max(rounded)][index]);
    }
    storage
}

fn return_storage(mut storage: Box<Storage>) {
    let capacity = storage.bytes.capacity();
    let index = class_of(capacity);
    let _ = POOL.try_with(|pool| {
        let class = &mut pool.borrow_mut()[index];
        if capacity <= LARGEST_POOLED && class.bytes + capacity <= POOL_BYTES[index] {
            class.bytes += capacity;
            storage.bytes.clear();
            storage.start = 0;
            class.spare.push(storage);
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
            assert!(buffer.capacity() < 100_000);
        }
    }

    #[test]
    fn a_read_is_aligned_with_its_source_and_takes_no_larger_storage() {
        POOL.with_borrow_mut(|[.., large]| (large.spare, large.bytes) = (Vec::new(), 0));
        let data: Vec<u8> = (0..128 * 1024).map(|it| (it % 251) as u8).collect();
        for offset in [0, 1, 16, 63, 4096, 5 << 32 | 9] {
            for count in [0, 1, data.len()] {
                let buffer = Buffer::aligned_with(offset, data.len(), |room| {
                    Ok::<_, ()>(room[..count].write_copy_of_slice(&data[..count]))
                })
                .unwrap();
                assert_eq!(&buffer[..], &data[..count]);
                assert_eq!(buffer.is_empty(), count == 0);
                assert_eq!(buffer.capacity(), data.len() + LINE);
                assert!(count == 0 || buffer.as_ptr().addr() % LINE == offset as usize % LINE);
            }
        }
    }
}
