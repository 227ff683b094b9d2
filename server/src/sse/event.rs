//! One event, and its form on the wire (HTML Living Standard §9.2.5).

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;

use crate::http::Result;
use crate::topic::Message;

/// A server-sent event.
///
/// ```
/// use reactor_server::sse::Event;
///
/// let event = Event::json(&[1, 2])?.name("scores").id("7");
/// # Ok::<(), reactor_server::Error>(())
/// ```
///
/// No text can break out of its field. Data may have any number of lines, and the client sees
/// each line break as `\n`. In a name or an id, a line break or NUL becomes U+FFFD.
///
/// An event converts into a [`Message`], so it can be published. WebSockets that subscribe to the
/// same topic get its data as text.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Event {
    data: String,
    name: Option<String>,
    id: Option<String>,
    retry: Option<Duration>,
}

impl Event {
    /// An event of the default type, `message`.
    pub fn new(data: impl Into<String>) -> Self {
        Self {
            data: data.into(),
            name: None,
            id: None,
            retry: None,
        }
    }

    /// The same with `value` as JSON.
    pub fn json<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        Ok(Self::new(serde_json::to_string(value)?))
    }

    /// The type, which a page listens for with `addEventListener`.
    pub fn name(mut self, name: impl AsRef<str>) -> Self {
        self.name = Some(one_line(name.as_ref()));
        self
    }

    /// What the client sends as Last-Event-ID when it reconnects.
    pub fn id(mut self, id: impl AsRef<str>) -> Self {
        self.id = Some(one_line(id.as_ref()));
        self
    }

    /// How long the client waits before it reconnects, from this event on.
    pub fn retry(mut self, delay: Duration) -> Self {
        self.retry = Some(delay);
        self
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let retry = self.retry.map(|delay| delay.as_millis().to_string());
        for (name, value) in [("event", &self.name), ("id", &self.id), ("retry", &retry)] {
            if let Some(value) = value {
                encode_field(out, name, value);
            }
        }
        encode_data(out, &self.data);
    }
}

impl From<Event> for Message {
    fn from(event: Event) -> Self {
        let mut encoded = Vec::new();
        event.encode(&mut encoded);
        Self::with_event(event.data, encoded)
    }
}

/// A stream carries only text, so a binary message becomes a `binary` event in base64.
pub(super) fn encode_message(message: &Message) -> Box<[u8]> {
    let mut out = Vec::new();
    match message.as_text() {
        Some(text) => encode_data(&mut out, text),
        None => (Event::new(BASE64_STANDARD.encode(message)).name("binary")).encode(&mut out),
    }
    out.into()
}

/// Also ends the event.
fn encode_data(out: &mut Vec<u8>, data: &str) {
    for line in data.split("\r\n").flat_map(|it| it.split(['\r', '\n'])) {
        encode_field(out, "data", line);
    }
    out.push(b'\n');
}

fn encode_field(out: &mut Vec<u8>, name: &str, value: &str) {
    for part in [name, ": ", value, "\n"] {
        out.extend_from_slice(part.as_bytes());
    }
}

fn one_line(text: &str) -> String {
    text.replace(['\r', '\n', '\0'], "\u{fffd}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_in_its_field() {
        let event = Event::new(" a\r\nb\rc\n\nevent: x\n").name("n\ndata: x");
        let mut out = Vec::new();
        (event.id("1\r\0").retry(Duration::from_secs(2))).encode(&mut out);
        assert_eq!(
            String::from_utf8(out).unwrap(),
            "event: n\u{fffd}data: x\nid: 1\u{fffd}\u{fffd}\nretry: 2000\n\
             data:  a\ndata: b\ndata: c\ndata: \ndata: event: x\ndata: \n\n"
        );
    }
}
