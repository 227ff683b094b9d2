//! A reverse proxy, on the [`client`](crate::client)'s connections.

mod balance;
mod events;
mod forward;
mod forwarded;
mod frames;
mod head;
mod login;
mod tunnel;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use self::balance::{Cursor, Upstream};
use crate::client::Timeouts;
use crate::config;
use crate::http::{Request, Response, Result};
use crate::net::Trust;
use crate::router::Handler;
use crate::setup_error::SetupError;

/// Passes requests to other servers, and their responses back.
///
/// ```
/// use reactor_server::{Proxy, Router};
///
/// let api = Proxy::new(["http://127.0.0.1:9000", "unix:/run/api.sock"])?.strip_prefix("/api");
/// let router = Router::new().any("/api/*path", api);
/// # Ok::<(), reactor_server::SetupError>(())
/// ```
///
/// Bodies stream both ways, and WebSockets are carried. The target passes byte for byte,
/// unless an upstream could read it as a path outside the route, which is a 400. The
/// upstreams take turns, and one that fails is rested. A request goes to another only if it was
/// never sent, or is safe to repeat. A failure is a 502 or a 504, whose cause goes to the log.
///
/// Make one before the server starts, and give each worker a clone: clones tell each other which
/// upstreams are failing.
#[derive(Clone, Debug)]
#[must_use]
pub struct Proxy {
    settings: Arc<Settings>,
    cursor: Cursor,
}

#[derive(Clone, Debug)]
struct Settings {
    /// At least one.
    upstreams: Vec<Upstream>,
    /// The decoded segments of the prefix to strip.
    prefix: Vec<Vec<u8>>,
    timeouts: Timeouts,
    rest: Duration,
    preserve_host: bool,
}

impl Proxy {
    /// Each upstream is `http://host:port`, `https://host:port` or `unix:/path`.
    pub fn new(upstreams: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, SetupError> {
        let parse = |(index, text): (usize, &str)| {
            Upstream::parse(text).map_err(|cause| {
                let message = format!("is not a server's address: {cause}");
                SetupError::at(format!("upstreams[{index}]"), message)
            })
        };
        let upstreams = (upstreams.into_iter().enumerate())
            .map(|(index, text)| parse((index, text.as_ref())))
            .collect::<Result<Vec<_>, _>>()?;
        if upstreams.is_empty() {
            return Err(SetupError::at("upstreams", "must list at least one server"));
        }
        let defaults = config::Proxy::default();
        let settings = Arc::new(Settings {
            upstreams,
            prefix: Vec::new(),
            timeouts: Timeouts {
                connect: Duration::from_secs(defaults.connect_timeout_sec),
                response: Duration::from_secs(defaults.response_timeout_sec),
                age: Duration::from_secs(defaults.max_connection_age_sec),
            },
            rest: Duration::from_secs(defaults.rest_sec),
            preserve_host: defaults.preserve_host,
        });
        let cursor = Cursor::default();
        Ok(Self { settings, cursor })
    }

    /// Removes these whole segments from the front of a path that begins with them, and names them
    /// in X-Forwarded-Prefix.
    pub fn strip_prefix(self, prefix: &str) -> Self {
        let segments = prefix.split('/').filter(|segment| !segment.is_empty());
        let decoded = segments.map(|it| percent_encoding::percent_decode_str(it).collect());
        self.change(|settings| settings.prefix = decoded.collect())
    }

    /// Trusts the authorities in this PEM file for `https` upstreams, in place of the system's.
    pub fn ca_file(self, path: impl AsRef<Path>) -> Result<Self, SetupError> {
        let trust = Trust::read(path.as_ref()).map_err(SetupError::new)?;
        Ok(self.change(|settings| {
            for upstream in &mut settings.upstreams {
                upstream.endpoint.set_trust(&trust);
            }
        }))
    }

    /// How long the name, the connection and the TLS handshake may take together. The default is
    /// 5 seconds, and zero means no limit.
    pub fn connect_timeout(self, limit: Duration) -> Self {
        self.change(|settings| settings.timeouts.connect = Timeouts::limit(limit))
    }

    /// How long an upstream may take to accept more of the request, to send the response's head, or
    /// to send more of its body. The default is 60 seconds, and zero means no limit.
    pub fn response_timeout(self, limit: Duration) -> Self {
        self.change(|settings| settings.timeouts.response = Timeouts::limit(limit))
    }

    /// The age from which a connection to an upstream takes no further request, so that a name
    /// that has moved is followed. The default is 60 seconds, and zero means no limit.
    pub fn max_connection_age(self, limit: Duration) -> Self {
        self.change(|settings| settings.timeouts.age = Timeouts::limit(limit))
    }

    /// How long an upstream is passed over after it fails. The default is 10 seconds.
    pub fn rest_after_failure(self, duration: Duration) -> Self {
        self.change(|settings| settings.rest = duration)
    }

    /// Whether the upstream gets the client's Host header, as by default, or its own name.
    pub fn preserve_host(self, enabled: bool) -> Self {
        self.change(|settings| settings.preserve_host = enabled)
    }

    /// Errors name their key within `proxy`.
    pub(crate) fn configured(config: &config::Proxy) -> Result<Self, SetupError> {
        let proxy = Self::new(&config.upstreams)?
            .strip_prefix(config.strip_prefix.as_deref().unwrap_or_default())
            .connect_timeout(Duration::from_secs(config.connect_timeout_sec))
            .response_timeout(Duration::from_secs(config.response_timeout_sec))
            .max_connection_age(Duration::from_secs(config.max_connection_age_sec))
            .rest_after_failure(Duration::from_secs(config.rest_sec))
            .preserve_host(config.preserve_host);
        match &config.ca_file {
            Some(path) => proxy.ca_file(path).map_err(|error| error.within("ca_file")),
            None => Ok(proxy),
        }
    }

    fn change(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(Arc::make_mut(&mut self.settings));
        self
    }
}

impl Handler for Proxy {
    fn handle(&self, request: Request) -> impl Future<Output = Result<Response>> {
        forward::forward(&self.settings, &self.cursor, request)
    }
}
