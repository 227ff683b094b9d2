//! The server side of HTTP/3 (RFC 9114), with extended CONNECT (RFC 9220) and without push.
//!
//! QUIC keeps the streams, so the owner holds a small state for each and passes it to the
//! [`Connection`] with the stream's bytes. Nothing here keeps those bytes.
//!
//! ```
//! use reactor_protocol::http3::{Connection, Event, RequestStream, encode_head};
//! use reactor_protocol::message::{FieldSink, RequestLine};
//!
//! struct Target(String);
//!
//! impl FieldSink for Target {
//!     fn start(&mut self) {}
//!     fn field(&mut self, _name: &[u8], _value: &[u8]) {}
//!     fn request_line(&mut self, line: RequestLine<'_>) {
//!         self.0 = String::from_utf8_lossy(line.target).into_owned();
//!     }
//! }
//!
//! let (mut control, mut response, mut target) = (Vec::new(), Vec::new(), Target(String::new()));
//! let mut connection = Connection::new(100, 65_536, &mut control);
//! let mut input = &b"\x01\x08\0\0\xd1\xd7\xc1\x50\x01a"[..];
//! let event = connection.handle_request(&mut RequestStream::default(), &mut input, &mut target);
//! assert!(matches!(event, Ok(Some(Event::Head(_)))));
//! assert_eq!(target.0, "/");
//! encode_head(Some(204), [], &mut response);
//! ```

mod connection;
mod error;
mod frame;
pub mod qpack;
mod request;
mod unidirectional;
pub mod varint;

pub use connection::Connection;
pub use error::{ConnectionError, Error, ErrorCode, StreamError};
pub use frame::{ANY_STREAM, encode_data_header, encode_goaway, encode_head};
pub use request::{Event, Head, RequestStream};
pub use unidirectional::UniStream;
