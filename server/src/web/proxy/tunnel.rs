//! Carries a WebSocket, or a protocol that the route names, between a client and an upstream.
//!
//! No other is switched to: a tunnel for `h2c` would let its requests past every route.

use std::future::poll_fn;
use std::task::{Context, Poll};

use aws_lc_rs::digest;
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{Method, Version};
use reactor_protocol::http1::encode;

use super::frames::{Frames, GOING_AWAY};
use super::head;
use super::upstream::Busy;
use crate::client::{self, Answer, ErrorKind};
use crate::config::Config;
use crate::http::{Request, Response, Result, Tunnel};
use crate::io::{Buffer, Duplex, Tick, Timer};
use crate::{drain, stats};

/// RFC 6455 §1.3.
const ACCEPT_SUFFIX: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";

/// How long a tunnel may be silent once one of its directions has ended.
const CLOSING_TIMEOUT_SEC: u64 = 5;

const WEBSOCKET: &str = "websocket";

/// A client's wish for another protocol.
pub(super) struct Handshake<'s> {
    protocol: &'s str,
    /// HTTP/2 and HTTP/3 have no key (RFC 8441 §5), so the proxy makes one and checks the answer itself.
    own_key: Option<String>,
}

impl<'s> Handshake<'s> {
    #[inline]
    pub(super) fn wanted(request: &Request, others: &'s [String]) -> Result<Option<Self>> {
        if !request.0.wants_upgrade {
            return Ok(None);
        }
        let usual = (request.method() == Method::GET).then_some(WEBSOCKET);
        let mut allowed = usual.into_iter().chain(others.iter().map(String::as_str));
        let Some(protocol) = allowed.find(|it| request.headers().has_token("upgrade", it)) else {
            return Ok(None);
        };
        let mut own_key = None;
        if protocol == WEBSOCKET
            && request.version() >= Version::HTTP_2
            && !request.headers().contains("sec-websocket-key")
        {
            let mut nonce = [0; 16];
            aws_lc_rs::rand::fill(&mut nonce)?;
            own_key = Some(BASE64_STANDARD.encode(nonce));
        }
        Ok(Some(Self { protocol, own_key }))
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"Connection: Upgrade\r\n");
        encode::field(out, b"Upgrade", self.protocol.as_bytes());
        if let Some(key) = &self.own_key {
            encode::field(out, b"Sec-WebSocket-Key", key.as_bytes());
        }
    }
}

/// Turns an upstream's 101, whose fields are in `fields`, into the client's.
pub(super) fn switch(
    handshake: Option<Handshake<'_>>,
    answer: Answer,
    mut fields: Response,
    request: &Request,
    busy: Option<Busy>,
) -> Result<Response, client::Error> {
    let invalid = |message| client::Error::new(ErrorKind::Protocol, message);
    let headers = fields.headers_mut();
    let handshake = (handshake.filter(|it| headers.has_token("upgrade", it.protocol)))
        .ok_or_else(|| invalid("the server switched to a protocol that was not asked for"))?;
    if let Some(key) = handshake.own_key {
        let challenge = key + ACCEPT_SUFFIX;
        let proof = digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, challenge.as_bytes());
        if headers.get("sec-websocket-accept") != Some(&BASE64_STANDARD.encode(proof)) {
            return Err(invalid("the server's Sec-WebSocket-Accept is wrong"));
        }
        headers.remove("sec-websocket-accept");
    }
    head::strip_response(headers, false);
    headers.push(b"Upgrade", handshake.protocol.as_bytes());
    let is_websocket = handshake.protocol == WEBSOCKET;

    let config = request.state::<Config>().unwrap_or_default();
    let idle_timeout_sec = config.idle_timeout_sec;
    let (stream, received) = answer.connection.into_stream();
    let stream = Box::new(stream);
    let upstream = Tunnel { stream, received };
    let mut response = Response::switching_protocols(Box::new(move |client| {
        Box::pin(splice(
            client,
            upstream,
            idle_timeout_sec,
            is_websocket,
            busy,
        ))
    }));
    std::mem::swap(response.headers_mut(), headers);
    Ok(response)
}

async fn splice(
    mut client: Tunnel,
    mut upstream: Tunnel,
    idle_timeout_sec: u64,
    is_websocket: bool,
    _busy: Option<Busy>,
) {
    let _counted = is_websocket.then(Counted::new);
    let (mut up, mut down) = (Flow::default(), Flow::default());
    down.frames = is_websocket.then(Frames::default);
    let mut timer = Timer::default();
    let opened = Tick::now();
    poll_fn(|cx| {
        up.advance(cx, &mut client, &mut *upstream.stream);
        down.advance(cx, &mut upstream, &mut *client.stream);
        if up.is_over() && down.is_over() {
            return Poll::Ready(());
        }
        // In another protocol, a client that has sent all may wait long for its answer.
        let timeout = match is_websocket && up.sink == Sink::Closed || down.sink == Sink::Closed {
            true => CLOSING_TIMEOUT_SEC,
            false => idle_timeout_sec,
        };
        let last_moved = opened.max(up.moved).max(down.moved);
        timer.poll_until(cx, last_moved.plus_timeout(timeout))
    })
    .await;
}

/// One direction of a tunnel.
#[derive(Default)]
struct Flow {
    source_ended: bool,
    sink: Sink,
    moved: Tick,
    /// Present towards the client, which is told when the server shuts down. Its answer then tells
    /// the upstream.
    frames: Option<Frames>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Sink {
    #[default]
    Open,
    Closing,
    Closed,
}

impl Flow {
    fn is_over(&self) -> bool {
        self.source_ended && self.sink == Sink::Closed
    }

    fn advance(&mut self, cx: &mut Context<'_>, from: &mut Tunnel, to: &mut dyn Duplex) {
        loop {
            if self.sink == Sink::Open {
                self.pass_on(&mut from.received, to);
            }
            match self.sink {
                Sink::Open => match to.poll_writable(cx) {
                    Poll::Ready(Ok(())) => {}
                    Poll::Ready(Err(_)) => self.abandon(),
                    Poll::Pending => return,
                },
                Sink::Closing if to.poll_shutdown(cx).is_ready() => {
                    (self.sink, self.moved) = (Sink::Closed, Tick::now());
                }
                Sink::Closing | Sink::Closed => {}
            }
            from.received.release();
            if self.source_ended {
                return;
            }
            match from.stream.poll_recv(cx, &mut from.received) {
                Poll::Ready(read) => self.source_ended = !matches!(read, Ok(1..)),
                Poll::Pending => return,
            }
        }
    }

    fn pass_on(&mut self, data: &mut Buffer, to: &mut dyn Duplex) {
        if self.source_ended {
            self.sink = Sink::Closing;
        }
        if let Some(frames) = &mut self.frames {
            let passed = frames.pass(data, drain::is_draining());
            if drain::is_draining() && frames.is_between() {
                *data = Buffer::copy_of(&data[..passed]);
                if !frames.has_closed {
                    data.extend(GOING_AWAY);
                }
                self.sink = Sink::Closing;
            }
        }
        if !data.is_empty() {
            self.moved = Tick::now();
            to.send(data);
        }
    }

    fn abandon(&mut self) {
        (self.sink, self.source_ended, self.moved) = (Sink::Closed, true, Tick::now());
    }
}

/// Keeps a tunnel in the WebSocket counters while it lives.
struct Counted(());

impl Counted {
    fn new() -> Self {
        stats::with(|counters| {
            counters.websockets_total.add(1);
            counters.websockets_active.add(1);
        });
        Self(())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        stats::with(|counters| counters.websockets_active.sub(1));
    }
}
