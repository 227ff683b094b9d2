//! A handler's end of a WebSocket.

use std::cell::RefCell;
use std::fmt;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures_core::Stream;

use super::connection::Connection;
use super::{CloseCode, Closed, Message, Receiver, Sender};
use crate::http::Result;
use crate::topic::Topic;

/// An open WebSocket. Dropping it sends what is queued, and closes with code 1000.
///
/// ```no_run
/// use std::time::Duration;
///
/// use reactor_server::websocket::{CloseCode, WebSocket};
/// use reactor_server::{Request, Result, timeout};
///
/// async fn shout(_: Request, mut socket: WebSocket) -> Result<()> {
///     loop {
///         match timeout(Duration::from_secs(5), socket.recv()).await {
///             Err(_) => socket.send("anyone there?").await?,
///             Ok(None) => return Ok(()),
///             Ok(Some(message)) => match message.as_text() {
///                 Some(text) => socket.send(text.to_uppercase()).await?,
///                 None => socket.close(CloseCode::UNSUPPORTED_DATA, "text only"),
///             },
///         }
///     }
/// }
/// ```
pub struct WebSocket {
    sender: Sender,
    receiver: Receiver,
    protocol: Option<Rc<str>>,
}

impl WebSocket {
    pub(super) fn new(connection: &Rc<RefCell<Connection>>, protocol: Option<Rc<str>>) -> Self {
        Self {
            sender: Sender(connection.clone()),
            receiver: Receiver(connection.clone()),
            protocol,
        }
    }

    /// The subprotocol that was agreed, if any.
    pub fn protocol(&self) -> Option<&str> {
        self.protocol.as_deref()
    }

    /// The next message, or `None` when no more can come; [`closed`](Self::closed) then says why.
    ///
    /// Cancel-safe: no part of a message is lost if the future is dropped. The server reads one
    /// message ahead, and then makes the client wait.
    pub fn recv(&mut self) -> impl Future<Output = Option<Message>> {
        self.receiver.recv()
    }

    /// Queues a message, waiting while the client is more than 64 KiB behind. It fails once either
    /// side has begun to close.
    ///
    /// If the future is dropped, the message is sent whole or not at all.
    pub fn send(
        &mut self,
        message: impl Into<Message>,
    ) -> impl Future<Output = Result<(), Closed>> {
        self.sender.send(message)
    }

    /// Has the server send the client all that is published on `topic` from now on. A client that
    /// falls behind by more than the topic's backlog is closed with code 1008.
    ///
    /// Subscribing twice changes nothing. More than 1,024 topics is an error.
    pub fn subscribe(&mut self, topic: &Topic) -> Result<()> {
        self.sender.subscribe(topic)
    }

    /// Ends a subscription, if there is one.
    pub fn unsubscribe(&mut self, topic: &Topic) {
        self.sender.unsubscribe(topic);
    }

    /// Begins the closing handshake, behind the messages that are queued. `reason` is cut to the
    /// 123 bytes that fit. Messages that the client sent before it knew can still be received.
    pub fn close(&mut self, code: CloseCode, reason: &str) {
        self.sender.close(code, reason);
    }

    /// Waits until the socket has closed, and says why. Messages that come meanwhile are dropped.
    ///
    /// ```no_run
    /// # use reactor_server::{Request, Result, topic::Topic, websocket::WebSocket};
    /// async fn ticker(request: Request, mut socket: WebSocket) -> Result<()> {
    ///     socket.subscribe(&*request.state::<Topic>()?)?;
    ///     socket.closed().await;
    ///     Ok(())
    /// }
    /// ```
    pub async fn closed(&mut self) -> Closed {
        self.receiver.closed().await
    }

    /// Two halves that can wait at the same time, in one task or in two on this worker. The socket
    /// stays open until both are dropped.
    pub fn split(self) -> (Sender, Receiver) {
        (self.sender, self.receiver)
    }
}

impl Stream for WebSocket {
    type Item = Message;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        Pin::new(&mut self.get_mut().receiver).poll_next(cx)
    }
}

impl fmt::Debug for WebSocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WebSocket")
            .field("protocol", &self.protocol)
            .finish_non_exhaustive()
    }
}
