//! The snippets of the guides, compiled.
