//! A route's WebSocket settings, and the answer to a handshake.

use std::future::ready;
use std::rc::Rc;
use std::time::Duration;

use reactor_protocol::syntax;

use super::connection::Terms;
use super::origin::{self, Origins};
use super::{Compression, WebSocket, handshake, task};
use crate::config::Config;
use crate::http::{Error, Pace, Request, Response, Result};
use crate::router::Handler;

/// Shorter than the minute after which common proxies drop a silent connection.
const DEFAULT_KEEP_ALIVE: Duration = Duration::from_secs(30);

/// Turns requests into WebSockets.
///
/// ```
/// use reactor_server::websocket::{Compression, Upgrade, WebSocket};
/// use reactor_server::{Request, Result, Router};
///
/// async fn feed(_: Request, mut socket: WebSocket) -> Result<()> {
///     let greeting = format!("you speak {:?}", socket.protocol());
///     Ok(socket.send(greeting).await?)
/// }
///
/// let upgrade = Upgrade::new()
///     .protocols(["feed.v2", "feed.v1"])
///     .allow_origin("https://app.example.com")
///     .compression(Compression::new());
/// let router = Router::new().get("/feed", upgrade.handler(feed));
/// ```
///
/// The socket closes when the handler, and any task that it gave a half to, has dropped it. An
/// error closes it too, with its message as the reason: the code is 1008 for a status below 500,
/// 1013 for 503, and 1011 for the rest and for a panic, whose causes go to the log. Once the
/// connection is gone, the handler has ten seconds to end before it is dropped.
#[derive(Clone, Debug)]
#[must_use]
pub struct Upgrade {
    protocols: Vec<Box<str>>,
    origins: Origins,
    compression: Option<Compression>,
    keep_alive: Option<Duration>,
    max_message_size: Option<u64>,
    /// A setting that cannot work. Every handshake then fails with it, which no one can miss.
    defect: Option<String>,
}

impl Upgrade {
    /// No subprotocol, no compression, only this server's own pages, and a ping after 30 seconds
    /// of silence.
    pub fn new() -> Self {
        Self {
            protocols: Vec::new(),
            origins: Origins::default(),
            compression: None,
            keep_alive: Some(DEFAULT_KEEP_ALIVE),
            max_message_size: None,
            defect: None,
        }
    }

    /// The subprotocols that the handler speaks, the best first. A client that offers none of them
    /// is accepted without one: see [`WebSocket::protocol`].
    pub fn protocols(mut self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.protocols = names.into_iter().map(|it| it.as_ref().into()).collect();
        if let Some(name) = (self.protocols.iter()).find(|it| !syntax::is_token(it.as_bytes())) {
            self.defect = Some(format!("the subprotocol {name:?} is not a token"));
        }
        self
    }

    /// Also lets pages from `origin` connect, such as `https://app.example.com`. Pages from
    /// elsewhere get a 403. Clients that send no Origin are not browsers, and always pass.
    pub fn allow_origin(mut self, origin: &str) -> Self {
        if !origin::is_origin(origin) {
            self.defect = Some(format!("the origin {origin:?} is not scheme://host[:port]"));
        }
        self.origins.others.push(origin.into());
        self
    }

    /// Lets any page connect. Browsers send their cookies along, so do not trust those then.
    pub fn allow_any_origin(mut self) -> Self {
        self.origins.allows_any = true;
        self
    }

    /// Compresses messages, for clients that can.
    pub fn compression(mut self, compression: Compression) -> Self {
        self.compression = Some(compression);
        self
    }

    /// Pings a client that has been silent for `interval`, and drops it if it stays silent for as
    /// long again. With `None` or zero there are no pings, and `idle_timeout_sec` applies instead.
    pub fn keep_alive(mut self, interval: impl Into<Option<Duration>>) -> Self {
        self.keep_alive = interval.into().filter(|interval| !interval.is_zero());
        self
    }

    /// Replaces the `max_ws_message_size` setting; 0 means no limit.
    pub fn max_message_size(mut self, bytes: u64) -> Self {
        self.max_message_size = Some(bytes);
        self
    }

    /// The handler of a GET route that serves only WebSockets.
    pub fn handler<F, Fut>(self, handler: F) -> impl Handler
    where
        F: Fn(Request, WebSocket) -> Fut + 'static,
        Fut: Future<Output = Result<()>> + 'static,
    {
        let handler = Rc::new(handler);
        move |request| {
            let handler = handler.clone();
            ready(self.accept(request, move |request, socket| handler(request, socket)))
        }
    }

    /// Answers a handshake from within an ordinary handler, which can then decide for itself.
    ///
    /// ```
    /// use reactor_server::websocket::{self, Upgrade};
    /// use reactor_server::{Request, Response, Result};
    ///
    /// async fn room(request: Request) -> Result<Response> {
    ///     if !websocket::is_requested(&request) {
    ///         return Ok(Response::html("<h1>A room</h1>"));
    ///     }
    ///     let number: u32 = request.param("number")?;
    ///     Upgrade::new().accept(request, move |_request, mut socket| async move {
    ///         Ok(socket.send(format!("welcome to room {number}")).await?)
    ///     })
    /// }
    /// ```
    ///
    /// `handler` runs once the response has been sent, and never if middleware replaces that. The
    /// error is a 400 or a 426 for a bad handshake, and a 403 for a page that may not connect.
    pub fn accept<F, Fut>(&self, request: Request, handler: F) -> Result<Response>
    where
        F: FnOnce(Request, WebSocket) -> Fut + 'static,
        Fut: Future<Output = Result<()>> + 'static,
    {
        if let Some(defect) = &self.defect {
            return Err(Error::internal(defect.clone()));
        }
        let accept_key = handshake::check(&request)?;
        self.origins.check(&request)?;
        let terms = self.terms(&request);
        let protocol = terms.protocol.as_deref().map(String::from);
        let extension = terms.deflate.map(|(agreement, _)| agreement.to_string());
        let mut response = Response::switching_protocols(Box::new(move |tunnel| {
            task::start(tunnel, terms, request, handler)
        }));
        for (name, value) in [
            ("Upgrade", Some("websocket")),
            ("Sec-WebSocket-Accept", accept_key.as_deref()),
            ("Sec-WebSocket-Protocol", protocol.as_deref()),
            ("Sec-WebSocket-Extensions", extension.as_deref()),
        ] {
            if let Some(value) = value {
                response.headers_mut().append(name, value)?;
            }
        }
        Ok(response)
    }

    fn terms(&self, request: &Request) -> Terms {
        let (config, headers) = (request.state::<Config>(), request.headers());
        let config = config.unwrap_or_default();
        let is_offered = |name: &str| {
            let mut offered = (headers.values("sec-websocket-protocol")).flat_map(syntax::list);
            offered.any(|offer| offer == name.as_bytes())
        };
        let protocol = self.protocols.iter().find(|name| is_offered(name));
        let deflate = self.compression.and_then(|compression| {
            let offers = headers.get_all("sec-websocket-extensions");
            Some((compression.policy.negotiate(offers)?, compression))
        });
        Terms {
            protocol: protocol.map(|name| Rc::from(&**name)),
            deflate,
            max_message_size: match self.max_message_size.unwrap_or(config.max_ws_message_size) {
                0 => u64::MAX,
                limit => limit,
            },
            keep_alive: self.keep_alive,
            idle_timeout_sec: config.idle_timeout_sec,
            pace: Pace::new(&config),
        }
    }
}

impl Default for Upgrade {
    fn default() -> Self {
        Self::new()
    }
}
