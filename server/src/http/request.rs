//! A request, and the pooled storage behind it.

use std::any::{Any, type_name};
use std::borrow::Cow;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::str::FromStr;
use std::thread::LocalKey;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use http::{Method, Version};
use percent_encoding::percent_decode_str;
use reactor_protocol::http1::{Span, encode};
use reactor_protocol::syntax;

use super::recycle::{Pool, Recycle, Recycled};
use super::{Body, ClientCertificate, Error, Headers, Link, Result, date};
use crate::{io, trace};

/// A request, on any version of HTTP.
///
/// ```
/// use reactor_server::{Method, Request};
///
/// let request = Request::new(Method::GET, "/docs/a%20b?page=2");
/// assert_eq!(request.path(), "/docs/a%20b");
/// assert_eq!(request.query_string(), Some("page=2"));
/// ```
pub struct Request(pub(crate) Recycled<Parts>);

/// Connection drivers and the router fill these in directly.
#[derive(Default)]
pub(crate) struct Parts {
    pub(crate) method: Method,
    pub(crate) version: Version,
    target: String,
    path_len: usize,
    /// The Host header, or what stands in for it. Checked by the driver to be `host[:port]`.
    pub(crate) authority: Vec<u8>,
    pub(crate) headers: Headers,
    pub(crate) body: Body,
    pub(crate) body_limit: Option<u64>,
    /// Whether the client asks to switch protocols: `Connection: upgrade` on HTTP/1.1. An
    /// extended CONNECT is presented in the same shape, as a GET with `:protocol` in an Upgrade
    /// header, so that routes and middleware need not tell the two apart.
    pub(crate) wants_upgrade: bool,
    pub(crate) link: Option<Rc<Link>>,
    /// Tells this request from the others on its link: a count, or its stream.
    pub(crate) number: u32,
    pub(crate) arrived: Option<Instant>,
    /// Whether the peer is one of `trusted_proxies`, and what it says about the client.
    pub(crate) peer_is_trusted: bool,
    pub(crate) forwarded_ip: Option<IpAddr>,
    pub(crate) forwarded_https: Option<bool>,
    pub(crate) forwarded_host: Vec<u8>,
    pub(crate) route: Option<Rc<RouteInfo>>,
    /// Where the route's parameters lie in the target.
    pub(crate) params: Vec<Span>,
    /// The target that those refer to, if middleware has changed it since.
    rewritten_from: Option<Box<str>>,
    /// Whether that was `Rewrite`, after which the whole path names a file.
    pub(crate) is_rewritten: bool,
    /// Whether the path, read another way, belongs to another route.
    pub(crate) is_disputed: bool,
    /// Whether it does with an ending that `Files` might add.
    pub(crate) is_ending_taken: bool,
    /// Its place in a trace, until its middleware begins.
    pub(crate) trace: Option<trace::Context>,
    extensions: Vec<Box<dyn Any>>,
}

/// What a request knows of the route that it matched.
#[derive(Default)]
pub(crate) struct RouteInfo {
    pub(crate) pattern: Box<str>,
    pub(crate) param_names: Vec<Box<str>>,
    pub(crate) is_fallback: bool,
    /// Whether the last parameter is the rest of the path. A fallback's has no name.
    pub(crate) has_catch_all: bool,
    /// The segments of the pattern, without a catch-all.
    pub(crate) depth: usize,
    /// Innermost router first.
    pub(crate) states: Vec<Rc<dyn Any>>,
}

impl RouteInfo {
    /// What the log calls a route. Unlike the path, it holds nothing that the client chose.
    pub(crate) fn name(route: Option<&Self>) -> &str {
        route.map_or("(no route)", |route| &route.pattern)
    }

    /// The routers' values of one type, innermost first.
    pub(crate) fn states<T: 'static>(&self) -> impl Iterator<Item = &T> {
        self.states.iter().filter_map(|state| state.downcast_ref())
    }

    pub(crate) fn state<T: 'static>(route: Option<&Self>) -> Result<Rc<T>> {
        let mut states = route.iter().flat_map(|route| &route.states);
        (states.find(|state| state.is::<T>()))
            .and_then(|state| state.clone().downcast().ok())
            .ok_or_else(|| Error::internal(format!("the router has no {}", type_name::<T>())))
    }
}

