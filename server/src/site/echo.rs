//! The `echo` action.

use std::task::{Context, Poll};

use bytes::Bytes;

use crate::http::budget::Charge;
use crate::http::{Body, Headers, Request, Response, Result, Source};
use crate::websocket::{self, Compression, Upgrade, WebSocket};

/// A body up to this size is read whole before the answer begins. So a bad one still gets its own
/// status, and a client that reads only after it has written does not deadlock.
const READ_FIRST: usize = 16 << 20;
/// The same where the route has no body limit, and the point is to stream.
const READ_FIRST_UNLIMITED: usize = 1 << 20;

/// Answers with the request's body, which is never given a type that a browser would render, or
/// echoes a WebSocket's messages.
pub(super) async fn echo(mut request: Request) -> Result<Response> {
    if websocket::is_requested(&request) {
        // Even the shortest are compressed, since an echo is there to exercise clients.
        let upgrade = Upgrade::new().compression(Compression::new().min_size(1));
        return upgrade.accept(request, |_, socket| echo_messages(socket));
    }
    let read_first = match request.0.body_limit {
        Some(limit) if limit <= READ_FIRST as u64 => READ_FIRST,
        _ => READ_FIRST_UNLIMITED,
    };
    let mut body = request.take_body();
    if body.as_bytes().is_none() {
        body = read_ahead(body, read_first).await?;
    }
    let mut response = Response::typed("application/octet-stream", body);
    response
        .headers_mut()
        .push(b"X-Content-Type-Options", b"nosniff");
    Ok(response)
}

async fn echo_messages(mut socket: WebSocket) -> Result<()> {
    while let Some(message) = socket.recv().await {
        socket.send(message).await?;
    }
    Ok(())
}

async fn read_ahead(mut rest: Body, limit: usize) -> Result<Body> {
    let (length, mut data, mut charge) = (rest.length(), Vec::new(), Charge::default());
    let mut is_whole = false;
    while !is_whole && data.len() <= limit {
        let chunk = rest.chunk().await?.unwrap_or_default();
        is_whole = chunk.is_empty();
        charge.add(chunk.len())?;
        data.try_reserve(chunk.len())?;
        data.extend_from_slice(&chunk);
    }
    let first = charge.attach(data);
    if is_whole && rest.trailers().is_none() {
        return Ok(first.into());
    }
    Ok(Body::from_source(Resumed { first, rest }, length))
}

struct Resumed {
    first: Bytes,
    rest: Body,
}

impl Source for Resumed {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        match self.first.is_empty() {
            true => self.rest.poll_chunk(cx),
            false => Poll::Ready(Ok(Some(std::mem::take(&mut self.first)))),
        }
    }

    fn take_trailers(&mut self) -> Option<Headers> {
        self.rest.trailers().cloned()
    }
}
