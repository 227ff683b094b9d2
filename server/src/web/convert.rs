//! Conversions to and from the types of the `http` crate. Extensions are not carried over.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::http::{Body, Error, Headers, IntoResponse, Request, Response, Result};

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

impl<B: Into<Body>> From<http::Request<B>> for Request {
    fn from(request: http::Request<B>) -> Self {
        let (head, body) = request.into_parts();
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
        request
    }
}

/// The URI is the path and query, and the host is in the Host header on every version of HTTP.
/// A target that `http::Uri` refuses is a 400.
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
        Ok(converted)
    }
}

impl<B: Into<Body>> From<http::Response<B>> for Response {
    fn from(response: http::Response<B>) -> Self {
        let (head, body) = response.into_parts();
        let mut response = Self::new(head.status).with_body(body);
        *response.headers_mut() = Headers::from(&head.headers);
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
        if let Some(failure) = response.settle() {
            tracing::error!("a response failed: {failure}");
        }
        let mut converted = Self::new(response.take_body());
        *converted.status_mut() = response.status();
        *converted.headers_mut() = response.headers().try_into()?;
        Ok(converted)
    }
}
