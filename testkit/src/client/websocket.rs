//! A client's end of a WebSocket, by tungstenite.

use std::fmt;
use std::panic::Location;

use async_tungstenite::WebSocketStream;
use async_tungstenite::tungstenite::protocol::{CloseFrame, Role};
use async_tungstenite::tungstenite::{self, Message as Frame};
use futures_util::StreamExt;

use super::wire::Duplex;
use super::{Response, Visitor};
use crate::current::fail_at;

/// An open WebSocket. Pings are answered while it is read.
pub struct WebSocket {
    head: Response,
    stream: WebSocketStream<Box<dyn Duplex>>,
    /// Keeps the application serving.
    _visitor: Visitor,
    place: &'static Location<'static>,
}

/// What the server sent. It compares with text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// A text message.
    Text(String),
    /// A binary message.
    Binary(Vec<u8>),
    /// The end, with its code and reason. The code is 1006 if the connection broke.
    Close(u16, String),
}

impl PartialEq<&str> for Message {
    fn eq(&self, other: &&str) -> bool {
        matches!(self, Self::Text(text) if text == other)
    }
}

impl WebSocket {
    pub(super) async fn new(
        head: Response,
        stream: Box<dyn Duplex>,
        read: Vec<u8>,
        _visitor: Visitor,
        place: &'static Location<'static>,
    ) -> Self {
        let stream = WebSocketStream::from_partially_read(stream, read, Role::Client, None).await;
        Self {
            head,
            stream,
            _visitor,
            place,
        }
    }

    /// The status and headers of the handshake's response.
    pub fn response(&self) -> &Response {
        &self.head
    }

    /// Sends a text message.
    pub async fn send(&mut self, text: impl Into<String>) {
        self.write(Frame::text(text.into())).await;
    }

    /// Sends a binary message.
    pub async fn send_bytes(&mut self, bytes: impl Into<Vec<u8>>) {
        self.write(Frame::binary(bytes.into())).await;
    }

    /// Begins the closing handshake. [`recv`](Self::recv) gives the server's side of it.
    pub async fn close(&mut self, code: u16, reason: &str) {
        let (code, reason) = (code.into(), reason.into());
        self.write(Frame::Close(Some(CloseFrame { code, reason })))
            .await;
    }

    async fn write(&mut self, frame: Frame) {
        if let Err(why) = self.stream.send(frame).await {
            fail_at(self.place, format!("cannot send on the WebSocket: {why}"));
        }
    }

    /// The next message. Cancel-safe.
    pub async fn recv(&mut self) -> Message {
        loop {
            return match self
                .stream
                .next()
                .await
                .unwrap_or(Err(tungstenite::Error::ConnectionClosed))
            {
                Ok(Frame::Text(text)) => Message::Text(text.to_string()),
                Ok(Frame::Binary(bytes)) => Message::Binary(bytes.into()),
                Ok(Frame::Close(Some(it))) => Message::Close(it.code.into(), it.reason.to_string()),
                Ok(Frame::Close(None)) => Message::Close(1005, String::new()),
                Ok(_) => continue,
                Err(why) => Message::Close(1006, why.to_string()),
            };
        }
    }
}

impl fmt::Debug for WebSocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WebSocket").finish_non_exhaustive()
    }
}
