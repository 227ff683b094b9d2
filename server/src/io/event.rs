//! A one-time signal between tasks of one worker.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use slab::Slab;

/// Something that happens once, and that any number of tasks can wait for.
#[derive(Default)]
pub(crate) struct Event {
    happened: Cell<bool>,
    waiters: RefCell<Slab<Waker>>,
}

impl Event {
    pub(crate) fn set(&self) {
        self.happened.set(true);
        for (_, waker) in &*self.waiters.borrow() {
            waker.wake_by_ref();
        }
    }

    pub(crate) fn wait(self: Rc<Self>) -> Wait {
        Wait {
            event: self,
            key: None,
        }
    }
}

pub(crate) struct Wait {
    event: Rc<Event>,
    key: Option<usize>,
}

impl Future for Wait {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.get_mut();
        if this.event.happened.get() {
            return Poll::Ready(());
        }
        let mut waiters = this.event.waiters.borrow_mut();
        match this.key {
            Some(key) => waiters[key].clone_from(cx.waker()),
            None => this.key = Some(waiters.insert(cx.waker().clone())),
        }
        Poll::Pending
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.event.waiters.borrow_mut().remove(key);
        }
    }
}
