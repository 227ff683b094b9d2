//! What becomes of an error: the application's own types, the log, and the hook that formats it.

use std::error::Error as StdError;
use std::panic::{AssertUnwindSafe, catch_unwind};

use http::StatusCode;

use super::Router;
use crate::http::{Error, IntoResponse, Response, RouteInfo, know_as_sendable};
use crate::io::panic_message;

/// Gives the error back unless its cause is of one type.
struct Catcher(fn(Error) -> Result<Response, Error>);

struct Hook(Box<dyn Fn(&Error) -> Response>);

struct Finisher(Box<dyn Fn(&mut Response)>);

impl Router {
    /// Lets errors of your own type answer for themselves when `?` passes them up.
    ///
    /// ```
    /// use reactor_server::{Error, IntoResponse, Request, Response, Result, Router, StatusCode};
    ///
    /// #[derive(Debug, thiserror::Error)]
    /// #[error("that seat is taken")]
    /// struct Taken;
    ///
    /// impl IntoResponse for Taken {
    ///     fn into_response(self) -> Response {
    ///         Error::new(StatusCode::CONFLICT, self.to_string()).into_response()
    ///     }
    /// }
    ///
    /// async fn book(_: Request) -> Result<&'static str> {
    ///     Err(Taken)?
    /// }
    ///
    /// let router = Router::new().post("/seats", book).catch::<Taken>();
    /// ```
    ///
    /// Without this call `?` makes a 500 of it, as of any standard error: Rust cannot ask whether
    /// a type also has [`IntoResponse`]. An answer of 500 or above is logged with the error's text.
    pub fn catch<E: StdError + IntoResponse + Send + Sync + 'static>(self) -> Self {
        know_as_sendable::<E>();
        self.state(Catcher(|error| {
            error.into_cause::<E>().map(IntoResponse::into_response)
        }))
    }

    /// Formats every error of this router's routes, its middleware, and the server itself.
    ///
    /// ```
    /// use reactor_server::{Error, Response, Router};
    ///
    /// let api = Router::new().on_error(Error::to_problem_json);
    /// let site = Router::new()
    ///     .nest("/api", api)
    ///     .on_error(|error| Response::html(format!("<h1>{}</h1>", error.status())));
    /// ```
    ///
    /// The innermost router's hook is used, and the outermost's for a request that could not be
    /// read. An answer of 200 takes the error's status, and headers such as Allow and Retry-After
    /// are kept. The message may quote the client, so escape it in HTML. A response that a handler
    /// made itself is no error, whatever its status.
    pub fn on_error<R: IntoResponse>(self, hook: impl Fn(&Error) -> R + 'static) -> Self {
        self.state(Hook(Box::new(move |error| hook(error).into_response())))
    }

    /// Has the last word on each error, also on one that passes through no middleware: a timeout, or
    /// a request that could not be read. Only the innermost is used.
    pub(crate) fn finish_errors(self, finish: impl Fn(&mut Response) + 'static) -> Self {
        self.state(Finisher(Box::new(finish)))
    }
}

/// The response to an error that no handler returned.
pub(super) fn answer(error: Error, route: Option<&RouteInfo>) -> Response {
    let mut response = error.into_response();
    match response.settle() {
        Some(error) => conclude(response, error, route),
        None => response,
    }
}

/// Finishes `response`, which was made from `error` on `route`.
#[cold]
pub(super) fn conclude(response: Response, error: Error, route: Option<&RouteInfo>) -> Response {
    let log = |text: &dyn std::fmt::Display| {
        tracing::error!("{} failed: {text}", RouteInfo::name(route));
    };
    let status = response.status();
    let concluded = catch_unwind(AssertUnwindSafe(|| {
        let (response, error) = catch(response, error, route, &log);
        let Some(error) = error else { return response };
        if error.has_cause() && error.status().is_server_error() {
            log(&error);
        }
        match route.and_then(|route| route.states::<Hook>().next()) {
            Some(hook) => format(response, error, hook, &log),
            None => response,
        }
    }));
    let mut response = concluded.unwrap_or_else(|panic| {
        let cause = panic_message(&*panic);
        log(&format_args!("the answer to a {status} panicked: {cause}"));
        Error::internal("").to_plain()
    });
    if let Some(finisher) = route.and_then(|route| route.states::<Finisher>().next()) {
        (finisher.0)(&mut response);
    }
    response
}

type Log<'a> = &'a dyn Fn(&dyn std::fmt::Display);

/// The answer of the application's own error, and the error that this was made from in turn.
fn catch(
    response: Response,
    mut error: Error,
    route: Option<&RouteInfo>,
    log: Log<'_>,
) -> (Response, Option<Error>) {
    let mut text = None;
    for catcher in route.iter().flat_map(|route| route.states::<Catcher>()) {
        let text = text.get_or_insert_with(|| format!("{error:#}"));
        error = match (catcher.0)(error) {
            Err(error) => error,
            Ok(mut own) => {
                let origin = own.settle();
                if own.status().is_server_error() && !origin.as_ref().is_some_and(Error::has_cause)
                {
                    log(text);
                }
                return (own, origin);
            }
        };
    }
    (response, Some(error))
}

fn format(response: Response, mut error: Error, hook: &Hook, log: Log<'_>) -> Response {
    let plain = error.to_plain();
    if response.body().as_bytes() != plain.body().as_bytes() {
        return response;
    }
    error.set_status(response.status());
    let mut formatted = (hook.0)(&error);
    if let Some(failure) = formatted.settle().filter(Error::has_cause) {
        log(&format_args!("the on_error hook: {failure:#}"));
    }
    if formatted.status() == StatusCode::OK {
        formatted = formatted.with_status(response.status());
    }
    let own = formatted.headers().clone();
    for (name, value) in response.headers().iter() {
        if !own.contains(name) && !name.eq_ignore_ascii_case("content-type") {
            formatted.headers_mut().push(name.as_bytes(), value);
        }
    }
    formatted
}
