//! A worker's executor, sockets, timers and buffers. No other module names monoio or io_uring.
//!
//! A worker alternates between running tasks and one *turn* of its driver, which hands the kernel
//! everything that the tasks queued and collects what has arrived. Every operation belongs to a
//! socket's slot in the driver, never to a future, so dropping a future loses nothing.

mod affinity;
#[cfg(feature = "tokio")]
mod background;
mod block_on;
mod blocking;
mod bound;
mod buffer;
pub(crate) mod clock;
mod driver;
mod event;
mod executor;
mod file;
mod join;
mod socket;
mod sockopt;
mod splice;
mod stream;
mod timer;
mod tls;
#[cfg(feature = "http3")]
pub(crate) mod udp;
mod waker;
mod watch;

#[cfg(test)]
mod tests;

pub use affinity::unpinned;
pub use block_on::{block_on, block_on_with};
pub use blocking::blocking;
pub(crate) use bound::Bound;
pub(crate) use buffer::Buffer;
pub(crate) use clock::{Tick, turn_instant};
pub(crate) use driver::{Backend, set_write_timeout};
pub(crate) use event::Event;
pub(crate) use executor::{Runtime, spawn_detached, wake_all_tasks};
pub(crate) use file::{FileRange, read_if_cached};
pub use join::{Task, TaskError, spawn};
pub(crate) use join::{first_of, panic_message, yield_now};
pub(crate) use socket::{COPY_LIMIT, HIGH_WATER, Socket, probes_after};
pub(crate) use splice::{LEAST_SPLICED, Spliced};
pub(crate) use stream::{Duplex, Stream};
pub(crate) use timer::Timer;
pub use timer::{Elapsed, sleep, timeout};
pub(crate) use watch::Watch;
