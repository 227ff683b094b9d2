//! The application toolkit.
