//! A reverse proxy, on the [`client`](crate::client)'s connections.

mod balance;
mod departure;
mod events;
mod forward;
mod forwarded;
mod frames;
mod head;
mod health;
mod location;
mod login;
mod overrides;
mod tunnel;
mod upstream;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use self::balance::Cursor;
pub(crate) use self::forwarded::is_privileged;
use self::health::Checker;
pub(crate) use self::health::start_health_checks;
use self::upstream::Upstream;
pub use self::upstream::UpstreamReport;
pub(crate) use self::upstream::upstream_reports;
use crate::client::Timeouts;
use crate::config::{self, Balance, HealthCheck};
use crate::http::{Headers, Request, Response, Result};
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
    /// Places in `upstreams`, in the order of their turns.
    rota: Vec<usize>,
    balance: Balance,
    health_check: Option<HealthCheck>,
    /// Each field's name and value. An empty one is removed.
    overrides: Vec<(String, String)>,
    upgrades: Vec<String>,
    rewrites_location: bool,
    buffers: bool,
    releases: bool,
}

impl Proxy {
    /// Each upstream is `http://host:port`, `https://host:port` or `unix:/path`. A URL may have a path,
    /// which is put before the request's.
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
            rota: balance::rota(&upstreams),
            balance: Balance::default(),
            health_check: None,
            overrides: Vec::new(),
            upgrades: Vec::new(),
            rewrites_location: false,
            buffers: false,
            releases: false,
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
            settings.assign_checkers();
        }))
    }

    /// Each upstream's share of the requests, in their order, from 1 to 1,000.
    pub fn weights(self, weights: &[u32]) -> Result<Self, SetupError> {
        if weights.len() != self.settings.upstreams.len()
            || !weights.iter().all(|it| (1..=1000).contains(it))
        {
            return Err(SetupError::at(
                "weights",
                "must have one number from 1 to 1000 for each upstream",
            ));
        }
        Ok(self.change(|settings| {
            (settings.upstreams.iter_mut().zip(weights))
                .for_each(|(it, &weight)| it.weight = weight);
            settings.rota = balance::rota(&settings.upstreams);
        }))
    }

    /// How an upstream is chosen. By default they take turns.
    pub fn balance(self, balance: Balance) -> Self {
        self.change(|settings| settings.balance = balance)
    }

    /// Asks each upstream at intervals whether it is well, and passes over one that is not. One worker
    /// asks for the whole process.
    pub fn health_check(self, check: HealthCheck) -> Self {
        self.change(|settings| {
            settings.health_check = Some(check);
            settings.assign_checkers();
        })
    }

    /// Sets a header for the upstream, in place of the client's and of the proxy's own. `{client_ip}`,
    /// `{host}`, `{scheme}` and `{user}`, a guard's identity, are filled in. An empty value removes it.
    pub fn request_header(self, name: &str, value: &str) -> Result<Self, SetupError> {
        let is_framing = head::is_any(
            name.as_bytes(),
            &[
                "connection",
                "content-length",
                "transfer-encoding",
                "upgrade",
            ],
        );
        if is_framing || Headers::new().append(name, value).is_err() {
            return Err(SetupError::new(format!(
                "the header {name:?} is invalid, or is the proxy's own"
            )));
        }
        Ok(self.change(|settings| {
            settings
                .overrides
                .retain(|it| !it.0.eq_ignore_ascii_case(name));
            settings.overrides.push((name.into(), value.into()));
        }))
    }

    /// Whether a `Location` that names the upstream, or a path of its own, is changed to the public
    /// address. By default it is not.
    pub fn rewrite_location(self, enabled: bool) -> Self {
        self.change(|settings| settings.rewrites_location = enabled)
    }

    /// Whether a request's whole body is read first, and sent with its length, as WSGI applications
    /// need. Past 64 KiB it waits in a temporary file. Its trailers are dropped.
    pub fn buffer_request(self, enabled: bool) -> Self {
        self.change(|settings| settings.buffers = enabled)
    }

    /// Whether the upstream is let go as soon as an HTTP/1 client closes its side. By default it is
    /// not, since such a client may still be waiting for its answer.
    pub fn release_on_close(self, enabled: bool) -> Self {
        self.change(|settings| settings.releases = enabled)
    }

    /// Lets clients upgrade to this protocol too. HTTP itself is refused, since the requests in such a
    /// tunnel would get past every route.
    pub fn upgrade(self, protocol: &str) -> Result<Self, SetupError> {
        let is_token = |it: &str| http::HeaderName::from_bytes(it.as_bytes()).is_ok();
        let name = protocol.split('/').next().unwrap_or_default().as_bytes();
        if !protocol.splitn(2, '/').all(is_token)
            || head::is_any(name, &["h2", "h2c", "http", "tls"])
        {
            return Err(SetupError::new(
                "must name a protocol, and not h2c, HTTP or TLS, whose requests would get past every route",
            ));
        }
        Ok(self.change(|settings| settings.upgrades.push(protocol.into())))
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
        let mut proxy = Self::new(&config.upstreams)?
            .strip_prefix(config.strip_prefix.as_deref().unwrap_or_default())
            .connect_timeout(Duration::from_secs(config.connect_timeout_sec))
            .response_timeout(Duration::from_secs(config.response_timeout_sec))
            .max_connection_age(Duration::from_secs(config.max_connection_age_sec))
            .rest_after_failure(Duration::from_secs(config.rest_sec))
            .preserve_host(config.preserve_host)
            .balance(config.balance.clone())
            .rewrite_location(config.rewrite_location)
            .buffer_request(config.buffer_request)
            .release_on_close(config.release_on_close);
        if !config.weights.is_empty() {
            proxy = proxy.weights(&config.weights)?;
        }
        for (index, protocol) in config.upgrades.iter().enumerate() {
            proxy = proxy
                .upgrade(protocol)
                .map_err(|it| it.within(&format!("upgrades[{index}]")))?;
        }
        if let Some(path) = &config.ca_file {
            proxy = proxy
                .ca_file(path)
                .map_err(|error| error.within("ca_file"))?;
        }
        Ok(config
            .health_check
            .clone()
            .into_iter()
            .fold(proxy, Self::health_check))
    }

    fn change(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(Arc::make_mut(&mut self.settings));
        self
    }
}

impl Settings {
    fn assign_checkers(&mut self) {
        if let Some(check) = &self.health_check {
            (self.upstreams.iter_mut())
                .for_each(|it| it.set_checker(Checker::shared(&it.endpoint, check)));
        }
    }
}

impl Handler for Proxy {
    fn handle(&self, request: Request) -> impl Future<Output = Result<Response>> {
        forward::forward(&self.settings, &self.cursor, request)
    }
}
