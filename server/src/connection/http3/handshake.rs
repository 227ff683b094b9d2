//! Waits for QUIC's handshake. No request is read before its end.

use std::future::poll_fn;
use std::task::Poll;

use quinn_proto::Event;
use rustls::pki_types::CertificateDer;

use crate::connection::{Options, service};
use crate::http::Link;
use crate::io::{Tick, Timer};
use crate::quic::Session;
use crate::stats::{self, Limit};
use crate::{drain, tls};

/// The link keeps the address that the handshake has proved. One that the client moves to later is
/// used before it is validated, so it could be forged to get past `allow`.
pub(super) async fn complete(session: &mut Session, options: Options) -> Option<Link> {
    let (began, mut timer) = (Tick::now(), Timer::default());
    let deadline = began.plus_timeout(service::current().config.tls.handshake_timeout_sec);
    let mut peer = session.quic.remote_address();
    let is_connected = poll_fn(|cx| {
        session.receive(cx);
        while let Some(event) = session.quic.poll() {
            match event {
                Event::Connected => return Poll::Ready(true),
                Event::ConnectionLost { reason } => {
                    stats::with(|counters| counters.quic_handshakes_failed.add(1));
                    tracing::debug!("a QUIC handshake failed: {reason}");
                }
                _ => {}
            }
        }
        let last = deadline.min(drain::idle_deadline(began, false));
        if deadline <= Tick::now() {
            Limit::HandshakeTimeout.count();
        }
        if session.quic.is_closed() || last <= Tick::now() {
            return Poll::Ready(false);
        }
        timer.wake_at(cx, last.min(session.transmit(cx)));
        Poll::Pending
    });
    is_connected.await.then_some(())?;
    stats::with(|counters| counters.quic_handshakes.add(1));
    peer.set_ip(peer.ip().to_canonical());
    let identity = session.quic.crypto_session().peer_identity();
    let chain = identity.and_then(|it| it.downcast::<Vec<CertificateDer>>().ok());
    let mut link = options.link(Some(peer));
    (link.is_tls, link.certificate) = (true, chain.and_then(|it| tls::client_certificate(&it)));
    Some(link)
}
