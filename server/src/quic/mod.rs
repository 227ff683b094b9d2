//! QUIC on a worker: quinn-proto's state machines, joined to sockets and timers.

mod congestion;
mod endpoint;
pub(crate) mod ids;
mod session;
mod settings;

pub(crate) use endpoint::{Endpoint, Verdict};
pub(crate) use session::Session;
pub(crate) use settings::{MIN_SEND_WINDOW, Settings, max_streams, receive_window};
