//! A request in the making.

use std::fmt::{self, Display};
use std::io;
use std::panic::Location;

use futures_util::future::LocalBoxFuture;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version};
use http_body_util::BodyExt;
use serde::Serialize;

use super::body::{Body, Field};
use super::wire::{self, Exchange, Fault};
use super::{Events, Response, Visitor, WebSocket};
use crate::current::{self, fail_at};

/// As many as browsers follow.
const MAX_REDIRECTS: usize = 20;

/// A request that is sent when it is awaited. If no whole response comes, the test fails.
///
/// ```no_run
/// # async fn example(app: reactor_test::TestApp) {
/// let upload = app.post("/avatar").field("note", "me").file("avatar", "me.png", "image/png", b"...");
/// let response = upload.follow_redirects().await;
/// # }
/// ```
#[must_use = "a request does nothing until it is awaited"]
pub struct Request {
    visitor: Visitor,
    method: Method,
    target: String,
    headers: HeaderMap,
    body: Body,
    follows: bool,
    place: &'static Location<'static>,
}

impl Request {
    #[track_caller]
    pub(crate) fn new(visitor: &Visitor, method: Method, target: &str) -> Self {
        Self {
            visitor: visitor.clone(),
            method,
            target: target.into(),
            headers: HeaderMap::new(),
            body: Body::None,
            follows: false,
            place: Location::caller(),
        }
    }

    fn sure<T>(&self, result: Result<T, impl Display>) -> T {
        result.unwrap_or_else(|why| {
            fail_at(
                self.place,
                format!("{} {} failed: {why}", self.method, self.target),
            )
        })
    }

