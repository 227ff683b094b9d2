//! Settings of a route that serves files.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::problems::Checks;

/// A folder to serve, or one file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Files {
    /// The folder. Nothing outside it is reachable.
    pub root: PathBuf,
    /// In place of a root: the one file that answers every request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<PathBuf>,
    /// Endings tried for a path that names no file: with "html", /about finds about.html.
    pub extensions: Vec<String>,
    /// Further media types by ending, such as {"gmi": "text/gemini"}.
    pub media_types: BTreeMap<String, String>,
    /// The charset that is named for text; empty names none.
    pub charset: String,
    /// Whether symbolic links may lead out of the root.
    pub follow_outside_links: bool,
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
            file: None,
            extensions: Vec::new(),
            media_types: BTreeMap::new(),
            charset: "utf-8".into(),
            follow_outside_links: false,
            fallback: None,
            listing: false,
            precompressed: true,
            cache_control: None,
        }
    }
}

impl Files {
    pub(super) fn check(&self, checks: &mut Checks) {
        let has_root = !self.root.as_os_str().is_empty();
        checks.require(
            has_root || self.file.is_some(),
            "root",
            "must name a folder",
        );
        checks.require(
            !has_root || self.file.is_none(),
            "file",
            "must stand in place of root, with its whole path",
        );
        checks.each("extensions", &self.extensions, |ending, checks| {
            let is_ending =
                is_visible(ending.strip_prefix('.').unwrap_or(ending)) && !ending.contains('/');
            checks.require(
                is_ending,
                "",
                "must be the ending of a file's name, such as \"html\"",
            );
        });
        for (ending, media_type) in &self.media_types {
            let key = format!("media_types.{ending}");
            checks.require(
                media_type.contains('/'),
                &key,
                "must be a media type, such as \"text/plain\"",
            );
            checks.header_value(&key, media_type);
        }
        let is_name = self
            .charset
            .bytes()
            .all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it));
        checks.require(is_name, "charset", "must be a name such as \"iso-8859-1\"");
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
