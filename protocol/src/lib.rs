//! The protocol engines of reactor_server: bytes in, events out.
//!
//! Nothing here does I/O, reads a clock or needs a runtime. The crate serves `reactor-server`
//! alone and is released in lockstep with it, so its modules are hidden and may change in any
//! release. Applications use `reactor-server`.

#![forbid(unsafe_code)]

mod budget;
#[doc(hidden)]
pub mod http1;
#[doc(hidden)]
pub mod http2;
#[doc(hidden)]
pub mod http3;
#[doc(hidden)]
pub mod message;
#[doc(hidden)]
pub mod proxy;
#[doc(hidden)]
pub mod range;
#[doc(hidden)]
pub mod resp;
#[doc(hidden)]
pub mod syntax;
#[doc(hidden)]
pub mod websocket;
