//! The traits that applications implement, and their type-erased forms.

use std::any::Any;
use std::fmt;
use std::rc::Rc;

use super::reply::{Futures, Reply};
use crate::http::{Error, IntoResponse, Request, Response, Result};

/// Answers requests. Any `async fn(Request) -> impl IntoResponse` is one.
///
/// ```
/// use reactor_server::{Handler, Request, Response, Result, Router};
///
/// struct Greeting(String);
///
/// impl Handler for Greeting {
///     async fn handle(&self, _: Request) -> Result<Response> {
///         Ok(Response::text(self.0.clone()))
///     }
/// }
///
/// let router = Router::new().get("/", Greeting("hello".into()));
/// ```
///
/// A handler runs on its worker's thread, so it need not be `Send` and must not block: see
/// [`blocking`](crate::blocking()). A panic is logged and answered with a 500. The future is dropped
/// if the client resets the connection or the stream.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a handler",
    label = "expected `async fn(Request) -> impl IntoResponse`",
    note = "a handler is async and takes one `Request`, by value. Parameters, state and the body come from its methods",
    note = "it returns a `Response`, a string, bytes, a `StatusCode`, `(StatusCode, T)`, or `reactor_server::Result<T>` of one of them",
    note = "in place of `Result<T, YourError>`, return `reactor_server::Result<T>`, use `?`, and call `Router::catch::<YourError>()`",
    note = "a tower service needs `reactor_server::tower::service(..)` around it"
)]
pub trait Handler: 'static {
    /// Answers one request.
    fn handle(&self, request: Request) -> impl Future<Output = Result<Response>>;

    /// This handler with `middleware` around it alone.
    fn with(self, middleware: impl Middleware) -> impl Handler
    where
        Self: Sized,
    {
        Wrapped(Rc::new(Chain {
            layers: vec![Layer::new(middleware)],
            endpoint: Endpoint::new(self),
        }))
    }

    /// Present if the path names a file, so that its empty and `.` segments mean nothing. These are
    /// the endings that may be added to it.
    #[doc(hidden)]
    fn file_endings(&self) -> Option<Vec<String>> {
        None
    }
}

#[diagnostic::do_not_recommend]
impl<F, Fut> Handler for F
where
    F: Fn(Request) -> Fut + 'static,
    Fut: Future<Output: IntoResponse>,
{
    async fn handle(&self, request: Request) -> Result<Response> {
        Ok(self(request).await.into_response())
    }
}

/// Runs around handlers. Any `async fn(Request, Next) -> impl IntoResponse` is one.
///
/// ```
/// use reactor_server::{Next, Request, Response, Router};
///
/// async fn no_store(request: Request, next: Next) -> Response {
///     next.run(request).await.with_header("Cache-Control", "no-store")
/// }
///
/// let router = Router::new().wrap(no_store);
/// ```
///
/// The route has been chosen by then, so middleware sees its parameters. It may answer without
/// calling `next`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not middleware",
    label = "expected `async fn(Request, Next) -> impl IntoResponse`",
    note = "a tower layer needs `reactor_server::tower::layer(..)` around it"
)]
pub trait Middleware: 'static {
    /// Answers one request, usually by way of `next`.
    fn handle(&self, request: Request, next: Next) -> impl Future<Output = Result<Response>>;

    /// Whether it also runs around a refusal that was decided further out. A browser hides any
    /// answer that lacks the CORS fields.
    #[doc(hidden)]
    fn sees_refusals(&self) -> bool {
        false
    }
}

#[diagnostic::do_not_recommend]
impl<F, Fut> Middleware for F
where
    F: Fn(Request, Next) -> Fut + 'static,
    Fut: Future<Output: IntoResponse>,
{
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        Ok(self(request, next).await.into_response())
    }
}

/// The rest of the middleware, and the handler.
pub struct Next {
    chain: Rc<Chain>,
    index: usize,
    /// What the router answers in the handler's place, such as a 405.
    refusal: Option<Error>,
}

