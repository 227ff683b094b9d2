//! Closing a connection without destroying the last response.
//!
//! A socket that is closed with input unread sends a reset, and the peer's kernel may then throw
//! away what it had received. So a client that may still be sending is first read, within bounds,
//! until it closes its side (RFC 9112 §9.6).
//!
//! Input that arrives after the close does the same, and the reset also drops what our kernel had
//! not sent. An HTTP/2 client writes as it reads, so a slow one is waited for.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::{Connection, service};
use crate::drain;
use crate::io::{Buffer, Duplex, Socket, Tick, Timer};
use crate::stats::Limit;

const MAX_TIME: Duration = Duration::from_secs(10);
/// How much input that nobody wants is read and dropped.
pub(super) const MAX_BYTES: usize = 256 << 20;
/// A client that is silent for this long has finished sending.
const MAX_SILENCE: Duration = Duration::from_secs(2);
const MAX_SILENCE_IN_DRAIN: Duration = Duration::from_millis(250);

/// Sends what is queued and closes, after lingering if the peer `may_be_sending`.
pub(super) async fn close(connection: Connection, may_be_sending: bool) {
    let Connection {
        mut stream, input, ..
    } = connection;
    drop(input);
    let mut discard = Discard {
        total: 0,
        heard: Tick::now(),
    };
    let flushed = poll_fn(|cx| {
        // A client may not read before it has finished writing.
        if may_be_sending {
            let _ = discard.poll(cx, stream.socket());
        }
        stream.poll_shutdown(cx)
    });
    if flushed.await.is_err() {
        return super::note_failure(&stream);
    }
    if may_be_sending {
        wait_for_peer(stream.socket(), discard).await;
    }
}

async fn wait_for_peer(socket: &Socket, mut discard: Discard) {
    let (end, mut timer) = (Tick::now().after(MAX_TIME), Timer::default());
    let (mut undelivered, mut moved, mut checked) = (usize::MAX, Tick::now(), Tick::now());
    poll_fn(|cx| {
        while discard.poll(cx, socket).is_pending() {
            let silence = match drain::is_draining() {
                true => MAX_SILENCE_IN_DRAIN,
                false => MAX_SILENCE,
            };
            let deadline = end.min(discard.heard.after(silence));
            ready!(timer.poll_until(cx, deadline.max(checked.after(silence))));
            checked = Tick::now();
            match socket.undelivered() {
                0 => break,
                left if left < undelivered => (undelivered, moved) = (left, checked),
                _ if checked < moved.plus_timeout(service::current().config.write_timeout_sec) => {}
                _ => {
                    Limit::WriteTimeout.count();
                    socket.reset_on_close();
                    break;
                }
            }
        }
        Poll::Ready(())
    })
    .await;
}

/// Input that is read only so that it causes no reset.
struct Discard {
    total: usize,
    heard: Tick,
}

impl Discard {
    /// Ready once the peer has closed its side, or has sent too much.
    fn poll(&mut self, cx: &mut Context<'_>, socket: &Socket) -> Poll<()> {
        while self.total < MAX_BYTES
            && let Ok(count @ 1..) = ready!(socket.poll_recv(cx, &mut Buffer::default()))
        {
            (self.total, self.heard) = (self.total + count, Tick::now());
        }
        Poll::Ready(())
    }
}
