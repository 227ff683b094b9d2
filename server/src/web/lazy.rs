//! A value that the first task to need it builds, while the others wait.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use crate::http::{Error, Result};
use crate::io::Event;

pub(super) struct Lazy<T> {
    value: OnceCell<T>,
    attempt: RefCell<Option<Rc<Attempt>>>,
}

#[derive(Default)]
struct Attempt {
    ended: Rc<Event>,
    failure: OnceCell<Error>,
}

impl<T> Lazy<T> {
    pub(super) fn new() -> Self {
        Self {
            value: OnceCell::new(),
            attempt: RefCell::new(None),
        }
    }

    pub(super) fn get(&self) -> Option<&T> {
        self.value.get()
    }

    /// Those who waited for a build that fails share its error, and the next caller tries again.
    /// If the builder is cancelled, one of them takes over.
    pub(super) async fn get_or_build(&self, build: impl AsyncFnOnce() -> Result<T>) -> Result<&T> {
        loop {
            if let Some(value) = self.value.get() {
                return Ok(value);
            }
            let Some(running) = self.attempt.borrow().clone() else {
                break;
            };
            running.ended.clone().wait().await;
            if let Some(failure) = running.failure.get() {
                return Err(failure.echo());
            }
        }
        let attempt = Rc::new(Attempt::default());
        self.attempt.replace(Some(attempt.clone()));
        let _end = EndOnDrop(&self.attempt);
        let value = build().await;
        let value = value.inspect_err(|error| drop(attempt.failure.set(error.echo())))?;
        Ok(self.value.get_or_init(|| value))
    }
}

struct EndOnDrop<'a>(&'a RefCell<Option<Rc<Attempt>>>);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(attempt) = self.0.take() {
            attempt.ended.set();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use super::*;

    #[test]
    fn a_waiter_takes_over_from_a_builder_that_is_cancelled() {
        let (lazy, cx) = (Lazy::new(), &mut Context::from_waker(Waker::noop()));
        let mut builder = Box::pin(lazy.get_or_build(async || std::future::pending().await));
        let mut waiter = pin!(lazy.get_or_build(async || Ok(7)));
        assert!(builder.as_mut().poll(cx).is_pending() && waiter.as_mut().poll(cx).is_pending());
        drop(builder);
        assert!(matches!(waiter.poll(cx), Poll::Ready(Ok(7))));
    }
}
