//! An HTTP/1.1, HTTP/2, HTTP/3, WebSocket and TLS server for Linux, on pinned io_uring workers.
//!
//! ```
//! use reactor_server::{Request, Result, Router};
//!
//! async fn greet(request: Request) -> Result<String> {
//!     let name: String = request.param("name")?;
//!     Ok(format!("Hello, {name}!\n"))
//! }
//!
//! let router = Router::new().get("/hello/:name", greet);
//! ```
//!
//! Each worker has a core, a [`Router`] and its own connections, and shares nothing with the
//! others. So handlers need not be `Send`, and must not block. `reactor_control::run` serves a
//! router with the whole `server_runner` command line; [`Server`] does so inside your own program.

// From the ground up: each module imports only from those above it in this list.
pub mod config;
pub mod trace;

mod io;

pub mod clock;
mod courier;
mod drain;
mod small_file;
mod throttle;

mod stats;

mod http;

mod router;

mod setup_error;

mod tls;

#[cfg(feature = "http3")]
mod quic;

pub mod net;

pub mod client;
mod connection;
mod otlp;
mod redis;

pub mod topic;

pub mod sse;
pub mod websocket;

mod web;

mod acme;
mod site;

mod worker;

#[doc(hidden)]
pub mod host;

pub use ::http::{Method, StatusCode, Version};
pub use bytes::Bytes;

pub use crate::drain::{DrainHold, draining, hold_drain};
pub use crate::http::{
    Body, BodySender, ClientCertificate, Error, Headers, IntoResponse, Request, Response, Result,
};
pub use crate::io::{
    Elapsed, Task, TaskError, block_on, block_on_with, blocking, sleep, spawn, timeout, unpinned,
};
pub use crate::router::{Handler, Job, JobContext, Middleware, Next, Router};
pub use crate::setup_error::SetupError;
pub use crate::web::error_pages::ErrorPages;
pub use crate::web::files::Files;
pub use crate::web::header::{Cookie, SameSite};
pub use crate::web::input::{Fields, Form, FormLimits, Upload};
pub use crate::web::proxy::Proxy;
#[cfg(feature = "tower")]
pub use crate::web::tower;
#[cfg(feature = "views")]
pub use crate::web::views::Views;
pub use crate::web::{auth, middleware, session, validate};
pub use crate::worker::{LocalServer, Server, Worker, add_metrics};
