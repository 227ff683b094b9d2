//! The byte stream of an extended CONNECT (RFC 8441, RFC 9220).
//!
//! To the driver a tunnel is an ordinary exchange whose two bodies stream at once, so it has the
//! same windows, turns and write timeout as any other.

use std::io;
use std::task::{Context, Poll, ready};

use http::StatusCode;

use super::Transport;
use super::wire::Wire;
use crate::connection::service;
use crate::http::{Body, PipeWriter, Response, Tunnel};
use crate::io::{Buffer, Duplex, spawn};

/// Turns the handler's answer to an extended CONNECT into what is sent, and starts the tunnel
/// if it was accepted. `input` is what the client sends on the stream.
pub(super) fn answer(
    mut response: Response,
    input: Body,
    wire: &mut Wire<impl Transport>,
) -> Response {
    let Some(on_upgrade) = response.take_upgrade() else {
        // Any 2xx would tell the client that its tunnel is open (RFC 9110 §9.3.6).
        return match response.status().is_success() {
            true => service::bad_request("this path does not speak the requested :protocol"),
            false => response,
        };
    };
    let (output, body) = Body::pipe(None);
    let stream = Box::new(Pipes {
        input,
        output,
        is_shut_down: false,
    });
    let received = Buffer::default();
    wire.tunnels
        .push(spawn(on_upgrade(Tunnel { stream, received })));
    response.with_status(StatusCode::OK).with_body(body)
}

struct Pipes {
    input: Body,
    output: PipeWriter,
    is_shut_down: bool,
}

impl Duplex for Pipes {
    fn poll_recv(&mut self, cx: &mut Context<'_>, into: &mut Buffer) -> Poll<io::Result<usize>> {
        let data = match ready!(self.input.poll_chunk(cx)) {
            Ok(data) => data.unwrap_or_default(),
            // The end of the response is the end of the exchange, input and all.
            Err(_) if self.is_shut_down => Default::default(),
            Err(_) => return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into())),
        };
        into.extend(&data);
        Poll::Ready(Ok(data.len()))
    }

    fn send(&mut self, data: &mut Buffer) {
        if !self.is_shut_down {
            self.output.push(data);
        }
        data.release();
    }

    fn poll_writable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.output.is_abandoned() {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        if self.output.is_full() {
            self.output.register(cx);
            return Poll::Pending;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.is_shut_down = true;
        self.output.finish(None);
        Poll::Ready(Ok(()))
    }
}

/// Like closing a socket, this still sends what is queued.
impl Drop for Pipes {
    fn drop(&mut self) {
        self.output.finish(None);
    }
}
