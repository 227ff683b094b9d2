//! The server's settings, as plain data.
//!
//! ```
//! use reactor_server::config::Config;
//!
//! let mut config = Config::default();
//! config.bind_port = 9090;
//! config.http2.max_concurrent_streams = 256;
//! assert_eq!(config.max_body_size, 1024 * 1024);
//! ```
//!
//! Each field is named as its key in the JSON config file. Sizes are in bytes, and an empty path
//! means "not set".

mod acme;
mod endpoints;
mod files;
mod http2;
mod http3;
mod log;
mod network;
mod policy;
mod problems;
mod proxy;
mod rate_limit;
mod route;
mod text;
mod tls;
mod tracing;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

pub use acme::{Acme, Challenge, ExternalAccount};
pub use endpoints::{Endpoints, Exposure};
pub use files::Files;
pub use http2::Http2;
pub use http3::Http3;
pub use log::{AccessFormat, AccessLog, Log, LogFormat, LogLevel};
pub use network::{Cidr, FileMode, ForwardedHeader, ListenAddress, Listener};
pub use policy::{BasicAuth, Cors, ForwardAuth};
#[doc(hidden)]
pub use problems::Problem;
pub use proxy::{Balance, HealthCheck, Proxy};
pub use rate_limit::{KeyType, RateLimit, Zone};
pub use route::{Echo, Redirect, Respond, Route, Scheme};
pub use text::ParseError;
pub use tls::{Certificate, ClientAuth, KeyExchangeGroup, Tls, TlsVersion};
pub use tracing::Tracing;

/// Far above any machine's core count; each worker costs a thread, a ring and its listeners.
const MAX_WORKER_THREADS: usize = 4096;
/// The longest that a stop may wait, so that service managers can bound it.
const MAX_SHUTDOWN_SEC: u64 = 300;
/// Keeps `now + timeout` far from overflow.
const MAX_TIMEOUT_SEC: u64 = i32::MAX as u64;

/// The most that the kernel takes.
const MAX_KEEPALIVE_SEC: u64 = 32_767;

