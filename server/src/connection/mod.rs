//! The life of a connection: one driver for each protocol joins `io`, the parsers and the router.

pub(crate) mod access_log;
mod forwarded;
mod http1;
mod http2;
#[cfg(feature = "http3")]
pub(crate) mod http3;
mod linger;
mod multiplex;
mod opening;
pub(crate) mod service;
pub(crate) mod traced;

use std::future::poll_fn;
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use self::http1::{Http1, Outcome};
use crate::config::Config;
use crate::http::{Link, Tunnel};
use crate::io::{Buffer, Socket, Stream};
use crate::stats::{self, Gauge, Limit};

/// What a listener's settings mean for its connections.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Options {
    pub(crate) tls: bool,
    pub(crate) proxy_protocol: bool,
    pub(crate) private: bool,
    /// The UDP port on which it also serves HTTP/3.
    pub(crate) quic_port: Option<NonZeroU16>,
}

impl Options {
    /// QUIC has no PROXY header, so behind a balancer that sends one every client would look alike.
    pub(crate) fn suit_quic(self, config: &Config) -> bool {
        config.http3.enabled && self.tls && !self.proxy_protocol
    }

    fn link(self, peer: Option<SocketAddr>) -> Link {
        let mut link = Link::default();
        (link.peer, link.is_private, link.quic_port) = (peer, self.private, self.quic_port);
        link
    }
}

/// A connection that is ready to speak HTTP.
struct Connection {
    stream: Stream,
    /// Received, and not yet parsed.
    input: Buffer,
    link: Rc<Link>,
}

/// Serves a connection until it closes, and holds `ticket` for that long.
///
/// This future is all that an idle HTTP/1 connection keeps, so every other phase is boxed.
pub(crate) fn serve<T>(
    socket: Socket,
    peer: Option<SocketAddr>,
    options: Options,
    ticket: T,
) -> impl Future<Output = ()> {
    let connection = Connection {
        stream: Stream::new(socket),
        input: Buffer::default(),
        link: Rc::new(options.link(peer)),
    };
    let mut phase = match options.tls || options.proxy_protocol {
        true => Phase::Opening(Box::pin(opening::open(connection, options))),
        false => Phase::first(connection),
    };
    poll_fn(move |cx| {
        let _until_the_end = &ticket;
        phase.poll(cx)
    })
}

enum Phase {
    Opening(Pin<Box<dyn Future<Output = Option<Connection>>>>),
    Http1(Http1, Gauge),
    Last(Pin<Box<dyn Future<Output = ()>>>),
    Ended,
}

impl Phase {
    fn first(connection: Connection) -> Self {
        match connection.stream.tls().and_then(|tls| tls.alpn_protocol()) {
            Some(b"h2") => Self::Last(Box::pin(serve_http2(connection))),
            _ => Self::Http1(
                Http1::new(connection),
                Gauge::raise(|counters| &counters.connections_http1),
            ),
        }
    }

    #[inline]
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            *self = match self {
                Self::Opening(opening) => {
                    ready!(opening.as_mut().poll(cx)).map_or(Self::Ended, Self::first)
                }
                Self::Http1(driver, _) => {
                    let outcome = ready!(Pin::new(driver).poll(cx));
                    std::mem::replace(self, Self::Ended).after_http1(outcome)
                }
                Self::Last(rest) => return rest.as_mut().poll(cx),
                Self::Ended => return Poll::Ready(()),
            };
        }
    }

    fn after_http1(self, outcome: Outcome) -> Self {
        let Self::Http1(driver, gauge) = self else {
            return self;
        };
        let connection = driver.into_connection();
        Self::Last(match outcome {
            Outcome::Close | Outcome::Linger => {
                let lingers = matches!(outcome, Outcome::Linger);
                Box::pin(async move {
                    let _gauge = gauge;
                    linger::close(connection, lingers).await;
                })
            }
            Outcome::Broken => {
                note_failure(&connection.stream);
                return Self::Ended;
            }
            Outcome::Http2 => Box::pin(serve_http2(connection)),
            Outcome::Upgrade(on_upgrade) => {
                let Connection {
                    stream,
                    input,
                    link,
                } = connection;
                let rest = on_upgrade(Tunnel {
                    stream: Box::new(stream),
                    received: input,
                });
                Box::pin(async move {
                    let _held = (gauge, link);
                    rest.await;
                })
            }
        })
    }
}

async fn serve_http2(connection: Connection) {
    let _gauge = Gauge::raise(|counters| &counters.connections_http2);
    http2::serve(connection).await;
}

/// Counts a broken connection if it was `write_timeout_sec` that ended it.
fn note_failure(stream: &Stream) {
    if stream.socket().timed_out() {
        Limit::WriteTimeout.count();
    }
}

/// Counts bytes of a request's body.
#[inline]
fn count_received(bytes: usize) {
    stats::with(|counters| counters.bytes_received.add(bytes as u64));
}