impl Request {
    /// A request with no headers and no body, as for a test. `target` is a path and maybe a query.
    pub fn new(method: Method, target: &str) -> Self {
        let mut request = Self::blank();
        request.0.method = method;
        request.0.set_target(target);
        request
    }

    #[inline]
    pub(crate) fn blank() -> Self {
        let mut request = Self(Recycled::default());
        request.0.arrived = Some(io::turn_instant());
        request
    }

    /// The method. It is HEAD even where a GET route serves the request.
    #[inline]
    pub fn method(&self) -> &Method {
        &self.0.method
    }

    /// The version of HTTP.
    #[inline]
    pub fn version(&self) -> Version {
        self.0.version
    }

    /// The path and query, byte for byte as they were sent.
    #[inline]
    pub fn target(&self) -> &str {
        &self.0.target
    }

    /// The path, not decoded.
    #[inline]
    pub fn path(&self) -> &str {
        &self.0.target[..self.0.path_len]
    }

    /// What follows the `?`, not decoded.
    pub fn query_string(&self) -> Option<&str> {
        self.0.target.get(self.0.path_len + 1..)
    }

    /// The host and port that the client asked for, on any version of HTTP.
    pub fn authority(&self) -> Option<&str> {
        let authority = match self.0.authority.is_empty() {
            true => self.0.headers.get("host"),
            false => std::str::from_utf8(&self.0.authority).ok(),
        };
        authority.filter(|authority| !authority.is_empty())
    }

    /// The host that the client asked for, without the port. An IPv6 literal keeps its brackets.
    pub fn host(&self) -> Option<&str> {
        let authority = self.authority()?;
        let (host, _) = syntax::split_authority(authority.as_bytes())?;
        authority.get(..host.len())
    }

    /// The host and port as the client knows them: as a trusted proxy says, or else as they came.
    #[inline]
    pub(crate) fn public_authority(&self) -> Option<&str> {
        match &self.0.forwarded_host[..] {
            [] => self.authority(),
            reported => std::str::from_utf8(reported).ok(),
        }
    }

    /// Whether an HTTP/1 client has closed its side of the connection. It may still be reading.
    pub(crate) fn has_ended(&self) -> bool {
        self.0
            .link
            .as_ref()
            .is_some_and(|link| link.has_ended.get())
    }

