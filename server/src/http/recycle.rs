//! Boxes that go back to a per-thread pool, so that a warm request allocates nothing.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::thread::LocalKey;

/// Spare boxes of each type.
const POOL_SIZE: usize = 512;

pub(crate) type Pool<T> = RefCell<Vec<Box<T>>>;

pub(crate) trait Recycle: Default + 'static {
    fn pool() -> &'static LocalKey<Pool<Self>>;

    /// Forgets everything but capacity. Returns false if there is too much of that to keep.
    fn reset(&mut self) -> bool;
}

pub(crate) struct Recycled<T: Recycle>(Option<Box<T>>);

impl<T: Recycle> Default for Recycled<T> {
    #[inline]
    fn default() -> Self {
        let spare = T::pool().try_with(|pool| pool.borrow_mut().pop());
        Self(Some(spare.ok().flatten().unwrap_or_default()))
    }
}

impl<T: Recycle> Deref for Recycled<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0.as_deref().expect("only `drop` takes the box")
    }
}

impl<T: Recycle> DerefMut for Recycled<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_deref_mut().expect("only `drop` takes the box")
    }
}

impl<T: Recycle> Drop for Recycled<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(mut value) = self.0.take()
            && value.reset()
        {
            let _ = T::pool().try_with(|pool| {
                let mut pool = pool.borrow_mut();
                if pool.len() < POOL_SIZE {
                    pool.push(value);
                }
            });
        }
    }
}