/// Every setting of the server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Config {
    /// The IPv4 or IPv6 address of the first listener.
    pub bind_host: IpAddr,
    /// The port of the first listener; 0 lets the kernel choose one.
    pub bind_port: u16,
    /// The number of workers; 0 starts one for each usable core.
    #[cfg_attr(feature = "schema", schemars(range(max = MAX_WORKER_THREADS)))]
    pub worker_threads: usize,
    /// How the workers talk to the kernel.
    pub io_backend: IoBackend,
    /// The user to become after binding, by name or number; empty stays as started.
    pub user: String,
    /// The group to become after binding, by name or number; empty takes the user's own.
    pub group: String,
    /// The most connections open at once in the whole process; 0 is no limit.
    pub max_connections: usize,
    /// Seconds that a connection may sit between requests; 0 is off.
    #[cfg_attr(feature = "schema", schemars(range(max = MAX_TIMEOUT_SEC)))]
    pub idle_timeout_sec: u64,
    /// Seconds of silence after which TCP asks whether the peer is still there; 0 is off.
    #[cfg_attr(feature = "schema", schemars(range(max = MAX_KEEPALIVE_SEC)))]
    pub tcp_keepalive_sec: u64,
    /// Seconds that a request has to arrive, besides those that its body earns; 0 is off.
    #[cfg_attr(feature = "schema", schemars(range(max = MAX_TIMEOUT_SEC)))]
    pub request_timeout_sec: u64,
    /// The bytes of a body that earn one more second to arrive; with 0, any progress is enough.
    pub min_body_rate: u32,
    /// Seconds that a peer may take none of the bytes waiting for it; 0 is off.
    #[cfg_attr(feature = "schema", schemars(range(max = MAX_TIMEOUT_SEC)))]
    pub write_timeout_sec: u64,
    /// Seconds from a request's arrival to the head of its response; 0 is off.
    #[cfg_attr(feature = "schema", schemars(range(max = MAX_TIMEOUT_SEC)))]
    pub handler_timeout_sec: u64,
    /// Seconds that /ready answers 503 before a stop closes the listeners.
    #[cfg_attr(feature = "schema", schemars(range(max = MAX_SHUTDOWN_SEC)))]
    pub shutdown_delay_sec: u64,
    /// Seconds that running requests get to finish at a stop.
    #[cfg_attr(feature = "schema", schemars(range(max = MAX_SHUTDOWN_SEC)))]
    pub shutdown_drain_timeout_sec: u64,
    /// Seconds that they get in the old process after an upgrade; without this, as many as at a stop.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "schema", schemars(range(max = MAX_TIMEOUT_SEC)))]
    pub upgrade_drain_timeout_sec: Option<u64>,
    /// The most bytes in a request's head; 0 leaves only the built-in ceiling.
    pub max_header_size: u64,
    /// The most bytes in a request's body; 0 is no limit.
    pub max_body_size: u64,
    /// The most bytes in a WebSocket message, assembled and inflated; 0 is no limit.
    pub max_ws_message_size: u64,
    /// The most bytes of request bodies that one worker holds in memory; 0 is no limit.
    pub max_buffered_body_bytes: u64,
    /// The hosts that requests may name, such as "example.com" or "*.example.com"; empty allows any.
    pub allowed_hosts: Vec<String>,
    /// The peers whose forwarding headers are believed.
    pub trusted_proxies: Vec<Cidr>,
    /// The header in which trusted proxies name the client.
    pub forwarded_header: ForwardedHeader,
    /// Whether connections to the first listener begin with a PROXY protocol header.
    pub proxy_protocol: bool,
    /// Further addresses to listen on.
    pub listeners: Vec<Listener>,
    /// Certificates and TLS settings.
    pub tls: Tls,
    /// Certificates that the server orders and renews by itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acme: Option<Acme>,
    /// Whether cleartext requests are sent on to https.
    pub https_redirect: bool,
    /// The port that they are sent to, if clients do not see the first TLS listener's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "schema", schemars(range(min = 1)))]
    pub https_port: Option<u16>,
    /// HTTP/2 settings.
    pub http2: Http2,
    /// HTTP/3 settings.
    pub http3: Http3,
    /// The server's log and the access log.
    pub log: Log,
    /// Prometheus metrics.
    pub metrics: Metrics,
    /// Distributed traces.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tracing: Option<Tracing>,
    /// Where the built-in endpoints are served.
    pub endpoints: Endpoints,
    /// Whether text is compressed for clients that accept it.
    pub compression: bool,
    /// Headers added to every response, errors too.
    pub headers: BTreeMap<String, String>,
    /// Headers removed from every response.
    pub remove_headers: Vec<String>,
    /// The file to send with each status of the server's own errors, such as "404" or "5xx".
    pub error_pages: BTreeMap<String, PathBuf>,
    /// The only addresses and ranges that may ask; without this, all may.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allow: Option<Vec<Cidr>>,
    /// Addresses and ranges that may not ask, unless a narrower one in allow has them.
    pub deny: Vec<Cidr>,
    /// Asks for a password.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub basic_auth: Option<BasicAuth>,
    /// Asks another service about each request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forward_auth: Option<ForwardAuth>,
    /// Lets pages on other origins call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cors: Option<Cors>,
    /// Hosts that only routes with a host answer for.
    pub standalone_hosts: Vec<String>,
    /// Limits on the rate of requests.
    pub rate_limit: RateLimit,
    /// Further files or folders, such as views, whose changes make `start --watch` reload.
    pub watch_paths: Vec<PathBuf>,
    /// Routes that need no Rust.
    pub routes: Vec<Route>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            bind_host: Ipv4Addr::LOCALHOST.into(),
            bind_port: 8080,
            worker_threads: 0,
            io_backend: IoBackend::Auto,
            user: String::new(),
            group: String::new(),
            max_connections: 10_000,
            idle_timeout_sec: 300,
            tcp_keepalive_sec: 60,
            request_timeout_sec: 30,
            min_body_rate: 1024,
            write_timeout_sec: 60,
            handler_timeout_sec: 300,
            shutdown_delay_sec: 0,
            shutdown_drain_timeout_sec: 30,
            upgrade_drain_timeout_sec: None,
            max_header_size: 8 << 10,
            max_body_size: 1 << 20,
            max_ws_message_size: 16 << 20,
            max_buffered_body_bytes: 256 << 20,
            allowed_hosts: Vec::new(),
            trusted_proxies: Vec::new(),
            forwarded_header: ForwardedHeader::default(),
            proxy_protocol: false,
            listeners: Vec::new(),
            tls: Tls::default(),
            acme: None,
            https_redirect: false,
            https_port: None,
            endpoints: Endpoints::default(),
            compression: false,
            headers: BTreeMap::new(),
            remove_headers: Vec::new(),
            error_pages: BTreeMap::new(),
            allow: None,
            deny: Vec::new(),
            basic_auth: None,
            forward_auth: None,
            cors: None,
            standalone_hosts: Vec::new(),
            http2: Http2::default(),
            http3: Http3::default(),
            log: Log::default(),
            metrics: Metrics::default(),
            tracing: None,
            rate_limit: RateLimit::default(),
            watch_paths: Vec::new(),
            routes: Vec::new(),
        }
    }
}

/// The kernel interface that the workers use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum IoBackend {
    /// io_uring where the kernel allows it, and epoll elsewhere.
    #[default]
    Auto,
    /// io_uring, or fail to start.
    IoUring,
    /// epoll.
    Epoll,
}

/// Prometheus metrics.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Metrics {
    /// Whether /metrics is served.
    pub enabled: bool,
}