    /// `"https"` or `"http"`: as a proxy in `trusted_proxies` says, or else as the connection is.
    pub fn scheme(&self) -> &'static str {
        let is_tls = self.0.link.as_ref().is_some_and(|link| link.is_tls);
        match self.0.forwarded_https.unwrap_or(is_tls) {
            true => "https",
            false => "http",
        }
    }

    /// The other end of the connection, or the source that the PROXY protocol names. A Unix socket
    /// has none.
    pub fn peer_addr(&self) -> Option<SocketAddr> {
        self.0.link.as_ref()?.peer
    }

    /// The client's address: as a proxy in `trusted_proxies` says, or else the peer's.
    pub fn client_ip(&self) -> Option<IpAddr> {
        (self.0.forwarded_ip).or_else(|| self.peer_addr().map(|peer| peer.ip()))
    }

    /// The client's certificate, if `tls.client_auth` asks for one and it sent one.
    pub fn client_certificate(&self) -> Option<&ClientCertificate> {
        self.0.link.as_ref()?.certificate.as_deref()
    }

    /// When the request's head had arrived.
    pub fn arrived_at(&self) -> SystemTime {
        self.0.arrived.map_or_else(SystemTime::now, date::wall_time)
    }

    /// The first value of a header.
    #[inline]
    pub fn header(&self, name: &str) -> Option<&str> {
        self.0.headers.get(name)
    }

    /// The headers.
    #[inline]
    pub fn headers(&self) -> &Headers {
        &self.0.headers
    }

    /// The request line, the header lines and the empty line. From HTTP/1 they are the bytes that
    /// arrived, whatever middleware has changed since. Any other request is written in that form.
    pub fn raw_head(&self) -> Cow<'_, [u8]> {
        if let Some(head) = self.0.headers.adopted_section() {
            return head.trim_ascii_start().into();
        }
        let line = format!(
            "{} {} {:?}\r\n",
            self.method(),
            self.target(),
            self.version()
        );
        let mut head = line.into_bytes();
        let host = self
            .authority()
            .filter(|_| !self.0.headers.contains("host"));
        let host = host.map(|host| (&b"host"[..], host.as_bytes()));
        for (name, value) in host.into_iter().chain(self.0.headers.raw()) {
            encode::field(&mut head, name, value);
        }
        head.extend_from_slice(encode::CRLF);
        head.into()
    }

    /// The headers, for middleware to change.
    pub fn headers_mut(&mut self) -> &mut Headers {
        &mut self.0.headers
    }

    /// A parameter of the route's pattern, percent-decoded and parsed.
    ///
    /// A value that does not parse is a 400 that names the parameter. A name that the pattern
    /// lacks is the programmer's mistake, and a 500.
    pub fn param<T: FromStr<Err: fmt::Display>>(&self, name: &str) -> Result<T> {
        let raw = self.raw_param(name);
        let raw = raw.ok_or_else(|| Error::internal(format!("no route parameter {name:?}")))?;
        let invalid = |cause: &dyn fmt::Display| {
            Error::bad_request(format!("the path parameter {name} is invalid: {cause}"))
        };
        let text: Cow<'_, str> = percent_decode_str(raw)
            .decode_utf8()
            .map_err(|cause| invalid(&cause))?;
        text.parse().map_err(|cause| invalid(&cause))
    }

    /// A parameter of the route's pattern, as it stands in the path.
    pub fn raw_param(&self, name: &str) -> Option<&str> {
        let names = &self.0.route.as_ref()?.param_names;
        let index = names.iter().position(|known| **known == *name)?;
        self.0
            .routed_target()
            .get(self.0.params.get(index)?.range())
    }

    /// This worker's value of type `T`, from [`Router::state`](crate::Router::state).
    pub fn state<T: 'static>(&self) -> Result<Rc<T>> {
        RouteInfo::state(self.0.route.as_deref())
    }

    /// The pattern of the route that matched, such as `/api/users/:id`, with the prefixes that it
    /// is nested in. A fallback and a 404 have none. It suits a metric's label, as a path does not.
    pub fn pattern(&self) -> Option<&str> {
        let route = self.0.route.as_ref().filter(|route| !route.is_fallback)?;
        Some(&route.pattern)
    }

    /// The value of type `T` that middleware attached.
    pub fn extension<T: 'static>(&self) -> Option<&T> {
        let mut values = self.0.extensions.iter();
        values.find_map(|value| value.downcast_ref())
    }

    /// Attaches a value for later middleware and the handler, in place of any of its type.
    pub fn insert_extension<T: 'static>(&mut self, value: T) {
        self.0.extensions.retain(|old| !old.is::<T>());
        self.0.extensions.push(Box::new(value));
    }

    /// Takes the body, to stream it, and leaves an empty one. Past the route's body limit it fails
    /// with a 413.
    pub fn take_body(&mut self) -> Body {
        let body = std::mem::take(&mut self.0.body);
        body.limited(self.0.body_limit.unwrap_or(u64::MAX))
    }

    /// Replaces the body.
    pub fn set_body(&mut self, body: impl Into<Body>) {
        self.0.body = body.into();
    }

    /// The whole body. The request keeps it, so middleware and the handler can each read it.
    pub async fn bytes(&mut self) -> Result<Bytes> {
        let mut body = self.take_body();
        if body.as_bytes().is_none() {
            // Should this future be dropped, a second reader must not find an empty body.
            self.0.body =
                Body::failed(Error::internal("an earlier read of the body was cancelled"));
        }
        let result = body.collect(u64::MAX).await;
        self.0.body = match &result {
            Ok(bytes) => bytes.clone().into(),
            Err(error) => Body::failed(error.echo()),
        };
        result
    }

    /// Sends `103 Early Hints` ahead of the response. HTTP/1.0 clients get none.
    pub fn send_early_hints(&self, headers: Headers) {
        if let Some(link) = &self.0.link {
            link.hint(self.0.number, headers);
        }
    }
}

