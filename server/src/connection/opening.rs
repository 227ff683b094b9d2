//! What comes before HTTP: the PROXY protocol header and the TLS handshake.

use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll};

use reactor_protocol::proxy;
use rustls::{HandshakeKind, ServerConnection};

use super::{Connection, Options, http1, linger, service};
use crate::http::{Error, Link};
use crate::io::{Duplex, Tick, Timer};
use crate::stats::{self, Limit};
use crate::{drain, tls};

enum Failure {
    /// The peer left, or was made to, without having said anything wrong.
    Gone,
    /// The peer seems to speak plain HTTP, so it can be told what is wrong.
    Refused(&'static str),
    Handshake(io::Error),
}

pub(super) async fn open(connection: Connection, options: Options) -> Option<Connection> {
    let config = &service::current().config;
    let timeout = match options.tls {
        true => config.tls.handshake_timeout_sec,
        false => config.request_timeout_sec,
    };
    let mut opening = Opening {
        connection,
        accepted: Tick::now(),
        deadline: Tick::now().plus_timeout(timeout),
        timer: Timer::default(),
    };
    match opening.run(options).await {
        Ok(()) => return Some(opening.connection),
        Err(Failure::Gone) => {}
        Err(Failure::Refused(cause)) => {
            http1::send_refusal(
                &mut opening.connection.stream,
                Error::bad_request(cause),
                false,
            );
            linger::close(opening.connection, true).await;
        }
        Err(Failure::Handshake(error)) => {
            stats::with(|counters| counters.tls_handshakes_failed.add(1));
            tracing::debug!("a TLS handshake failed: {error}");
            linger::close(
                opening.connection,
                error.kind() == io::ErrorKind::InvalidData,
            )
            .await;
        }
    }
    None
}

struct Opening {
    connection: Connection,
    accepted: Tick,
    deadline: Tick,
    timer: Timer,
}

impl Opening {
    async fn run(&mut self, options: Options) -> Result<(), Failure> {
        if options.proxy_protocol {
            self.read_proxy_header().await?;
        }
        if options.tls {
            self.handshake().await?;
        }
        Ok(())
    }

    async fn read_proxy_header(&mut self) -> Result<(), Failure> {
        let header = loop {
            match proxy::parse(&self.connection.input).map_err(Failure::Refused)? {
                Some(header) => break header,
                None => self.read_more().await?,
            }
        };
        self.connection.input.consume(header.len);
        if let Some(mut source) = header.source {
            source.set_ip(source.ip().to_canonical());
            self.link().peer = Some(source);
        }
        Ok(())
    }

    async fn handshake(&mut self) -> Result<(), Failure> {
        if self.connection.input.is_empty() {
            self.read_more().await?;
        }
        // A TLS record begins with a small type number, and an HTTP request with a method.
        if self.connection.input[0].is_ascii_uppercase() {
            return Err(Failure::Refused(
                "plain HTTP was sent to a TLS port; use https://",
            ));
        }
        let config = service::current().tls.clone().ok_or(Failure::Gone)?;
        let session = ServerConnection::new(config).map_err(io::Error::other);
        let session = session.map_err(Failure::Handshake)?.into();
        let records = std::mem::take(&mut self.connection.input);
        self.connection.stream.start_tls(session, records);
        let handshake = self.in_time(false, |c, cx| c.stream.poll_handshake(cx, &mut c.input));
        handshake.await?.map_err(Failure::Handshake)?;

        let session = self.connection.stream.tls().ok_or(Failure::Gone)?;
        // RFC 8737 §3: the handshake was all that such a client came for.
        if session.alpn_protocol() == Some(tls::ACME_PROTOCOL) {
            return Err(Failure::Gone);
        }
        stats::with(|counters| match session.handshake_kind() {
            Some(HandshakeKind::Resumed) => counters.tls_handshakes_resumed.add(1),
            _ => counters.tls_handshakes_full.add(1),
        });
        let certificate = session
            .peer_certificates()
            .and_then(tls::client_certificate);
        let link = self.link();
        (link.is_tls, link.certificate) = (true, certificate);
        Ok(())
    }

    async fn read_more(&mut self) -> Result<(), Failure> {
        let is_idle = self.connection.input.is_empty();
        let read = self.in_time(is_idle, |c, cx| c.stream.poll_recv(cx, &mut c.input));
        match read.await? {
            Ok(1..) => Ok(()),
            _ => Err(Failure::Gone),
        }
    }

    /// Runs `step` until it is ready or time is up, which a drain hastens if the peer `is_idle`.
    async fn in_time<T>(
        &mut self,
        is_idle: bool,
        mut step: impl FnMut(&mut Connection, &mut Context<'_>) -> Poll<T>,
    ) -> Result<T, Failure> {
        poll_fn(|cx| {
            if let Poll::Ready(output) = step(&mut self.connection, cx) {
                return Poll::Ready(Ok(output));
            }
            let deadline = match is_idle {
                true => self
                    .deadline
                    .min(drain::idle_deadline(self.accepted, false)),
                false => self.deadline,
            };
            std::task::ready!(self.timer.poll_until(cx, deadline));
            if deadline == self.deadline {
                Limit::HandshakeTimeout.count();
            }
            Poll::Ready(Err(Failure::Gone))
        })
        .await
    }

    fn link(&mut self) -> &mut Link {
        Rc::get_mut(&mut self.connection.link).expect("no request has shared the link yet")
    }
}