impl Next {
    /// Passes the request on. Errors and panics come back as responses.
    pub async fn run(self, request: Request) -> Response {
        self.call(request).await
    }

    #[inline]
    pub(super) fn new(chain: Rc<Chain>, refusal: Option<Error>) -> Self {
        Self {
            chain,
            index: 0,
            refusal,
        }
    }

    #[inline]
    pub(super) fn call(mut self, request: Request) -> Reply {
        match (self.chain.layers.get(self.index), self.refusal.take()) {
            (None, None) => (self.chain.endpoint.start)(request),
            (None, Some(refusal)) => self.refuse(request, refusal),
            (Some(layer), refusal) => {
                let next = Self {
                    chain: self.chain.clone(),
                    index: self.index + 1,
                    refusal,
                };
                (layer.start)(request, next)
            }
        }
    }

    /// Answers with `refusal`, by way of only that middleware further in which asks to see it.
    #[cold]
    pub(crate) fn refuse(self, request: Request, refusal: Error) -> Reply {
        let further_in = self.chain.all_layers().skip(self.index);
        let layers: Vec<_> = further_in.filter(|it| it.sees_refusals).cloned().collect();
        if layers.is_empty() {
            return Reply::refusal(refusal, request.0.route.clone());
        }
        let endpoint = Endpoint {
            layers: Vec::new(),
            ..self.chain.endpoint.clone()
        };
        Self::new(Rc::new(Chain { layers, endpoint }), Some(refusal)).call(request)
    }
}

impl fmt::Debug for Next {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Next").finish_non_exhaustive()
    }
}

pub(super) struct Chain {
    pub(super) layers: Vec<Layer>,
    pub(super) endpoint: Endpoint,
}

impl Chain {
    /// Whether all the middleware of `other` runs here too.
    pub(super) fn covers(&self, other: &Self) -> bool {
        let has = |layer: &Layer| {
            self.all_layers()
                .any(|own| Rc::ptr_eq(&own.start, &layer.start))
        };
        other.all_layers().all(has)
    }

    fn all_layers(&self) -> impl Iterator<Item = &Layer> {
        self.layers.iter().chain(&self.endpoint.layers)
    }
}

struct Wrapped(Rc<Chain>);

impl Handler for Wrapped {
    async fn handle(&self, request: Request) -> Result<Response> {
        Ok(Next::new(self.0.clone(), None).run(request).await)
    }

    fn file_endings(&self) -> Option<Vec<String>> {
        self.0.endpoint.file_endings.clone()
    }
}

#[derive(Clone)]
pub(super) struct Endpoint {
    start: Rc<dyn Fn(Request) -> Reply>,
    /// The middleware that [`Handler::with`] has put inside, outermost first.
    pub(super) layers: Vec<Layer>,
    pub(super) file_endings: Option<Vec<String>>,
}

impl Endpoint {
    pub(super) fn new(handler: impl Handler) -> Self {
        let wrapped = (&handler as &dyn Any).downcast_ref::<Wrapped>();
        let layers = wrapped.iter().flat_map(|it| it.0.all_layers()).cloned();
        let (layers, file_endings) = (layers.collect(), handler.file_endings());
        let (handler, futures) = (Rc::new(handler), Futures::new());
        let start = Rc::new(move |request: Request| {
            let (handler, route) = (handler.clone(), request.0.route.clone());
            futures.start(route, async move { handler.handle(request).await })
        });
        Self {
            start,
            layers,
            file_endings,
        }
    }
}

#[derive(Clone)]
pub(super) struct Layer {
    start: Rc<dyn Fn(Request, Next) -> Reply>,
    sees_refusals: bool,
}

impl Layer {
    pub(super) fn new(middleware: impl Middleware) -> Self {
        let sees_refusals = middleware.sees_refusals();
        let (middleware, futures) = (Rc::new(middleware), Futures::new());
        let start = Rc::new(move |request: Request, next| {
            let (middleware, route) = (middleware.clone(), request.0.route.clone());
            futures.start(route, async move { middleware.handle(request, next).await })
        });
        Self {
            start,
            sees_refusals,
        }
    }
}