    /// Adds a header. It takes the place of any of that name that the client would send.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        let name: HeaderName = self.sure(name.parse());
        let value = self.sure(HeaderValue::from_bytes(value.as_ref()));
        self.headers.append(name, value);
        self
    }

    /// Adds a parameter to the query, percent-encoded.
    pub fn query(mut self, name: &str, value: impl Display) -> Self {
        let pair = self.sure(serde_urlencoded::to_string([(name, value.to_string())]));
        self.target += &format!(
            "{}{pair}",
            if self.target.contains('?') { '&' } else { '?' }
        );
        self
    }

    /// Sets the body.
    pub fn body(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.body = Body::Whole(None, bytes.into().into());
        self
    }

    /// Sets the body to `value` as JSON.
    pub fn json(mut self, value: impl Serialize) -> Self {
        self.body = Body::Whole(
            Some("application/json"),
            self.sure(serde_json::to_vec(&value)).into(),
        );
        self
    }

    /// Adds the fields of a struct, a map or a list of pairs to the form that is the body.
    pub fn form(self, fields: impl Serialize) -> Self {
        let text = self.sure(serde_urlencoded::to_string(fields));
        let pairs: Vec<(String, String)> = self.sure(serde_urlencoded::from_str(&text));
        pairs
            .into_iter()
            .fold(self, |request, (name, value)| request.field(&name, value))
    }

    /// Adds one field to the form that is the body.
    pub fn field(mut self, name: &str, value: impl Display) -> Self {
        let (name, value, file) = (name.into(), value.to_string().into(), None);
        self.body.add(Field { name, value, file });
        self
    }

    /// Adds a file to the form that is the body, which makes that multipart.
    pub fn file(
        mut self,
        field: &str,
        file_name: &str,
        media_type: &str,
        bytes: impl Into<Vec<u8>>,
    ) -> Self {
        let (name, value, file) = (
            field.into(),
            bytes.into(),
            Some((file_name.into(), media_type.into())),
        );
        self.body.add(Field { name, value, file });
        self
    }

    /// Follows redirects as a browser does, for as long as they stay on this host.
    pub fn follow_redirects(mut self) -> Self {
        self.follows = true;
        self
    }

    /// Sends it, for a test that expects that the response may break off.
    pub async fn try_send(mut self) -> io::Result<Response> {
        self.whole()
            .await
            .map_err(|why| io::Error::other(explain(&why)))
    }

    /// Sends it, and reads its response as server-sent events. The test fails if it is none.
    pub async fn events(mut self) -> Events {
        (self.headers.entry("accept")).or_insert(HeaderValue::from_static("text/event-stream"));
        let is_stream = |it: &http::Response<_>| {
            let kind = it.headers().get("content-type").map(HeaderValue::as_bytes);
            it.status() == StatusCode::OK
                && kind.is_some_and(|it| it.starts_with(b"text/event-stream"))
        };
        let (head, exchange) = self.open(false, is_stream, "an event stream").await;
        Events::new(
            head,
            exchange.response.into_body(),
            self.visitor,
            self.place,
        )
    }

    /// Opens a WebSocket. The test fails if that is refused; to test a refusal, see
    /// [`refused_websocket`](Self::refused_websocket).
    pub async fn websocket(self) -> WebSocket {
        let accepted = self.upgrade_status();
        let (head, exchange) = self
            .open(true, |it| it.status() == accepted, "a WebSocket")
            .await;
        let (stream, read) = self.sure(exchange.into_tunnel().await);
        WebSocket::new(head, stream, read, self.visitor, self.place).await
    }

    /// Asks for a WebSocket, and gives the refusal. The test fails if there is none.
    pub async fn refused_websocket(self) -> Response {
        let accepted = self.upgrade_status();
        let (_, exchange) = self
            .open(true, |it| it.status() != accepted, "a refusal")
            .await;
        self.sure(self.read(exchange).await)
    }

    fn upgrade_status(&self) -> StatusCode {
        match self.visitor.target.transport.is_http2() {
            true => StatusCode::OK,
            false => StatusCode::SWITCHING_PROTOCOLS,
        }
    }

    async fn open(
        &self,
        is_upgrade: bool,
        is_wanted: impl Fn(&http::Response<hyper::body::Incoming>) -> bool,
        wanted: &str,
    ) -> (Response, Exchange) {
        let exchange = self.sure(self.exchange(is_upgrade).await.map_err(|why| explain(&why)));
        let head = Response::new(self.to_string(), &exchange.response, Default::default());
        if is_wanted(&exchange.response) {
            return (head, exchange);
        }
        let response = match is_upgrade && head.status() == self.upgrade_status() {
            true => head,
            false => self.read(exchange).await.unwrap_or(head),
        };
        fail_at(
            self.place,
            format!("expected {wanted}, and got the response to {response}"),
        )
    }

    async fn whole(&mut self) -> Result<Response, Fault> {
        for _ in 0..=MAX_REDIRECTS {
            let response = self.read(self.exchange(false).await?).await?;
            let is_redirect = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
            let location = response
                .header("location")
                .filter(|_| self.follows && is_redirect);
            let Some(target) = location.and_then(|it| self.resolve(it)) else {
                return Ok(response);
            };
            // The Fetch standard's "HTTP-redirect fetch".
            let status = response.status().as_u16();
            if status == 303 && self.method != Method::HEAD
                || status < 303 && self.method == Method::POST
            {
                (self.method, self.body) = (Method::GET, Body::None);
                self.headers.remove("content-type");
            }
            self.target = target;
        }
        Err(format!("it was redirected more than {MAX_REDIRECTS} times").into())
    }

    /// None if it leads to another host.
    fn resolve(&self, location: &str) -> Option<String> {
        let (location, path) = (location.split('#').next()?, self.path());
        let absolute = ["http://", "https://", "//"]
            .iter()
            .find_map(|it| location.strip_prefix(it));
        Some(match absolute {
            Some(rest) => {
                let (host, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
                (host == self.host())
                    .then(|| format!("/{}", target.strip_prefix('/').unwrap_or(target)))?
            }
            None if location.starts_with('/') => location.into(),
            None if location.starts_with('?') => format!("{path}{location}"),
            None => format!("{}/{location}", path.rsplit_once('/')?.0),
        })
    }

    fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    fn host(&self) -> &str {
        let usual = self
            .visitor
            .headers
            .iter()
            .find(|it| it.0.eq_ignore_ascii_case("host"));
        let own = self.headers.get("host").and_then(|it| it.to_str().ok());
        own.or(usual.map(|it| &*it.1)).unwrap_or("localhost")
    }

    async fn read(&self, mut exchange: Exchange) -> Result<Response, Fault> {
        let body = exchange.response.body_mut().collect().await?.to_bytes();
        let response = Response::new(self.to_string(), &exchange.response, body);
        let last = response.clone();
        current::with(|tally| tally.last_response = Some(Box::new(move || last.to_string())));
        Ok(response)
    }

    async fn exchange(&self, is_upgrade: bool) -> Result<Exchange, Fault> {
        let Visitor {
            target,
            jar,
            address,
            ..
        } = &self.visitor;
        let authority: http::uri::Authority = self.host().parse()?;
        let host = authority.host().to_ascii_lowercase();
        let request = self.build(is_upgrade, jar.borrow().for_request(&host, self.path()))?;
        let exchange = wire::send(
            target.connect(*address).await?,
            target.transport.is_http2(),
            request,
        )
        .await?;
        for cookie in exchange.response.headers().get_all("set-cookie") {
            (jar.borrow_mut()).receive(
                &host,
                self.path(),
                &String::from_utf8_lossy(cookie.as_bytes()),
            );
        }
        Ok(exchange)
    }

    fn build(
        &self,
        is_upgrade: bool,
        cookies: Vec<String>,
    ) -> Result<http::Request<hyper::body::Bytes>, Fault> {
        if !self.target.starts_with('/') {
            return Err("a path begins with a slash; for another host, set the Host header".into());
        }
        let (transport, (kind, body)) = (self.visitor.target.transport, self.body.encode());
        let mut request = http::Request::new(body);
        (*request.method_mut(), *request.headers_mut()) =
            (self.method.clone(), self.headers.clone());
        let cookies = (!cookies.is_empty()).then(|| cookies.join("; "));
        let mut usual = Vec::from_iter(self.visitor.headers.iter().map(|it| (&*it.0, &*it.1)));
        usual.extend(kind.as_deref().map(|it| ("content-type", it)));
        usual.extend(cookies.as_deref().map(|it| ("cookie", it)));
        usual.extend(is_upgrade.then_some(("sec-websocket-version", "13")));
        usual.push(("host", self.host()));
        if is_upgrade && !transport.is_http2() {
            let key = "AAAAAAAAAAAAAAAAAAAAAA==";
            usual.extend([
                ("connection", "upgrade"),
                ("upgrade", "websocket"),
                ("sec-websocket-key", key),
            ]);
        }
        for (name, value) in usual {
            request
                .headers_mut()
                .try_entry(name)?
                .or_insert(value.parse()?);
        }
        let mut uri = escaped(&self.target);
        if transport.is_http2() {
            uri = format!(
                "{}://{}{uri}",
                if transport.is_tls() { "https" } else { "http" },
                self.host()
            );
            request.headers_mut().remove("host");
            *request.version_mut() = Version::HTTP_2;
            if is_upgrade {
                *request.method_mut() = Method::CONNECT;
                request
                    .extensions_mut()
                    .insert(hyper::ext::Protocol::from_static("websocket"));
            }
        }
        *request.uri_mut() = uri.parse()?;
        Ok(request)
    }
}

/// What a browser escapes in a path and a query.
fn escaped(target: &str) -> String {
    let escape = |byte: u8| match byte {
        ..=b' ' | b'"' | b'<' | b'>' | b'`' | 0x7f.. => format!("%{byte:02X}"),
        _ => char::from(byte).into(),
    };
    target.bytes().map(escape).collect()
}

pub(super) fn explain(fault: &Fault) -> String {
    let chain = std::iter::successors(Some(&**fault), |&it| it.source());
    Vec::from_iter(chain.map(ToString::to_string)).join(": ")
}

impl IntoFuture for Request {
    type Output = Response;
    type IntoFuture = LocalBoxFuture<'static, Response>;

    fn into_future(mut self) -> Self::IntoFuture {
        Box::pin(async move {
            let response = self.whole().await;
            self.sure(response.map_err(|why| explain(&why)))
        })
    }
}

impl Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.method, self.target)
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}
