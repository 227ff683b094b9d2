//! Why a server could not be set up.

use std::fmt;

use crate::router::RouteError;

/// Why a server could not start, or could not take on new settings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SetupError {
    key: Option<String>,
    message: String,
}

impl SetupError {
    /// The setting at fault, such as `routes[2].path`, if one is.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }

    /// What is wrong, without the key.
    pub fn message(&self) -> &str {
        &self.message
    }

    pub(crate) fn new(message: impl fmt::Display) -> Self {
        let message = message.to_string();
        Self { key: None, message }
    }

    pub(crate) fn at(key: impl Into<String>, message: impl fmt::Display) -> Self {
        let key = Some(key.into());
        Self {
            key,
            ..Self::new(message)
        }
    }

    /// Places the key below `parent`.
    pub(crate) fn within(mut self, parent: &str) -> Self {
        self.key = Some(match self.key {
            Some(key) => format!("{parent}.{key}"),
            None => parent.into(),
        });
        self
    }
}

impl From<RouteError> for SetupError {
    fn from(RouteError { key, message }: RouteError) -> Self {
        Self { key, message }
    }
}

impl fmt::Display for SetupError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.key {
            Some(key) => write!(f, "{key}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

impl std::error::Error for SetupError {}
