//! The one task of a socket, which runs both its handler and its connection.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::connection::{Connection, Terms};
use super::{CloseCode, Closed, WebSocket};
use crate::http::{Error, Request, Result, RouteInfo, Tunnel};
use crate::io::{Tick, Timer, panic_message};
use crate::topic::Lagged;

/// How long a handler may outlive its connection, to tidy up. One that waits for something else
/// would otherwise count against `max_connections` for ever.
const HANDLER_GRACE: Duration = Duration::from_secs(10);

pub(super) fn start<F, Fut>(
    tunnel: Tunnel,
    terms: Terms,
    request: Request,
    handler: F,
) -> Pin<Box<dyn Future<Output = ()>>>
where
    F: FnOnce(Request, WebSocket) -> Fut + 'static,
    Fut: Future<Output = Result<()>> + 'static,
{
    let connection = Rc::new(RefCell::new(Connection::new(tunnel, &terms)));
    let socket = WebSocket::new(&connection, terms.protocol);
    Box::pin(Task {
        route: request.0.route.clone(),
        handler: Some(Box::pin(async move { handler(request, socket).await })),
        connection,
        grace: None,
    })
}

struct Task {
    connection: Rc<RefCell<Connection>>,
    handler: Option<Pin<Box<dyn Future<Output = Result<()>>>>>,
    route: Option<Rc<RouteInfo>>,
    grace: Option<(Tick, Timer)>,
}

impl Future for Task {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.get_mut();
        this.connection.borrow_mut().begin_poll(cx.waker());
        this.poll_handler(cx);
        ready!(this.connection.borrow_mut().end_poll());
        if this.handler.is_none() {
            return Poll::Ready(());
        }
        let grace = || (Tick::now().after(HANDLER_GRACE), Timer::default());
        let (deadline, timer) = this.grace.get_or_insert_with(grace);
        timer.poll_until(cx, *deadline)
    }
}

impl Task {
    #[inline]
    fn poll_handler(&mut self, cx: &mut Context<'_>) {
        let Some(handler) = &mut self.handler else {
            return;
        };
        let polled = catch_unwind(AssertUnwindSafe(|| handler.as_mut().poll(cx)));
        let polled = polled.unwrap_or_else(|panic| {
            let cause = format!("the handler panicked: {}", panic_message(&*panic));
            Poll::Ready(Err(Error::internal(cause)))
        });
        if let Poll::Ready(result) = polled {
            self.handler = None;
            if let Err(error) = result {
                self.report(&error);
            }
        }
    }

    #[cold]
    fn report(&self, error: &Error) {
        let (code, reason) = match error.cause() {
            // Perhaps another socket's, so this one may still have to be closed.
            Some(cause) if cause.is::<Closed>() => (CloseCode::NORMAL, String::new()),
            Some(cause) if cause.is::<Lagged>() => (CloseCode::POLICY_VIOLATION, cause.to_string()),
            _ if !error.status().is_server_error() => {
                (CloseCode::POLICY_VIOLATION, error.message().into())
            }
            cause => {
                if cause.is_some() {
                    let route = self.route.as_ref();
                    let pattern = route.map_or("(no route)", |route| &route.pattern);
                    tracing::error!("{pattern} failed: {error}");
                }
                let code = match error.status().as_u16() {
                    503 => CloseCode::TRY_AGAIN_LATER,
                    _ => CloseCode::INTERNAL_ERROR,
                };
                (code, error.message().into())
            }
        };
        self.connection.borrow_mut().close(code, &reason);
    }
}

/// Halves in other tasks must not keep the connection, or wait for it, once this task is gone.
impl Drop for Task {
    fn drop(&mut self) {
        if let Ok(mut connection) = self.connection.try_borrow_mut() {
            connection.abort();
        }
    }
}
