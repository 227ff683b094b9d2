//! The handlers, middleware and request helpers that applications and config routes are built
//! from. A request pays for no part that its handler does not use.

pub mod auth;
pub mod middleware;
pub mod session;
#[cfg(feature = "tower")]
pub mod tower;
pub mod validate;

pub(crate) mod files;
pub(crate) mod header;
pub(crate) mod input;
pub(crate) mod proxy;
#[cfg(feature = "views")]
pub(crate) mod views;

mod convert;
mod lazy;
mod resource;
mod responses;
mod secret;
mod start_dir;
