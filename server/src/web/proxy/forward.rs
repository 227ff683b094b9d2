//! One request's way through the proxy.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use http::{Method, StatusCode};
use reactor_protocol::http1::ResponseHead;

use super::balance::Cursor;
use super::tunnel::Handshake;
use super::upstream::{Busy, Upstream};
use super::{Settings, departure, events, head, location, login};
use crate::client::{self, Answer, Call, Download, ErrorKind, Reach, Upload};
use crate::config::Balance;
use crate::http::{Error, Headers, Request, Response, Result, spelling};
use crate::throttle::Throttle;
use crate::web::input::buffered;

/// Upstreams that one request is sent to. It may be the request that makes them fail.
const MAX_DELIVERIES: usize = 3;

pub(super) async fn forward(
    settings: &Settings,
    cursor: &Cursor,
    mut request: Request,
) -> Result<Response> {
    check_target(&request, settings)?;
    let mut body = request.take_body();
    if settings.buffers && body.as_bytes().is_none() {
        body = Box::pin(buffered(body)).await?;
    }
    let mut upload = Upload::new(body);
    let handshake = Handshake::wanted(&request, &settings.upgrades)?;
    let mut response = Response::new(StatusCode::OK);
    let (mut tried, mut deliveries) = (Vec::new(), 0);
    let (resumed, mut preferred) = login::resume(&request, &settings.upstreams).unzip();
    let mut index = (resumed.or_else(|| cursor.next(settings, &request, &tried))).unwrap_or(0);
    loop {
        let upstream = &settings.upstreams[index];
        let (endpoint, was_resting) = (&upstream.endpoint, upstream.is_resting());
        upstream.checker.iter().for_each(|it| it.start());
        let busy = (settings.balance == Balance::LeastConnections).then(|| upstream.occupy());
        let mut call = Call {
            endpoint,
            timeouts: settings.timeouts,
            method: request.method(),
            upload: &mut upload,
            headers: response.headers_mut(),
            preferred: preferred.take(),
            reach: Reach::default(),
        };
        let write_head = |out: &mut Vec<u8>| {
            head::write(out, &request, settings, upstream);
            handshake.iter().for_each(|it| it.write(out));
        };
        let pass_hints = |head: &ResponseHead<'_>, fields: &Headers| {
            if head.status == 103 {
                let mut hints = fields.clone();
                head::strip_response(&mut hints, false);
                request.send_early_hints(hints);
            }
        };
        let outcome = {
            let mut exchange = pin!(call.run(write_head, pass_hints));
            let unless_left = poll_fn(|cx| match settings.releases && request.has_ended() {
                true => Poll::Ready(Err(departure::error())),
                false => exchange.as_mut().poll(cx).map(Ok),
            });
            unless_left.await?
        };
        let error = match outcome {
            Ok(answer) if answer.status == StatusCode::SWITCHING_PROTOCOLS => {
                let switched = super::tunnel::switch(handshake, answer, response, &request, busy);
                return switched.map_err(|error| failure(error, upstream));
            }
            Ok(mut answer) => {
                if client::logs_connection_in(request.headers()) {
                    login::bind(&mut answer.connection, &request, upstream);
                }
                if was_resting {
                    upstream.end_rest();
                }
                return Ok(relay(
                    answer, upload, response, &request, settings, upstream, busy,
                ));
            }
            Err(error) => error,
        };
        let reach = call.reach;
        if let Some(own_fault) = upload.take_failure() {
            return Err(own_fault);
        }
        // A server may well give up on a client that stalls, or be at work for one that has gone.
        if reach != Reach::Unsent
            && (upload.is_starved() || request.has_ended() && error.kind() == ErrorKind::Timeout)
        {
            return Err(error.into_gateway_error(&endpoint.name));
        }

        tried.push(index);
        deliveries += usize::from(reach != Reach::Unsent);
        // A server may close an idle connection at any time, and be none the worse for it.
        if (reach, error.kind()) != (Reach::Pooled, ErrorKind::Closed) {
            upstream.rest(settings.rest);
        }
        // RFC 9110 §9.2.2. After a timeout the upstream may still be at work, and the client has
        // waited long enough.
        let may_repeat = request.method().is_idempotent()
            && upload.is_intact()
            && error.kind() != ErrorKind::Timeout
            && deliveries < MAX_DELIVERIES;
        let may_go_on = reach == Reach::Unsent || may_repeat;
        match may_go_on.then(|| cursor.next(settings, &request, &tried)) {
            Some(Some(next)) => index = next,
            _ => return Err(failure(error, upstream)),
        }
        note_retry(&error, upstream);
    }
}

