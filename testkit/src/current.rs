//! The test that this thread is running: what it has asserted, and how it has failed.

use std::any::Any;
use std::cell::RefCell;
use std::fmt::Debug;
use std::panic::{self, Location};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};

use crate::outcome::Failure;

thread_local! {
    static CURRENT: RefCell<Option<Arc<Mutex<Tally>>>> = const { RefCell::new(None) };
}

#[derive(Default)]
pub(crate) struct Tally {
    /// The file and line of the test or the hook, for a failure that has none of its own.
    pub(crate) place: (&'static str, u32),
    pub(crate) assertions: u64,
    pub(crate) failures: Vec<Failure>,
    pub(crate) notes: Vec<String>,
    pub(crate) skipped: Option<String>,
    /// Those that nothing of ours has caught yet, and whether each came from an assertion.
    pub(crate) panics: Vec<(Failure, bool)>,
    pub(crate) last_response: Option<Box<dyn Fn() -> String + Send>>,
}

/// What a test unwinds with once its tally says why.
pub(crate) struct Halt;

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn enter(tally: Arc<Mutex<Tally>>) {
    static HOOKED: Once = Once::new();
    HOOKED.call_once(|| {
        let usual = panic::take_hook();
        let wants_backtrace = std::env::var_os("RUST_BACKTRACE").is_some_and(|it| it != "0");
        panic::set_hook(Box::new(move |panic| {
            let (file, line) = panic
                .location()
                .map_or(("", 0), |it| (it.file(), it.line()));
            let failure = Failure::at(file, line, text_of(panic.payload()));
            if with(|tally| tally.panics.push((failure, false))).is_none() || wants_backtrace {
                usual(panic);
            }
        }));
    });
    CURRENT.set(Some(tally));
}

/// None outside a test. `change` must not panic.
pub(crate) fn with<T>(change: impl FnOnce(&mut Tally) -> T) -> Option<T> {
    let tally = CURRENT.try_with(|it| it.borrow().clone()).ok()??;
    Some(change(&mut lock(&tally)))
}

pub(crate) fn text_of(payload: &(dyn Any + Send)) -> &str {
    (payload.downcast_ref::<&str>().copied())
        .or_else(|| payload.downcast_ref::<String>().map(String::as_str))
        .unwrap_or("a panic that is not text")
}

/// Claims a panic that was caught, and gives it with its place. Ours go on unwinding.
pub(crate) fn caught(payload: Box<dyn Any + Send>) -> (Failure, Box<dyn Any + Send>) {
    if payload.is::<Halt>() {
        panic::resume_unwind(payload);
    }
    let text = text_of(&*payload);
    let found = with(
        |tally| match tally.panics.pop_if(|it| it.0.message == text) {
            Some((failure, _)) => failure,
            None => Failure::at(tally.place.0, tally.place.1, text),
        },
    );
    (found.unwrap_or_else(|| Failure::at("", 0, text)), payload)
}

pub(crate) fn count_assertion() {
    with(|tally| tally.assertions += 1);
}

/// Notes a failure. Outside a test there is nowhere to keep it, so it panics.
pub(crate) fn note_failure(failure: Failure) {
    if with(|tally| tally.failures.push(failure.clone())).is_none() {
        panic!("{failure}");
    }
}

/// Ends the test. It fails even if a handler or a task is all that unwinds.
pub(crate) fn fail_at(place: &Location<'_>, message: impl Into<String>) -> ! {
    note_failure(Failure::at(place.file(), place.line(), message));
    halt()
}

/// As [`fail_at`], at the test itself.
pub(crate) fn fail(message: impl Into<String>) -> ! {
    let (file, line) = with(|tally| tally.place).unwrap_or_default();
    note_failure(Failure::at(file, line, message));
    halt()
}

pub(crate) fn halt() -> ! {
    panic::resume_unwind(Box::new(Halt))
}

/// Ends the test as skipped, for a reason that shows only as it runs.
pub fn skip(reason: impl Into<String>) -> ! {
    let reason = reason.into();
    match with(|tally| tally.skipped = Some(reason.clone())) {
        Some(()) => halt(),
        None => panic!("skip works only in a #[reactor_test::test]: {reason}"),
    }
}

/// What a test may return: nothing, a `bool`, or a `Result` of one of these.
#[diagnostic::on_unimplemented(
    message = "a test returns nothing, a bool or a Result, not `{Self}`"
)]
pub trait Verdict {
    #[doc(hidden)]
    fn conclude(self);
}

impl Verdict for () {
    fn conclude(self) {}
}

impl Verdict for bool {
    fn conclude(self) {
        count_assertion();
        if !self {
            fail("it returned false");
        }
    }
}

impl<T: Verdict, E: Debug> Verdict for Result<T, E> {
    fn conclude(self) {
        unwrap(self).conclude();
    }
}

#[doc(hidden)]
pub fn conclude(verdict: impl Verdict) {
    verdict.conclude();
}

#[doc(hidden)]
pub fn judge<T, V: Verdict>(value: T, check: impl FnOnce(T) -> V) {
    check(value).conclude();
}

pub(crate) fn unwrap<T>(result: Result<T, impl Debug>) -> T {
    result.unwrap_or_else(|error| fail(format!("it returned an error: {error:?}")))
}

/// Counts the standard assertions of one test's body that run on other threads.
#[doc(hidden)]
#[derive(Default)]
pub struct Strays {
    all: AtomicU64,
    failed: AtomicU64,
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

impl Strays {
    pub const fn new() -> Self {
        Self {
            all: AtomicU64::new(0),
            failed: AtomicU64::new(0),
        }
    }

    /// Held for the whole body.
    pub fn watch(&'static self) -> impl Sized {
        let (all, failed) = (self.all.load(Relaxed), self.failed.load(Relaxed));
        OnDrop(move || {
            with(|tally| {
                tally.assertions += self.all.load(Relaxed) - all;
                if self.failed.load(Relaxed) > failed && !std::thread::panicking() {
                    let message = "an assertion failed on another thread; the output has it";
                    tally
                        .failures
                        .push(Failure::at(tally.place.0, tally.place.1, message));
                }
            });
        })
    }

    /// Held around one assertion, so that it fails the test even if its panic is caught.
    pub fn assertion(&'static self) -> impl Sized {
        let before = with(|tally| {
            tally.assertions += 1;
            tally.panics.len()
        });
        if before.is_none() {
            self.all.fetch_add(1, Relaxed);
        }
        OnDrop(move || {
            if before.is_none() && std::thread::panicking() {
                self.failed.fetch_add(1, Relaxed);
            } else if let Some(before) = before.filter(|_| std::thread::panicking()) {
                with(|tally| {
                    tally
                        .panics
                        .iter_mut()
                        .skip(before)
                        .last()
                        .map(|it| it.1 = true)
                });
            }
        })
    }
}