impl Parts {
    #[inline]
    pub(crate) fn routed_target(&self) -> &str {
        self.rewritten_from.as_deref().unwrap_or(&self.target)
    }

    pub(crate) fn rewrite(&mut self, target: &str) {
        self.rewritten_from
            .get_or_insert_with(|| self.target.as_str().into());
        self.is_rewritten = true;
        self.set_target(target);
    }

    /// Takes on all that the server and middleware know of `earlier`, the same request before it
    /// was converted to another type.
    pub(crate) fn resume(&mut self, earlier: &mut Self) {
        if self.target != earlier.routed_target() {
            self.rewritten_from = Some(earlier.routed_target().into());
        }
        self.is_rewritten = earlier.is_rewritten;
        (self.route, self.params) = (earlier.route.clone(), earlier.params.clone());
        (self.link, self.number) = (earlier.link.clone(), earlier.number);
        (self.arrived, self.body_limit) = (earlier.arrived, earlier.body_limit);
        (self.wants_upgrade, self.is_disputed) = (earlier.wants_upgrade, earlier.is_disputed);
        self.is_ending_taken = earlier.is_ending_taken;
        (self.peer_is_trusted, self.forwarded_ip) = (earlier.peer_is_trusted, earlier.forwarded_ip);
        self.forwarded_https = self.forwarded_https.or(earlier.forwarded_https);
        self.forwarded_host.clone_from(&earlier.forwarded_host);
        self.extensions = std::mem::take(&mut earlier.extensions);
    }

    /// An empty path, which an absolute target may have, becomes `/`.
    #[inline]
    pub(crate) fn set_target(&mut self, target: &str) {
        self.target.clear();
        if target.is_empty() || target.starts_with('?') {
            self.target.push('/');
        }
        self.target.push_str(target);
        let query = syntax::find(b'?', self.target.as_bytes());
        self.path_len = query.unwrap_or(self.target.len());
    }
}

impl Recycle for Parts {
    fn pool() -> &'static LocalKey<Pool<Self>> {
        thread_local!(static POOL: Pool<Parts> = const { Pool::new(Vec::new()) });
        &POOL
    }

    #[inline]
    fn reset(&mut self) -> bool {
        // Naming every field makes a new one a compile error here, not a leak between requests.
        let Self {
            method,
            version,
            target,
            path_len,
            authority,
            headers,
            body,
            body_limit,
            wants_upgrade,
            link,
            number,
            arrived,
            peer_is_trusted,
            forwarded_ip,
            forwarded_https,
            forwarded_host,
            route,
            params,
            rewritten_from,
            is_rewritten,
            is_disputed,
            is_ending_taken,
            trace,
            extensions,
        } = self;
        (*method, *version, *path_len, *number) = Default::default();
        (*body, *body_limit, *link, *route, *arrived) = Default::default();
        (
            *wants_upgrade,
            *peer_is_trusted,
            *is_disputed,
            *is_ending_taken,
            *is_rewritten,
        ) = Default::default();
        (*forwarded_ip, *forwarded_https, *rewritten_from, *trace) = Default::default();
        target.clear();
        authority.clear();
        forwarded_host.clear();
        params.clear();
        extensions.clear();
        let kept = target.capacity() + authority.capacity() + forwarded_host.capacity();
        headers.reset() && kept <= 16 * 1024
    }
}

/// Leaves out the query and the header values, which may hold credentials.
impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("method", self.method())
            .field("path", &self.path())
            .field("headers", self.headers())
            .finish_non_exhaustive()
    }
}
