//! What this program calls itself: reactor_server, or the application's own name.

use std::path::PathBuf;
use std::sync::OnceLock;

use crate::failure::{Result, fail};

pub(crate) const SERVER: &str = "reactor_server";
pub(crate) const SERVER_VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone, Default)]
pub(crate) struct Product {
    pub(crate) name: Option<String>,
    pub(crate) version: Option<String>,
    pub(crate) about: Option<String>,
}

static PRODUCT: OnceLock<Product> = OnceLock::new();

impl Product {
    pub(crate) fn install(self) -> Result {
        // The name goes into a path, variables' names and syslog's tag.
        if let Some(name) = self.name.as_ref().filter(|name| !is_word(name)) {
            fail!("the application's name {name:?} may have only ASCII letters, digits, - and _");
        }
        _ = PRODUCT.set(self);
        Ok(())
    }
}

/// Whether `text` can stand unquoted in a shell, and is not taken for an option.
pub(crate) fn is_word(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text
            .chars()
            .all(|it| it.is_ascii_alphanumeric() || "-_".contains(it))
}

pub(crate) fn own_name() -> Option<&'static str> {
    PRODUCT.get()?.name.as_deref()
}

pub(crate) fn name() -> &'static str {
    own_name().unwrap_or(SERVER)
}

pub(crate) fn about() -> Option<&'static str> {
    PRODUCT.get()?.about.as_deref()
}

/// A named application that states no version does not borrow the server's.
pub(crate) fn version() -> &'static str {
    match PRODUCT.get().and_then(|product| product.version.as_deref()) {
        Some(version) => version,
        None if own_name().is_some() => "unknown",
        None => SERVER_VERSION,
    }
}

pub(crate) fn default_pid_file() -> PathBuf {
    format!("/tmp/{}.pid", name()).into()
}
