//! A value that stays on its thread, behind a handle that may go anywhere.

use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};

use slab::Slab;

/// Lets a `T` that may not be `Send` ride in a type that must be. Only the thread that made it can
/// reach it, and only that thread drops it: at once, or else when it next makes one, or when it ends.
pub(crate) struct Bound<T> {
    key: usize,
    returned: Returned,
    _value: PhantomData<fn() -> T>,
}

/// The keys whose handles were dropped on other threads. It also tells one home from another.
type Returned = Arc<Mutex<Vec<usize>>>;

#[derive(Default)]
struct Home {
    entries: RefCell<Slab<Entry>>,
    returned: Returned,
}

struct Entry {
    value: Rc<dyn Any>,
    is_lent: bool,
}

thread_local! {
    static HOME: Home = Home::default();
}

impl<T: 'static> Bound<T> {
    pub(crate) fn new(value: T) -> Self {
        let entry = Entry {
            value: Rc::new(value),
            is_lent: false,
        };
        let placed = HOME.try_with(|home| {
            home.sweep();
            (
                home.entries.borrow_mut().insert(entry),
                home.returned.clone(),
            )
        });
        // On a thread that is ending, the handle leads nowhere.
        let (key, returned) = placed.unwrap_or_default();
        Self {
            key,
            returned,
            _value: PhantomData,
        }
    }

    /// The value, if this is its thread.
    pub(crate) fn get(&self) -> Option<&T> {
        let value = self.at_home(|entries| {
            let entry = &mut entries[self.key];
            entry.is_lent = true;
            entry.value.downcast_ref().map(std::ptr::from_ref::<T>)
        })??;
        // SAFETY: this is the value's own thread, and the `Rc` keeps it in place. An entry is
        // dropped only after its handle, which the result borrows, or when the thread ends, and
        // then one that is lent is leaked instead.
        Some(unsafe { &*value })
    }
}

impl<T> Bound<T> {
    fn at_home<R>(&self, f: impl FnOnce(&mut Slab<Entry>) -> R) -> Option<R> {
        let result = HOME.try_with(|home| {
            Arc::ptr_eq(&home.returned, &self.returned).then(|| f(&mut home.entries.borrow_mut()))
        });
        result.ok().flatten()
    }
}

impl<T> Drop for Bound<T> {
    fn drop(&mut self) {
        // The value's destructor runs outside the borrow, since it may hold further handles.
        if self.at_home(|entries| entries.remove(self.key)).is_none() {
            let returned = self.returned.lock();
            (returned.unwrap_or_else(PoisonError::into_inner)).push(self.key);
        }
    }
}

impl Home {
    fn sweep(&self) {
        let returned = self.returned.lock();
        let keys = std::mem::take(&mut *returned.unwrap_or_else(PoisonError::into_inner));
        for key in keys {
            let entry = self.entries.borrow_mut().try_remove(key);
            drop(entry);
        }
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        self.sweep();
        let lent = self.entries.get_mut().drain().filter(|entry| entry.is_lent);
        lent.for_each(std::mem::forget);
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn only_its_own_thread_reaches_or_drops_the_value() {
        let value = Rc::new(7);
        let bound = Bound::new(value.clone());
        assert_eq!(bound.get(), Some(&value));
        assert!(thread::spawn(move || bound.get().is_none()).join().unwrap());
        assert_eq!(Rc::strong_count(&value), 2);
        drop(Bound::new(value.clone()));
        assert_eq!(Rc::strong_count(&value), 1);
    }

    #[test]
    fn a_thread_that_ends_drops_what_it_still_holds() {
        let value = Arc::new(7);
        let copy = value.clone();
        let bound = thread::spawn(|| Bound::new(copy)).join().unwrap();
        assert_eq!((Arc::strong_count(&value), bound.get()), (1, None));
    }
}
