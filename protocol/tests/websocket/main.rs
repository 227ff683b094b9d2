//! The WebSocket engine, driven by a scripted client.

mod client;
mod deflate;
mod framing;
