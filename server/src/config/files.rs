//! Settings of a route that serves files.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::problems::Checks;

/// A folder to serve.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "schema", schemars(extend("required" = ["root"])))]
pub struct Files {
    /// The folder. Nothing outside it is reachable.
    pub root: PathBuf,
    /// The file names tried, in order, when a folder is asked for.
    pub index: Vec<String>,
    /// The page under the root that answers navigations to missing paths, as single-page apps need.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fallback: Option<String>,
    /// Whether a folder without an index file is listed.
    pub listing: bool,
    /// Whether a .br, .zst or .gz file beside the one asked for is sent to clients that accept it.
    pub precompressed: bool,
    /// The value of the Cache-Control header.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache_control: Option<String>,
}

impl Default for Files {
    fn default() -> Self {
        Self {
            root: PathBuf::new(),
            index: vec!["index.html".to_owned()],
            fallback: None,
            listing: false,
            precompressed: true,
            cache_control: None,
        }
    }
}

impl Files {
    pub(super) fn check(&self, checks: &mut Checks) {
        checks.require(
            !self.root.as_os_str().is_empty(),
            "root",
            "must name a folder",
        );
        checks.each("index", &self.index, |name, checks| {
            let is_name = is_visible(name) && !name.contains('/');
            checks.require(is_name, "", "must be a file name, such as \"index.html\"");
        });
        if let Some(fallback) = &self.fallback {
            checks.require(
                fallback.trim_start_matches('/').split('/').all(is_visible),
                "fallback",
                "must name a file under the root that is not hidden, such as \"index.html\"",
            );
        }
        if let Some(cache_control) = &self.cache_control {
            checks.header_value("cache_control", cache_control);
        }
    }
}

fn is_visible(name: &str) -> bool {
    !name.is_empty() && !name.starts_with('.') && !name.contains('\0')
}
