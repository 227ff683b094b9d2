//! The HTTP/2 engine, driven by a scripted peer on a virtual clock and by the `h2` crate.

mod budgets;
mod flow_control;
mod frames;
mod messages;
mod oracle;
mod peer;
mod properties;
mod streams;
