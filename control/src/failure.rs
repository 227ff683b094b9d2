//! Errors as the operator reads them.

use std::fmt::{self, Display};

/// Why a command failed, in words for the operator. It may span several lines.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Failure(pub(crate) String);

pub(crate) type Result<T = (), E = Failure> = std::result::Result<T, E>;

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Returns a [`Failure`] with a formatted message.
macro_rules! fail {
    ($($message:tt)*) => {
        return Err($crate::failure::Failure(format!($($message)*)))
    };
}
pub(crate) use fail;

/// Says what was being attempted when an error came.
pub(crate) trait Context<T> {
    /// Turns the error into "cannot `attempt`: cause".
    fn cannot(self, attempt: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn cannot(self, attempt: impl Display) -> Result<T> {
        self.map_err(|cause| Failure(format!("cannot {attempt}: {cause}")))
    }
}
