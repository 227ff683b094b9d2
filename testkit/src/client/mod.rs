//! The requests that a [`TestApp`](crate::TestApp) makes, and what it gets.

mod body;
mod cookies;
mod events;
mod request;
mod response;
mod target;
mod websocket;
mod wire;

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;

pub(crate) use self::cookies::Jar;
pub use self::events::{Event, Events};
pub use self::request::Request;
pub use self::response::Response;
pub(crate) use self::target::{Target, certificate};
pub use self::websocket::{Message, WebSocket};

/// One browser's way to the application.
#[derive(Clone)]
pub(crate) struct Visitor {
    pub(crate) target: Rc<Target>,
    pub(crate) jar: Rc<RefCell<Jar>>,
    pub(crate) address: Option<IpAddr>,
    pub(crate) headers: Vec<(String, String)>,
}

impl std::fmt::Debug for Visitor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "over {}", self.target.transport)
    }
}
