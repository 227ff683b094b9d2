//! Reads server-sent events, by the HTML standard's §9.2.6.

use std::panic::Location;

use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::request::explain;
use super::{Response, Visitor};
use crate::current::fail_at;

/// An open stream of server-sent events. Dropping it closes the stream.
#[derive(Debug)]
pub struct Events {
    head: Response,
    body: Incoming,
    unread: Vec<u8>,
    /// Whether the last line ended with a CR, which an LF may yet follow.
    is_after_cr: bool,
    next: Event,
    /// Keeps the application serving.
    _visitor: Visitor,
    place: &'static Location<'static>,
}

/// One event.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// Its type, which is `message` unless it has another.
    pub name: String,
    /// The last id in the stream so far.
    pub id: Option<String>,
    /// Its lines of data.
    pub data: String,
}

impl Events {
    pub(super) fn new(
        head: Response,
        body: Incoming,
        _visitor: Visitor,
        place: &'static Location<'static>,
    ) -> Self {
        let (unread, is_after_cr, next) = Default::default();
        Self {
            head,
            body,
            unread,
            is_after_cr,
            next,
            _visitor,
            place,
        }
    }

    /// The response's status and headers.
    pub fn response(&self) -> &Response {
        &self.head
    }

    /// The next event, or `None` at the stream's end. Cancel-safe.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            while let Some(end) = self.unread.iter().position(|it| b"\r\n".contains(it)) {
                let line = Vec::from_iter(self.unread.drain(..=end));
                let was_after_cr = std::mem::replace(&mut self.is_after_cr, line[end] == b'\r');
                if !(was_after_cr && line == b"\n")
                    && let Some(event) = self.read(&String::from_utf8_lossy(&line[..end]))
                {
                    return Some(event);
                }
            }
            match self.body.frame().await? {
                Ok(frame) => self.unread.extend(frame.data_ref().into_iter().flatten()),
                Err(why) => fail_at(
                    self.place,
                    format!("the event stream broke: {}", explain(&why.into())),
                ),
            }
        }
    }

    fn read(&mut self, line: &str) -> Option<Event> {
        let (field, value) = line.split_once(':').unwrap_or((line, ""));
        match (field, value.strip_prefix(' ').unwrap_or(value)) {
            _ if line.is_empty() => {
                let (name, mut data) = (
                    std::mem::take(&mut self.next.name),
                    std::mem::take(&mut self.next.data),
                );
                let name = if name.is_empty() {
                    "message".into()
                } else {
                    name
                };
                return data.pop().map(|_| Event {
                    name,
                    id: self.next.id.clone(),
                    data,
                });
            }
            ("event", name) => self.next.name = name.into(),
            ("id", id) => self.next.id = Some(id.into()),
            ("data", data) => self.next.data.extend([data, "\n"]),
            _ => {}
        }
        None
    }
}
