//! The snippets of the guides, compiled.

#[cfg(doctest)]
#[doc = include_str!("../../docs/handlers.md")]
struct Handlers;

#[cfg(doctest)]
#[doc = include_str!("../../docs/notes-guide.md")]
struct NotesGuide;
