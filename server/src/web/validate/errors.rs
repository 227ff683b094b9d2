//! What validation found.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::http::{Error, IntoResponse, Response};

/// Messages by the name of their field. As a response it is the 422, and in a view it is a map of
/// lists.
///
/// ```
/// use reactor_server::{IntoResponse, validate::Errors};
///
/// let mut errors = Errors::new();
/// errors.add("name", "name is taken.");
/// assert_eq!(errors.into_response().status(), 422);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Errors(BTreeMap<String, Vec<String>>);

impl Errors {
    /// No errors.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a message, such as from a check that needs a database.
    pub fn add(&mut self, name: &str, message: impl Into<String>) {
        self.0.entry(name.into()).or_default().push(message.into());
    }

    /// The messages for `name`, in the order of its rules.
    pub fn get(&self, name: &str) -> &[String] {
        self.0.get(name).map_or(&[], Vec::as_slice)
    }

    /// Each name that has messages, with them.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[String])> {
        self.0.iter().map(|(name, messages)| (&**name, &**messages))
    }

    /// Whether all is well.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl IntoResponse for Errors {
    fn into_response(self) -> Response {
        Error::invalid_fields(self.0).into_response()
    }
}
