//! One request's way through the proxy.

use http::{Method, StatusCode};
use reactor_protocol::http1::ResponseHead;

use super::balance::{Cursor, Upstream};
use super::tunnel::Handshake;
use super::{Settings, events, head, login};
use crate::client::{self, Answer, Call, Download, ErrorKind, Reach, Upload};
use crate::http::{Error, Headers, Request, Response, Result, spelling};
use crate::stats;
use crate::throttle::Throttle;

/// Upstreams that one request is sent to. It may be the request that makes them fail.
const MAX_DELIVERIES: usize = 3;

pub(super) async fn forward(
    settings: &Settings,
    cursor: &Cursor,
    mut request: Request,
) -> Result<Response> {
    check_target(&request)?;
    let mut upload = Upload::new(request.take_body());
    let handshake = Handshake::wanted(&request)?;
    let mut response = Response::new(StatusCode::OK);
    let (mut tried, mut deliveries) = (Vec::new(), 0);
    let (resumed, mut preferred) = login::resume(&request, &settings.upstreams).unzip();
    let mut index = (resumed.or_else(|| cursor.next(&settings.upstreams, &tried))).unwrap_or(0);
    loop {
        let upstream = &settings.upstreams[index];
        let (endpoint, was_resting) = (&upstream.endpoint, upstream.is_resting());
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
            head::write(out, &request, settings, endpoint);
            handshake.iter().for_each(|it| it.write(out));
        };
        let pass_hints = |head: &ResponseHead<'_>, fields: &Headers| {
            if head.status == 103 {
                let mut hints = fields.clone();
                head::strip_response(&mut hints, false);
                request.send_early_hints(hints);
            }
        };
        let error = match call.run(write_head, pass_hints).await {
            Ok(answer) if answer.status == StatusCode::SWITCHING_PROTOCOLS => {
                let switched = super::tunnel::switch(handshake, answer, response, &request);
                return switched.map_err(|error| failure(error, &endpoint.name));
            }
            Ok(mut answer) => {
                if client::logs_connection_in(request.headers()) {
                    login::bind(&mut answer.connection, &request, upstream);
                }
                if was_resting {
                    upstream.end_rest();
                }
                let is_head = request.method() == Method::HEAD;
                return Ok(relay(answer, upload, response, is_head, settings, upstream));
            }
            Err(error) => error,
        };
        let reach = call.reach;
        if let Some(own_fault) = upload.take_failure() {
            return Err(own_fault);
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
        match may_go_on.then(|| cursor.next(&settings.upstreams, &tried)) {
            Some(Some(next)) => index = next,
            _ => return Err(failure(error, &endpoint.name)),
        }
        note_retry(&error, upstream);
    }
}

/// The target passes as it is, so no upstream may be able to read it as a path of another route.
#[inline]
fn check_target(request: &Request) -> Result<()> {
    // The parsers let no such target in, but an application can make a request of its own.
    if request.target().bytes().any(|byte| byte <= b' ') {
        return Err(Error::bad_request(
            "the target holds a space or a control character",
        ));
    }
    if spelling::is_plain(request.path()) {
        return Ok(());
    }
    let depth = request.0.route.as_ref().map_or(0, |route| route.depth);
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
    is_head: bool,
    settings: &Settings,
    upstream: &Upstream,
) -> Response {
    let status = answer.status;
    head::strip_response(response.headers_mut(), is_head);
    let body = Download::new(answer, upload, settings.timeouts.response).into_body(|| {
        let name = upstream.endpoint.name.clone();
        move |error| failure(error, &name)
    });
    let body = events::end_at_drain(body, response.headers());
    response.with_status(status).with_body(body)
}

/// The 502 or 504, which takes its cause to the log.
#[cold]
fn failure(error: client::Error, upstream: &str) -> Error {
    stats::with(|counters| counters.upstream_failures.add(1));
    error.into_gateway_error(upstream)
}

/// No response tells of this failure, so it is logged here.
#[cold]
fn note_retry(error: &client::Error, upstream: &Upstream) {
    thread_local!(static THROTTLE: Throttle = Throttle::default());
    stats::with(|counters| counters.upstream_failures.add(1));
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
