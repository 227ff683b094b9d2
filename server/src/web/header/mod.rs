//! The meaning of header fields: their shared grammar, negotiation, preconditions and cookies.

pub(crate) mod conditional;
mod cookie;
pub(crate) mod grammar;
pub(crate) mod negotiate;

pub use self::cookie::{Cookie, SameSite};
