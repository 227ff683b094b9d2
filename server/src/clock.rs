//! The time as a worker sees it, which a test can pause.
//!
//! ```
//! use std::time::Duration;
//!
//! use reactor_server::{block_on, clock, sleep};
//!
//! let slept = block_on(async || {
//!     clock::pause();
//!     let began = clock::instant();
//!     sleep(Duration::from_hours(24)).await;
//!     clock::instant() - began
//! })?;
//! assert_eq!(slept, Duration::from_hours(24));
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! Timers, timeouts, rate limits, sessions and tokens all follow it. Each thread has its own.

pub use crate::io::clock::{hold, instant, now, pause, resume};
