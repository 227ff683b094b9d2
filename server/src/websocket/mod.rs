//! WebSockets (RFC 6455), over HTTP/1.1 and HTTP/2 (RFC 8441), with compression (RFC 7692).
//!
//! ```
//! use reactor_server::websocket::WebSocket;
//! use reactor_server::{Request, Result, Router};
//!
//! async fn echo(_: Request, mut socket: WebSocket) -> Result<()> {
//!     while let Some(message) = socket.recv().await {
//!         socket.send(message).await?;
//!     }
//!     Ok(())
//! }
//!
//! let router = Router::new().websocket("/echo", echo);
//! ```
//!
//! The server answers pings, finds dead peers and does the closing handshake, whatever the handler
//! is waiting for. [`Upgrade`] has the settings, and [`topic`](crate::topic) joins sockets across
//! workers.

mod close;
mod compression;
mod connection;
mod halves;
mod handshake;
mod origin;
mod socket;
mod task;
mod upgrade;

pub use self::close::{CloseCode, Closed};
pub use self::compression::Compression;
pub use self::halves::{Receiver, Sender};
pub use self::socket::WebSocket;
pub use self::upgrade::Upgrade;
use crate::http::{Request, Result};
use crate::router::Router;
pub use crate::topic::Message;

impl Router {
    /// Adds a route that accepts WebSockets, with the default settings of [`Upgrade`].
    ///
    /// ```
    /// let router = reactor_server::Router::new().websocket("/hi", |_request, mut socket| async move {
    ///     socket.send("hello").await?;
    ///     Ok(())
    /// });
    /// ```
    ///
    /// It is a GET route: middleware runs first and may refuse, and a plain request gets a 426.
    pub fn websocket<F, Fut>(self, pattern: &str, handler: F) -> Self
    where
        F: Fn(Request, WebSocket) -> Fut + 'static,
        Fut: Future<Output = Result<()>> + 'static,
    {
        self.get(pattern, Upgrade::new().handler(handler))
    }
}

/// Whether `request` asks for a WebSocket, on any version of HTTP. [`Upgrade::accept`] shows how
/// one route serves both a page and a socket.
pub fn is_requested(request: &Request) -> bool {
    request.headers().has_token("upgrade", "websocket")
}
