//! The two directions of a WebSocket.

use std::cell::RefCell;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures_core::Stream;

use super::connection::Connection;
use super::{CloseCode, Closed, Message};
use crate::http::Result;
use crate::topic::Topic;

/// The sending half of a [`WebSocket`](super::WebSocket).
///
/// ```no_run
/// use reactor_server::websocket::WebSocket;
/// use reactor_server::{Request, Result, sleep, spawn};
///
/// async fn clock(_: Request, socket: WebSocket) -> Result<()> {
///     let (mut sender, mut receiver) = socket.split();
///     spawn(async move {
///         while sender.send("tick").await.is_ok() {
///             sleep(std::time::Duration::from_secs(1)).await;
///         }
///     });
///     while let Some(message) = receiver.recv().await {
///         println!("{message:?}");
///     }
///     Ok(())
/// }
/// ```
pub struct Sender(pub(super) Rc<RefCell<Connection>>);

impl Sender {
    /// As [`WebSocket::send`](super::WebSocket::send).
    pub fn send(
        &mut self,
        message: impl Into<Message>,
    ) -> impl Future<Output = Result<(), Closed>> {
        let mut message = Some(message.into());
        poll_fn(move |cx| self.0.borrow_mut().poll_send(cx, &mut message))
    }

    /// As [`WebSocket::subscribe`](super::WebSocket::subscribe).
    pub fn subscribe(&mut self, topic: &Topic) -> Result<()> {
        self.0.borrow_mut().subscribe(topic)
    }

    /// Ends a subscription, if there is one.
    pub fn unsubscribe(&mut self, topic: &Topic) {
        self.0.borrow_mut().unsubscribe(topic);
    }

    /// As [`WebSocket::close`](super::WebSocket::close).
    pub fn close(&mut self, code: CloseCode, reason: &str) {
        self.0.borrow_mut().close(code, reason);
    }

    /// Waits until nothing more can be sent, and says why. Cancel-safe.
    pub async fn closed(&mut self) -> Closed {
        poll_fn(|cx| self.0.borrow_mut().poll_closed(cx)).await
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.0.borrow_mut().drop_sender();
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").finish_non_exhaustive()
    }
}

/// The receiving half of a [`WebSocket`](super::WebSocket).
///
/// Drop it if the client's messages do not matter. They are then discarded, so that they cannot
/// hold up the pings and the Close behind them.
pub struct Receiver(pub(super) Rc<RefCell<Connection>>);

impl Receiver {
    /// As [`WebSocket::recv`](super::WebSocket::recv).
    pub fn recv(&mut self) -> impl Future<Output = Option<Message>> {
        poll_fn(|cx| self.0.borrow_mut().poll_recv(cx))
    }

    /// As [`WebSocket::closed`](super::WebSocket::closed).
    pub async fn closed(&mut self) -> Closed {
        while self.recv().await.is_some() {}
        self.0.borrow().why_closed()
    }
}

impl Stream for Receiver {
    type Item = Message;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        self.0.borrow_mut().poll_recv(cx)
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.0.borrow_mut().drop_receiver();
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").finish_non_exhaustive()
    }
}
