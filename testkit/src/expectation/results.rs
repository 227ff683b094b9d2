//! What code comes to: a value or none, an error, a panic, and the time that it takes.

use std::any::{Any, type_name};
use std::error::Error;
use std::fmt::Debug;
use std::ops::RangeBounds;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use reactor_server::clock;

use super::{Expect, show};
use crate::current;

impl<T: Debug> Expect<Option<T>> {
    /// Asserts that it has a value, and goes on with that.
    pub fn to_be_some(self) -> Expect<T> {
        self.narrow("be Some", |it| {
            it.ok_or_else(|| show::labelled("actual", "None"))
        })
    }

    /// Asserts that it has no value.
    pub fn to_be_none(self) -> Self {
        self.to_satisfy("be None", Option::is_none)
    }
}

impl<T: Debug, E: Debug> Expect<Result<T, E>> {
    /// Asserts that it is no error, and goes on with its value.
    pub fn to_be_ok(self) -> Expect<T> {
        self.narrow("be Ok", |it| {
            it.map_err(|error| show::actual(&Err::<T, E>(error)))
        })
    }

    /// Asserts that it is an error, and goes on with that.
    pub fn to_be_err(self) -> Expect<E> {
        let error = |it: Result<T, E>| match it {
            Ok(_) => Err(show::actual(&it)),
            Err(error) => Ok(error),
        };
        self.narrow("be an error", error).called("the error")
    }

    /// Asserts that it is an error that is a `Kind` or was caused by one, with `message` in its text.
    pub fn to_fail_with<Kind: Error + 'static>(self, message: &str)
    where
        E: Into<Box<dyn Error>> + 'static,
    {
        let find = |it: Result<T, E>| {
            let (shown, error) = (show::actual(&it), it.err());
            let has = |top: Option<&(dyn Error + 'static)>| {
                let mut chain = std::iter::successors(top, |&it| it.source());
                chain.any(|it| it.is::<Kind>() && it.to_string().contains(message))
            };
            // These two hide the type of what they hold once they are boxed.
            let any: &dyn Any = &error;
            let fits = match (
                any.downcast_ref(),
                any.downcast_ref::<Option<anyhow::Error>>(),
            ) {
                (Some(Some(ours)), _) => has(reactor_server::Error::cause(ours)),
                (_, Some(Some(theirs))) => has(Some(&**theirs)),
                _ => has(error.map(Into::into).as_deref()),
            };
            fits.then_some(()).ok_or(shown)
        };
        self.narrow(
            format_args!("fail with a {} that says {message:?}", type_name::<Kind>()),
            find,
        );
    }
}

impl<F: FnOnce() -> T, T> Expect<F> {
    /// Asserts that calling it panics, and goes on with the panic's message.
    pub fn to_panic(self) -> Expect<String> {
        let message = |it: F| panic_of(it).map(|it| current::text_of(&*it).to_owned());
        self.called("the call")
            .narrow("panic", message)
            .called("the panic")
    }

    /// Asserts that calling it panics with a `Payload`, and goes on with that.
    pub fn to_panic_with<Payload: Any>(self) -> Expect<Payload> {
        let other = |it: Box<dyn Any + Send>| show::labelled("actual", current::text_of(&*it));
        let payload = |it: F| panic_of(it)?.downcast().map(|it| *it).map_err(other);
        let claim = format_args!("panic with a {}", type_name::<Payload>());
        self.called("the call")
            .narrow(claim, payload)
            .called("the panic")
    }

    /// Asserts the real time that calling it takes, and goes on with its result.
    pub fn to_take(self, bounds: impl RangeBounds<Duration> + Debug) -> Expect<T> {
        let began = Instant::now();
        self.map("the call", |it| it())
            .took(began.elapsed(), bounds)
    }
}

impl<F: IntoFuture> Expect<F> {
    /// Awaits it, asserts the time that this takes by the test's [`clock`], and goes on with its result.
    pub async fn to_finish_in(
        self,
        bounds: impl RangeBounds<Duration> + Debug,
    ) -> Expect<F::Output> {
        let (began, frame) = (clock::instant(), self.frame);
        let actual = match self.actual {
            Some(work) => Some(work.await),
            None => None,
        };
        Expect { actual, frame }
            .called("the future")
            .took(clock::instant() - began, bounds)
    }
}

impl<T> Expect<T> {
    fn took(self, time: Duration, bounds: impl RangeBounds<Duration> + Debug) -> Self {
        let claim = format_args!("take {bounds:?}");
        self.assert(
            claim,
            |_| bounds.contains(&time),
            |_, _| show::actual(&time),
        )
        .called("its result")
    }
}

fn panic_of<T>(call: impl FnOnce() -> T) -> Result<Box<dyn Any + Send>, String> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(_) => Err(show::labelled("actual", "it returned")),
        Err(panic) => Ok(current::caught(panic).1),
    }
}
