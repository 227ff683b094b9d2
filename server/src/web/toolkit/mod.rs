//! The application toolkit. A request pays for no part of it that its handler does not use.

pub mod auth;
pub mod middleware;
pub mod session;
pub mod validate;

pub(crate) mod conditional;
mod content;
mod convert;
mod cookie;
mod fields;
mod form;
mod grammar;
mod lazy;
pub(crate) mod negotiate;
mod resource;
mod responses;
mod secret;
mod start_dir;
mod text;
mod url;
#[cfg(feature = "views")]
mod views;

pub use self::cookie::{Cookie, SameSite};
pub use self::fields::Fields;
pub use self::form::{Form, FormLimits, Upload};
#[cfg(feature = "views")]
pub use self::views::Views;
