//! The application toolkit.

pub(crate) mod conditional;
mod grammar;
pub(crate) mod negotiate;
