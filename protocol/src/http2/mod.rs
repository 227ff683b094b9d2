//! The server side of HTTP/2 (RFC 9113), with extended CONNECT (RFC 8441) and without push.
//!
//! A [`Connection`] is given received bytes and the time, and appends whatever must be sent to the
//! caller's buffer. It keeps no body bytes in either direction.
//!
//! ```
//! use reactor_protocol::http2::{Connection, Event, FieldSink, PREFACE, RequestLine, Settings};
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
//! let (mut out, mut target) = (Vec::new(), Target(String::new()));
//! let mut connection = Connection::new(Settings::default(), &mut out);
//! let input = [PREFACE, b"\0\0\0\x04\0\0\0\0\0", b"\0\0\x03\x01\x05\0\0\0\x01\x82\x86\x84"].concat();
//! let event = connection.handle_input(&mut &input[..], &mut target, &mut out).unwrap();
//! let Some(Event::Request(request)) = event else { panic!("expected a request") };
//! assert_eq!(target.0, "/");
//! connection.send_head(request.stream, 204, [], true, &mut out);
//! ```

mod connection;
mod error;
mod event;
mod frame;
pub mod hpack;
mod send;
mod settings;
mod stream;

pub use connection::{Connection, PREFACE};
pub use error::{ConnectionError, ErrorCode, StreamError};
pub use event::Event;
pub use settings::Settings;

pub use crate::message::{FieldSink, Request, RequestLine, StreamKey};
