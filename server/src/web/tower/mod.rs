//! tower services as handlers, and tower layers as middleware. Needs the feature `tower`.
//!
//! ```
//! use reactor_server::{Router, tower};
//!
//! let old = axum::Router::new().route("/old/{id}", axum::routing::get(async || "from axum"));
//! let router = Router::new()
//!     .any("/old/*rest", tower::service(old))
//!     .wrap(tower::layer(tower_http::trace::TraceLayer::new_for_http()));
//! ```
//!
//! They run on the worker. One that uses tokio's timers or sockets needs the feature `tokio` too.

mod body;

use std::cell::Cell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tower_layer::Layer;
use tower_service::Service;

pub use self::body::SendBody;
use crate::http::{Body, Error, IntoResponse, Request, Response, Result};
use crate::io::Bound;
use crate::router::{Handler, Middleware, Next};

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A handler that calls a clone of `service`, such as an axum `Router`.
///
/// The service sees the whole path. The request's extensions have the client's `IpAddr` and the
/// peer's `SocketAddr`. It cannot switch protocols, so a WebSocket needs a handler of ours.
pub fn service<S, B>(service: S) -> impl Handler + Clone
where
    S: Service<http::Request<SendBody>, Response = http::Response<B>> + Clone + 'static,
    S::Error: Into<BoxError> + 'static,
    B: http_body::Body<Error: Into<BoxError>> + 'static,
{
    move |request: Request| {
        let service = service.clone();
        async move {
            call(
                service,
                http::Request::try_from(request)?.map(SendBody::from),
            )
            .await
        }
    }
}

/// Middleware that runs `layer` around the rest.
///
/// The handler gets the request as the layer has left it, with its parameters, state, extensions
/// and client address. What the layer has added to the `http::Extensions` is in
/// `request.extension::<http::Extensions>()`.
pub fn layer<L, B>(layer: L) -> impl Middleware + Clone
where
    L: Layer<Inner>,
    L::Service: Service<http::Request<Body>, Response = http::Response<B>> + Clone + 'static,
    <L::Service as Service<http::Request<Body>>>::Error: Into<BoxError> + 'static,
    B: http_body::Body<Error: Into<BoxError>> + 'static,
{
    let service = layer.layer(Inner(()));
    move |request: Request, next: Next| {
        let service = service.clone();
        async move {
            let mut request = http::Request::try_from(request)?;
            let rest = Rest(Arc::new(Bound::new(Cell::new(Some(next)))));
            request.extensions_mut().insert(rest);
            call(service, request).await
        }
    }
}

async fn call<S, R, B>(mut service: S, request: R) -> Result<Response>
where
    S: Service<R, Response = http::Response<B>, Error: Into<BoxError> + 'static>,
    B: http_body::Body<Error: Into<BoxError>> + 'static,
{
    poll_fn(|cx| service.poll_ready(cx))
        .await
        .map_err(Error::wrap)?;
    let (head, body) = service
        .call(request)
        .await
        .map_err(Error::wrap)?
        .into_parts();
    let mut body = Body::from_http_body(body);
    let stated = head.headers.get(http::header::CONTENT_LENGTH);
    if let (None, Some(length)) = (
        body.length(),
        stated.and_then(|it| it.to_str().ok()?.parse().ok()),
    ) {
        body = body.with_length(length);
    }
    Ok(http::Response::from_parts(head, body).into())
}

/// The service that a [`layer`] wraps: the further middleware, and the handler.
#[derive(Clone, Debug)]
pub struct Inner(());

#[derive(Clone)]
struct Rest(Arc<Bound<Cell<Option<Next>>>>);

impl<B: http_body::Body<Error: Into<BoxError>> + 'static> Service<http::Request<B>> for Inner {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: http::Request<B>) -> Self::Future {
        let rest = request.extensions_mut().remove::<Rest>();
        let next = rest.and_then(|rest| rest.0.get()?.take());
        Box::pin(async move {
            let mut response = match next {
                Some(next) => next.run(request.map(Body::from_http_body).into()).await,
                None => {
                    let cause = "a tower layer must pass its own request on, once, on the worker";
                    Error::internal(cause).into_response()
                }
            };
            loop {
                match response.try_into() {
                    Ok(converted) => return Ok(converted),
                    Err(error) => response = Error::into_response(error),
                }
            }
        })
    }
}
