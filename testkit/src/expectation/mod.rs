//! Assertions.

mod collection;
mod json;
mod response;
mod results;
mod show;
mod snapshot;
mod text;
mod value;

use std::fmt::{self, Debug, Display};
use std::panic::Location;

pub use self::collection::{Contains, Count, Keys};
pub use self::snapshot::Snapshot;
use crate::current;
use crate::outcome::Failure;

/// Begins a chain of assertions on `actual`. The first that fails ends the test.
///
/// ```
/// # use reactor_test::expect;
/// expect("Ada Lovelace").because("names are kept whole").to_contain("Ada").not().to_be_empty();
/// ```
#[track_caller]
#[must_use = "this asserts nothing until a method such as to_be is called"]
pub fn expect<T>(actual: T) -> Expect<T> {
    Expect {
        actual: Some(actual),
        frame: Frame {
            place: Location::caller(),
            is_soft: false,
            is_negated: false,
            is_spent: false,
            reason: None,
            subject: "the value".into(),
            whole: None,
        },
    }
}

/// As [`expect`], but the test goes on after a failure, and reports them all at its end.
#[track_caller]
#[must_use = "this asserts nothing until a method such as to_be is called"]
pub fn check<T>(actual: T) -> Expect<T> {
    let mut expect = expect(actual);
    expect.frame.is_soft = true;
    expect
}

/// A value that assertions are made on. Each gives it back, or a part of it, for the next.
///
/// To add your own, build on [`to_satisfy`](Self::to_satisfy):
///
/// ```
/// use reactor_test::{Expect, expect};
///
/// trait Parity {
///     fn to_be_even(self) -> Self;
/// }
///
/// impl Parity for Expect<u32> {
///     fn to_be_even(self) -> Self {
///         self.to_satisfy("be even", |it| it % 2 == 0)
///     }
/// }
///
/// expect(7).not().to_be_even();
/// ```
pub struct Expect<T> {
    /// None once a step has found nothing to go on with.
    actual: Option<T>,
    frame: Frame,
}

struct Frame {
    place: &'static Location<'static>,
    is_soft: bool,
    is_negated: bool,
    /// Whether a negated step has rightly found nothing.
    is_spent: bool,
    reason: Option<String>,
    subject: String,
    /// What the value is a part of.
    whole: Option<Box<dyn Fn() -> String>>,
}

impl Frame {
    /// Counts one assertion, and says whether it passed. `claim` follows "expected … to".
    fn judge(
        &mut self,
        holds: bool,
        claim: impl Display,
        detail: impl FnOnce(bool) -> String,
    ) -> bool {
        current::count_assertion();
        let is_negated = std::mem::take(&mut self.is_negated);
        if holds == is_negated {
            let (subject, not) = (&self.subject, if is_negated { "not " } else { "" });
            self.fail(format!(
                "expected {subject} {not}to {claim}\n{}",
                detail(is_negated)
            ));
        }
        holds != is_negated
    }

    fn refuse_if_spent(&self) {
        if self.is_spent {
            current::fail_at(
                self.place,
                "nothing can be asserted after a negated step that finds a part",
            );
        }
    }

    fn fail(&self, message: String) {
        let reason = self
            .reason
            .as_ref()
            .map(|it| format!("{it}: "))
            .unwrap_or_default();
        let mut message = reason + message.trim_end();
        message.extend(self.whole.as_ref().map(|show| format!("\n{}", show())));
        current::note_failure(Failure::at(self.place.file(), self.place.line(), message));
        if !self.is_soft {
            current::halt();
        }
    }
}

impl<T> Expect<T> {
    /// Says why, in the failures of what follows.
    #[must_use]
    pub fn because(mut self, reason: impl Into<String>) -> Self {
        self.frame.reason = Some(reason.into());
        self
    }

    /// Turns the next assertion into its opposite.
    #[must_use]
    #[expect(clippy::should_implement_trait, reason = "it must work with no import")]
    pub fn not(mut self) -> Self {
        self.frame.is_negated ^= true;
        self
    }

    /// Goes on with a part of the value, which failures call `name`.
    #[must_use]
    pub fn map<U>(mut self, name: &str, part: impl FnOnce(T) -> U) -> Expect<U> {
        self.frame.subject = name.into();
        Expect {
            actual: self.actual.map(part),
            frame: self.frame,
        }
    }

    /// The value. If a step has failed to find one, the test ends here.
    pub fn value(self) -> T {
        self.actual.unwrap_or_else(|| {
            current::fail_at(self.frame.place, "there is no value to go on with")
        })
    }

    /// `detail` is also told whether the assertion was negated.
    fn assert(
        mut self,
        claim: impl Display,
        holds: impl FnOnce(&T) -> bool,
        detail: impl FnOnce(&T, bool) -> String,
    ) -> Self {
        self.frame.refuse_if_spent();
        if let Some(actual) = &self.actual {
            self.frame.judge(holds(actual), claim, |is_negated| {
                detail(actual, is_negated)
            });
        }
        self
    }

    /// Asserts that `open` finds something, and goes on with that. Its error is the detail.
    fn narrow<U>(
        mut self,
        claim: impl Display,
        open: impl FnOnce(T) -> Result<U, String>,
    ) -> Expect<U> {
        self.frame.refuse_if_spent();
        let opened = self.actual.map(open);
        if let Some(opened) = &opened {
            let detail = |_| opened.as_ref().err().cloned().unwrap_or_default();
            self.frame.is_spent =
                self.frame.judge(opened.is_ok(), claim, detail) && opened.is_err();
        }
        Expect {
            actual: opened.and_then(Result::ok),
            frame: self.frame,
        }
    }

    fn called(mut self, subject: impl Into<String>) -> Self {
        self.frame.subject = subject.into();
        self
    }

    /// A mistake in the test fails it, with or without negation.
    fn regex(&self, pattern: &str) -> regex::Regex {
        regex::Regex::new(pattern)
            .unwrap_or_else(|why| current::fail_at(self.frame.place, why.to_string()))
    }
}

impl<T: Debug> Expect<T> {
    /// Asserts that `holds` is true of it. A failure says "expected the value to" and then `claim`.
    pub fn to_satisfy(self, claim: impl Display, holds: impl FnOnce(&T) -> bool) -> Self {
        self.assert(claim, holds, |actual, _| show::actual(actual))
    }
}

impl<T: Debug> Debug for Expect<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Expect").field(&self.actual).finish()
    }
}
