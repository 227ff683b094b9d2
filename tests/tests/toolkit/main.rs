//! The application toolkit, through `fixture_toolkit` and the notes example.

mod guards;
mod input;
mod middleware;
mod notes;
mod output;
mod sessions;
mod stores;
mod support;
mod uploads;
mod validation;
