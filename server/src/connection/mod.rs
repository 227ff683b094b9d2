//! The life of a connection: one driver for each protocol joins `io`, the parsers and the router.

pub(crate) mod access_log;
mod forwarded;
mod http1;
mod http2;
mod linger;
mod opening;
pub(crate) mod service;

use std::net::SocketAddr;
use std::rc::Rc;

use self::http1::{Http1, Outcome};
use crate::http::{Link, Tunnel};
use crate::io::{Buffer, Socket, Stream};
use crate::stats::{self, Gauge, Limit};

/// What a listener's settings mean for its connections.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Options {
    pub(crate) tls: bool,
    pub(crate) proxy_protocol: bool,
    pub(crate) private: bool,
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
pub(crate) async fn serve<T>(
    socket: Socket,
    peer: Option<SocketAddr>,
    options: Options,
    _ticket: T,
) {
    let mut driver = {
        let mut link = Link::default();
        (link.peer, link.is_private) = (peer, options.private);
        let mut connection = Connection {
            stream: Stream::new(socket),
            input: Buffer::default(),
            link: Rc::new(link),
        };
        if options.tls || options.proxy_protocol {
            let Some(opened) = Box::pin(opening::open(connection, options)).await else {
                return;
            };
            connection = opened;
        }
        if connection.stream.tls().and_then(|tls| tls.alpn_protocol()) == Some(b"h2") {
            return Box::pin(serve_http2(connection)).await;
        }
        Http1::new(connection)
    };
    let gauge = Gauge::raise(|counters| &counters.connections_http1);
    match (&mut driver).await {
        Outcome::Close => Box::pin(linger::close(driver.into_connection(), false)).await,
        Outcome::Linger => Box::pin(linger::close(driver.into_connection(), true)).await,
        Outcome::Broken => note_failure(&driver.into_connection().stream),
        Outcome::Http2 => {
            drop(gauge);
            Box::pin(serve_http2(driver.into_connection())).await;
        }
        Outcome::Upgrade(on_upgrade) => {
            let Connection { stream, input, .. } = driver.into_connection();
            let (stream, received) = (Box::new(stream), input);
            on_upgrade(Tunnel { stream, received }).await;
        }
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
