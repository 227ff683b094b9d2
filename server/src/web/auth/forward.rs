//! Lets another service decide who may ask.

use std::path::Path;
use std::time::Duration;

use http::{Method, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::client::{self, Client, Endpoint, HOP_BY_HOP, RequestBuilder, may_pass, reads_as};
use crate::http::{Error, Headers, Request, Response, Result};
use crate::io::timeout;
use crate::net::Trust;
use crate::router::{Middleware, Next};
use crate::setup_error::SetupError;
use crate::web::proxy::is_privileged;

/// Of a refusal, which may be a login page.
const MAX_BODY: u64 = 1 << 20;

/// Asks a service such as oauth2-proxy or Authelia about each request.
///
/// ```
/// use reactor_server::auth::ForwardAuth;
///
/// let auth = ForwardAuth::new("http://127.0.0.1:9091/api/authz/forward-auth")?.copy_headers(["Remote-User"]);
/// # Ok::<(), reactor_server::SetupError>(())
/// ```
///
/// The service gets a GET with the request's headers and no body. `X-Forwarded-Method`, `-Proto`,
/// `-Host`, `-Uri` and `-For`, and `X-Original-URL` and `-Method`, describe the request. A 2xx admits
/// it, and the cookies that this sets reach the client. A 3xx or a 4xx is the client's answer.
/// Anything else, and any failure, is a 502 or a 504.
#[derive(Clone, Debug)]
#[must_use]
pub struct ForwardAuth {
    endpoint: Endpoint,
    target: String,
    copied: Vec<String>,
    sign_in: Option<String>,
    limit: Duration,
}

impl ForwardAuth {
    /// `url` is http or https.
    pub fn new(url: &str) -> Result<Self, SetupError> {
        let parsed = Endpoint::parse(url, &Trust::default());
        let (endpoint, target) =
            parsed.map_err(|cause| SetupError::new(format!("is not a service's URL: {cause}")))?;
        Ok(Self {
            endpoint,
            target: target.into(),
            copied: Vec::new(),
            sign_in: None,
            limit: Duration::from_secs(10),
        })
    }

    /// Puts these headers of a 2xx on the request. The client's own of those names are always removed.
    pub fn copy_headers(mut self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        self.copied.extend(names.into_iter().map(Into::into));
        self
    }

    /// Sends a browser here after a 401. `{url}` stands for the page that it wanted, percent-encoded.
    pub fn sign_in(mut self, url: &str) -> Self {
        self.sign_in = Some(url.into());
        self
    }

    /// Trusts the authorities in this PEM file, in place of the system's.
    pub fn ca_file(mut self, path: impl AsRef<Path>) -> Result<Self, SetupError> {
        self.endpoint
            .set_trust(&Trust::read(path.as_ref()).map_err(SetupError::new)?);
        Ok(self)
    }

    /// How long the service may take in all: 10 seconds.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.limit = limit;
        self
    }

    fn question(&self, request: &Request, url: &str) -> RequestBuilder {
        let client = Client::new().timeout(self.limit).max_body_size(MAX_BODY);
        let mut question = RequestBuilder::to(
            &client,
            Ok(self.endpoint.clone()),
            Method::GET,
            &self.target,
        );
        let client_ip = request
            .client_ip()
            .map(|it| it.to_string())
            .unwrap_or_default();
        let own = [
            ("X-Forwarded-Method", request.method().as_str()),
            ("X-Forwarded-Proto", request.scheme()),
            ("X-Forwarded-Host", request.authority().unwrap_or_default()),
            ("X-Forwarded-Uri", request.target()),
            ("X-Forwarded-For", &client_ip),
            ("X-Real-IP", &client_ip),
            ("X-Original-Method", request.method().as_str()),
            ("X-Original-URI", request.target()),
            ("X-Original-URL", url),
        ];
        let headers = question.headers_mut();
        for (name, value) in request.headers().raw() {
            // These are about the body, or about a resource that is not the service's.
            let starts = |it: &str| {
                name.get(..it.len())
                    .is_some_and(|start| reads_as(start, it))
            };
            let is_misplaced = ["content-", "if-", "range", "sec-websocket-"]
                .into_iter()
                .any(starts);
            if may_pass(name)
                && !is_misplaced
                && !is_privileged(name)
                && !own.iter().any(|it| reads_as(name, it.0))
            {
                headers.push(name, value);
            }
        }
        own.iter()
            .filter(|it| !it.1.is_empty())
            .fold(question, |question, (name, value)| {
                question.header(name, value)
            })
    }

    async fn ask(&self, question: RequestBuilder) -> Result<Response> {
        let exchange = async {
            let mut answer = question.send().await?;
            let mut response = Response::new(answer.status()).with_body(answer.bytes().await?);
            response.headers_mut().clone_from(answer.headers());
            Ok(response)
        };
        let late = |it| Err(client::Error::new(client::ErrorKind::Timeout, it));
        let response = timeout(self.limit, exchange).await.unwrap_or_else(late);
        let response =
            response.map_err(|it: client::Error| it.into_gateway_error("forward_auth"))?;
        match response.status().as_u16() {
            200..=499 => Ok(response),
            status => Err(
                Error::new(StatusCode::BAD_GATEWAY, "bad gateway").with_cause(format!(
                    "forward_auth: {} answered {status}",
                    self.endpoint.name
                )),
            ),
        }
    }
}

impl Middleware for ForwardAuth {
    async fn handle(&self, mut request: Request, next: Next) -> Result<Response> {
        request
            .headers_mut()
            .retain(|name, _| !self.copied.iter().any(|it| reads_as(name, it)));
        // The host that chose the route, and not one that a header claims.
        let url = format!(
            "{}://{}{}",
            request.scheme(),
            request.authority().unwrap_or_default(),
            request.target()
        );
        let mut answer = Box::pin(self.ask(self.question(&request, &url))).await?;
        let is_navigation = request.method() == Method::GET
            && request
                .header("accept")
                .is_some_and(|it| it.contains("text/html"));
        let mut response = match &self.sign_in {
            _ if answer.status().is_success() => {
                for name in &self.copied {
                    copy(name, answer.headers(), request.headers_mut());
                }
                next.run(request).await
            }
            Some(page) if answer.status() == StatusCode::UNAUTHORIZED && is_navigation => {
                let page = page.replace(
                    "{url}",
                    &utf8_percent_encode(&url, NON_ALPHANUMERIC).to_string(),
                );
                Response::redirect(StatusCode::FOUND, &page)
            }
            _ => {
                answer
                    .headers_mut()
                    .retain(|name, _| !HOP_BY_HOP.iter().any(|it| reads_as(name, it)));
                answer.forbid_lifetime();
                return Ok(answer);
            }
        };
        copy("Set-Cookie", answer.headers(), response.headers_mut());
        Ok(response)
    }
}

fn copy(name: &str, from: &Headers, to: &mut Headers) {
    from.values(name)
        .for_each(|value| to.push(name.as_bytes(), value));
}
