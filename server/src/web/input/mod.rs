//! What a client sent, as a handler reads it: the URL, text, JSON, forms and uploads.

pub(super) mod content;
mod fields;
mod form;
pub(super) mod text;
mod url;

pub use self::fields::Fields;
pub(super) use self::fields::{Found, is_named};
pub(super) use self::form::buffered;
pub use self::form::{Form, FormLimits, Upload};
