//! Closing a connection without destroying the last response.
//!
//! A socket that is closed with input unread sends a reset, and the peer's kernel may then throw
//! away what it had received. So a client that may still be sending is first read, within bounds,
//! until it closes its side (RFC 9112 §9.6).

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use super::Connection;
use crate::drain;
use crate::io::{Tick, Timer};

const MAX_TIME: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 256 << 20;
/// A client that is silent for this long has finished sending.
const MAX_SILENCE: Duration = Duration::from_secs(2);
const MAX_SILENCE_IN_DRAIN: Duration = Duration::from_millis(250);

/// Sends what is queued and closes, after lingering if the peer `may_be_sending`.
pub(super) async fn close(connection: Connection, may_be_sending: bool) {
    let Connection {
        mut stream,
        mut input,
        ..
    } = connection;
    input.release();
    if poll_fn(|cx| stream.poll_finish(cx)).await.is_err() {
        return super::note_failure(&stream);
    }
    if !may_be_sending {
        return;
    }
    let socket = stream.socket();
    socket.shutdown();
    let (end, mut heard) = (Tick::now().after(MAX_TIME), Tick::now());
    let (mut timer, mut total) = (Timer::default(), 0);
    poll_fn(|cx| {
        while let Poll::Ready(received) = socket.poll_recv(cx, &mut input) {
            input.release();
            match received {
                Ok(count @ 1..) if total < MAX_BYTES => {
                    (total, heard) = (total + count, Tick::now())
                }
                _ => return Poll::Ready(()),
            }
        }
        let silence = match drain::is_draining() {
            true => MAX_SILENCE_IN_DRAIN,
            false => MAX_SILENCE,
        };
        timer.poll_until(cx, end.min(heard.after(silence)))
    })
    .await;
}