/// The target passes as it is, so no upstream may be able to read it as a path of another route.
#[inline]
fn check_target(request: &Request, settings: &Settings) -> Result<()> {
    // The parsers let no such target in, but an application can make a request of its own.
    if request.target().bytes().any(|byte| byte <= b' ') {
        return Err(Error::bad_request(
            "the target holds a space or a control character",
        ));
    }
    if spelling::is_plain(request.path()) {
        return Ok(());
    }
    let mut depth = request.0.route.as_ref().map_or(0, |route| route.depth);
    // Nor may it climb out of an upstream's own path.
    if settings.upstreams.iter().any(|it| !it.base.is_empty()) {
        depth = depth.max(settings.prefix.len());
    }
    let stays = |all: Vec<String>| !all.iter().any(|it| spelling::climbs_above(it, depth));
    match !request.0.is_disputed && spelling::readings(request.path()).is_some_and(stays) {
        true => Ok(()),
        false => Err(Error::ambiguous_path()),
    }
}

#[inline]
fn relay(
    answer: Answer,
    upload: Upload,
    mut response: Response,
    request: &Request,
    settings: &Settings,
    upstream: &Upstream,
    busy: Option<Busy>,
) -> Response {
    let status = answer.status;
    head::strip_response(response.headers_mut(), request.method() == Method::HEAD);
    // It names the upstream's own ports, and would take the place of ours.
    if request
        .0
        .link
        .as_ref()
        .is_some_and(|it| it.quic_port.is_some())
    {
        response.headers_mut().remove("alt-svc");
    }
    if let Some(written) = settings
        .rewrites_location
        .then(|| response.headers().get("location"))
        .flatten()
        && let Some(public) = location::public(
            written,
            request,
            upstream,
            head::split_target(request, settings).0,
        )
    {
        response = response.with_header("Location", public);
    }
    let body = Download::new(answer, upload, settings.timeouts.response).into_body(|| {
        let (name, blame, link) = (
            upstream.endpoint.name.clone(),
            upstream.blame(),
            request.0.link.clone(),
        );
        move |error: client::Error| {
            let (_until_the_body_ends, has_left) =
                (&busy, link.as_ref().is_some_and(|it| it.has_ended.get()));
            if error.kind() != ErrorKind::Request
                && !(has_left && error.kind() == ErrorKind::Timeout)
            {
                blame();
            }
            error.into_gateway_error(&name)
        }
    });
    let mut body = events::end_at_drain(body, response.headers());
    if settings.releases {
        body = departure::watch(body, request);
    }
    response.with_status(status).with_body(body)
}

/// The 502 or 504, which takes its cause to the log.
#[cold]
fn failure(error: client::Error, upstream: &Upstream) -> Error {
    upstream.blame()();
    error.into_gateway_error(&upstream.endpoint.name)
}

/// No response tells of this failure, so it is logged here.
#[cold]
fn note_retry(error: &client::Error, upstream: &Upstream) {
    thread_local!(static THROTTLE: Throttle = Throttle::default());
    upstream.blame()();
    if let Some(count) = THROTTLE.with(Throttle::admit) {
        let name = &upstream.endpoint.name;
        tracing::warn!("{name}: {error}; trying another upstream ({count} since the last report)");
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Poll, Waker};

    use super::*;
    use crate::router::Handler;
    use crate::web::proxy::Proxy;

    #[test]
    fn a_target_cannot_end_the_request_line() {
        let proxy = Proxy::new(["http://127.0.0.1:1"]).unwrap();
        let request = Request::new(Method::GET, "/a HTTP/1.1\r\nAdmin: yes\r\nX:");
        let outcome = std::pin::pin!(proxy.handle(request));
        let outcome = outcome.poll(&mut Context::from_waker(Waker::noop()));
        assert!(matches!(outcome, Poll::Ready(Err(error)) if error.status() == 400));
    }
}
