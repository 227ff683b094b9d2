//! TCP, Unix and TLS streams on the worker's own ring, for drivers of other protocols.
//!
//! ```no_run
//! use reactor_server::net::{Stream, Tls};
//!
//! # async fn example() -> std::io::Result<()> {
//! let mut stream = Stream::connect("mail.example.com", 587).await?;
//! stream.write_all(b"STARTTLS\r\n").await?;
//! while !stream.buffered().ends_with(b"\r\n") && stream.buffered().len() < 512 {
//!     stream.fill().await?;
//! }
//! stream.consume(stream.buffered().len());
//! let mut stream = stream.start_tls("mail.example.com", &Tls::new()).await?;
//! stream.write_all(b"EHLO example.com\r\n").await?;
//! # Ok(()) }
//! ```
//!
//! Nothing here has a time limit for connecting or reading; put [`timeout`](crate::timeout) around
//! it. A peer that takes no bytes for `write_timeout_sec` fails the stream.

mod connect;
mod resolve;
mod stream;
mod tls;
mod trust;

pub(crate) use self::connect::Address;
pub use self::stream::Stream;
pub use self::tls::Tls;
pub(crate) use self::trust::{Trust, set_key_exchange_groups};
