//! Server-sent events: a response that goes on, which a browser reads with `EventSource`.
//!
//! ```
//! use reactor_server::sse::{Event, EventStream};
//! use reactor_server::topic::Topic;
//! use reactor_server::{Request, Result};
//!
//! async fn news(request: Request) -> Result<EventStream> {
//!     let news = request.state::<Topic>()?;
//!     Ok(EventStream::new().event(Event::new("welcome")).subscribe(&news))
//! }
//!
//! fn announce(news: &Topic, id: u64, headline: &str) {
//!     news.publish(Event::new(headline).name("headline").id(id.to_string()));
//! }
//! ```

mod event;
mod stream;

pub use event::Event;
pub use stream::EventStream;
