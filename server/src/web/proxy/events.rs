//! Ends a proxied event stream at a drain, which it would otherwise hold up to the last second.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;

use crate::drain;
use crate::http::{Body, Headers, Result, Source};
use crate::io::{Tick, Timer};

/// How long a drain waits for the rest of an event. Clients discard an unfinished one.
const EVENT_GRACE: Duration = Duration::from_secs(1);

/// `body`, made to end at a drain if it is an event stream.
#[inline]
pub(super) fn end_at_drain(body: Body, headers: &Headers) -> Body {
    if body.length().is_some() || !headers.names_event_stream() {
        return body;
    }
    let events = Events {
        body,
        position: Position::default(),
        give_up: None,
        timer: Timer::default(),
    };
    Body::from_source(events, None)
}

struct Events {
    body: Body,
    position: Position,
    give_up: Option<Tick>,
    timer: Timer,
}

impl Source for Events {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        if drain::is_draining() {
            let give_up = *self.give_up.get_or_insert(Tick::now().after(EVENT_GRACE));
            if self.position.is_between() || self.timer.poll_until(cx, give_up).is_ready() {
                return Poll::Ready(Ok(None));
            }
        }
        let mut chunk = ready!(self.body.poll_chunk(cx))?;
        if let Some(chunk) = &mut chunk {
            chunk.truncate(self.position.pass(chunk, drain::is_draining()));
        }
        Poll::Ready(Ok(chunk))
    }

    fn take_trailers(&mut self) -> Option<Headers> {
        self.body.trailers().cloned()
    }
}

/// Where the stream stands. An event ends with an empty line, and a line with CR, LF or both.
#[derive(Default)]
struct Position {
    /// The line ends that the current event still lacks.
    owed: u8,
    is_after_cr: bool,
}

impl Position {
    fn is_between(&self) -> bool {
        self.owed == 0
    }

    /// Steps over `data`, or only to the end of an event if it `stops`, and says how far.
    fn pass(&mut self, data: &[u8], stops: bool) -> usize {
        // The last five bytes hold two line ends, or else a byte that outweighs all before it.
        let start = if stops {
            0
        } else {
            data.len().saturating_sub(5)
        };
        for (at, &byte) in data.iter().enumerate().skip(start) {
            match byte {
                b'\n' if self.is_after_cr => {}
                _ if stops && self.is_between() => return at,
                b'\r' | b'\n' => self.owed = self.owed.saturating_sub(1),
                _ => self.owed = 2,
            }
            self.is_after_cr = byte == b'\r';
        }
        data.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stops_after_the_current_event_from_anywhere() {
        for end in ["\n", "\r\n", "\r"] {
            let event = format!("id: 1{end}data: a{end}{end}");
            let stream = event.repeat(2).into_bytes();
            for cut in 1..=event.len() {
                let mut position = Position::default();
                assert_eq!(position.pass(&stream[..cut], false), cut);
                assert_eq!(cut + position.pass(&stream[cut..], true), event.len());
                assert!(position.is_between());
            }
        }
    }
}
