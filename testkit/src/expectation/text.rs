//! Text.

use std::fmt::{Debug, Display};

use super::Expect;

impl<T: AsRef<str> + Debug> Expect<T> {
    /// Asserts that it is `expected`, in any case.
    pub fn to_be_any_case(self, expected: &str) -> Self {
        let holds = |it: &T| it.as_ref().to_lowercase() == expected.to_lowercase();
        self.to_satisfy(format_args!("be {expected:?} in any case"), holds)
    }

    /// Asserts that it has `part` in it, in any case.
    pub fn to_contain_any_case(self, part: &str) -> Self {
        let holds = |it: &T| it.as_ref().to_lowercase().contains(&part.to_lowercase());
        self.to_satisfy(format_args!("contain {part:?} in any case"), holds)
    }

    /// Asserts that it begins with `part`.
    pub fn to_start_with(self, part: &str) -> Self {
        self.to_satisfy(format_args!("start with {part:?}"), |it| {
            it.as_ref().starts_with(part)
        })
    }

    /// Asserts that it ends with `part`.
    pub fn to_end_with(self, part: &str) -> Self {
        self.to_satisfy(format_args!("end with {part:?}"), |it| {
            it.as_ref().ends_with(part)
        })
    }

    /// Asserts that a regular expression matches somewhere in it.
    pub fn to_match(self, pattern: &str) -> Self {
        let regex = self.regex(pattern);
        self.to_satisfy(format_args!("match /{pattern}/"), |it| {
            regex.is_match(it.as_ref())
        })
    }
}

impl<T: Display> Expect<T> {
    /// Goes on with it as it is displayed, as for an error's message.
    #[must_use]
    pub fn message(self) -> Expect<String> {
        self.map("the message", |it| format!("{it:#}"))
    }
}
