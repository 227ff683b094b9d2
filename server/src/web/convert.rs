//! Conversions to and from the types of the `http` crate.

use std::cell::RefCell;
use std::net::IpAddr;
use std::sync::Arc;

use http::{Extensions, HeaderMap, HeaderName, HeaderValue};

use crate::http::{Body, Error, Headers, IntoResponse, Request, Response, Result};
use crate::io::Bound;

/// Our own request or response, which rides in the converted one's extensions until that comes back.
struct Earlier<T>(Arc<Bound<RefCell<T>>>);

impl<T: 'static> Earlier<T> {
    fn stow(value: T, extensions: &mut Extensions) {
        extensions.insert(Self(Arc::new(Bound::new(RefCell::new(value)))));
    }

    fn recall(extensions: &mut Extensions, resume: impl FnOnce(&mut T)) {
        if let Some(earlier) = extensions.remove::<Self>()
            && let Some(earlier) = earlier.0.get()
        {
            resume(&mut earlier.borrow_mut());
        }
    }
}

impl<T> Clone for Earlier<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// The client's address, which unlike the rest comes back on any thread.
#[derive(Clone)]
struct ClientIp(Option<IpAddr>);

impl From<&HeaderMap> for Headers {
    fn from(map: &HeaderMap) -> Self {
        let mut headers = Self::new();
        for (name, value) in map {
            headers.push(name.as_ref(), value.as_bytes().trim_ascii());
        }
        headers
    }
}

/// Fails only past the sizes that a `HeaderMap` can hold.
impl TryFrom<&Headers> for HeaderMap {
    type Error = Error;

    fn try_from(headers: &Headers) -> Result<Self> {
        let mut map = Self::new();
        for (name, value) in headers.raw() {
            map.try_append(
                HeaderName::from_bytes(name)?,
                HeaderValue::from_bytes(value)?,
            )?;
        }
        Ok(map)
    }
}

/// A request that was ours before gets back its parameters, state, extensions and client address;
/// on another thread, only the address. The `http::Extensions` become an extension of that type.
impl<B: Into<Body>> From<http::Request<B>> for Request {
    fn from(request: http::Request<B>) -> Self {
        let (mut head, body) = request.into_parts();
        let target = head
            .uri
            .path_and_query()
            .map_or("/", |target| target.as_str());
        let mut request = Self::new(head.method, target);
        request.0.version = head.version;
        request.0.headers = Headers::from(&head.headers);
        if let Some(authority) = head.uri.authority() {
            let without_user = authority.as_str().rsplit('@').next().unwrap_or_default();
            request.0.authority.extend(without_user.bytes());
        }
        request.0.forwarded_https = head.uri.scheme_str().map(|scheme| scheme == "https");
        request.set_body(body);
        request.0.forwarded_ip = head.extensions.remove().and_then(|ClientIp(ip)| ip);
        Earlier::<Self>::recall(&mut head.extensions, |it| request.0.resume(&mut it.0));
        if !head.extensions.is_empty() {
            request.insert_extension(head.extensions);
        }
        request
    }
}

/// The URI is the path and query, and the host is in the Host header on every version of HTTP.
/// A target that `http::Uri` refuses is a 400. The extensions have the client's `IpAddr` and the
/// peer's `SocketAddr`.
impl TryFrom<Request> for http::Request<Body> {
    type Error = Error;

    fn try_from(mut request: Request) -> Result<Self> {
        let invalid = |cause| Error::bad_request(format!("the target is invalid: {cause}"));
        let mut converted = Self::new(request.take_body());
        *converted.method_mut() = request.method().clone();
        *converted.uri_mut() = request.target().parse().map_err(invalid)?;
        *converted.version_mut() = request.version();
        *converted.headers_mut() = request.headers().try_into()?;
        if let Some(authority) = request.authority() {
            converted
                .headers_mut()
                .try_insert(http::header::HOST, authority.parse()?)?;
        }
        let extensions = converted.extensions_mut();
        *extensions = request.extension().cloned().unwrap_or_default();
        request.client_ip().map(|ip| extensions.insert(ip));
        request.peer_addr().map(|peer| extensions.insert(peer));
        extensions.insert(ClientIp(request.client_ip()));
        Earlier::stow(request, extensions);
        Ok(converted)
    }
}

impl<B: Into<Body>> From<http::Response<B>> for Response {
    fn from(response: http::Response<B>) -> Self {
        let (mut head, body) = response.into_parts();
        let mut response = Self::new(head.status).with_body(body);
        *response.headers_mut() = Headers::from(&head.headers);
        Earlier::<Self>::recall(&mut head.extensions, |it| response.resume(it));
        response
    }
}

impl<B: Into<Body>> IntoResponse for http::Response<B> {
    fn into_response(self) -> Response {
        self.into()
    }
}

impl TryFrom<Response> for http::Response<Body> {
    type Error = Error;

    fn try_from(mut response: Response) -> Result<Self> {
        if let Some(failure) = response.settle().filter(Error::has_cause) {
            tracing::error!("a response failed: {failure}");
        }
        let mut converted = Self::new(response.take_body());
        *converted.status_mut() = response.status();
        *converted.headers_mut() = response.headers().try_into()?;
        if !response.is_only_a_message() {
            Earlier::stow(response, converted.extensions_mut());
        }
        Ok(converted)
    }
}
