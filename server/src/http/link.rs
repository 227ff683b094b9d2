//! What a request knows of its connection.

use std::any::Any;
use std::cell::{Cell, OnceCell};
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::rc::Rc;
use std::task::Waker;

use super::Headers;

/// Interim responses that may wait on one connection. Hints are optional, so more are dropped.
const MAX_HINTS: usize = 64;

type Hints = Vec<(u32, Headers)>;

/// Shared by a connection's driver and all of its requests.
#[derive(Default)]
pub(crate) struct Link {
    /// The socket's peer, or the one that the PROXY protocol names. None on a Unix socket.
    pub(crate) peer: Option<SocketAddr>,
    pub(crate) is_tls: bool,
    /// Whether the listener serves only the built-in endpoints.
    pub(crate) is_private: bool,
    /// The UDP port on which the listener serves HTTP/3.
    pub(crate) quic_port: Option<NonZeroU16>,
    /// Whether an HTTP/1 client has closed its side. Its handler is polled when that is set.
    pub(crate) has_ended: Cell<bool>,
    pub(crate) certificate: Option<Box<ClientCertificate>>,
    /// The proxy's connections that belong to this one, and end with it.
    pub(crate) upstreams: OnceCell<Rc<dyn Any>>,
    /// Boxed, since every idle connection has this field.
    hints: Cell<Option<Box<Hints>>>,
    driver: Cell<Option<Waker>>,
}

impl Link {
    /// Takes the `103 Early Hints` that handlers have sent, each with its request's number, and
    /// has `driver` woken by the next.
    pub(crate) fn take_hints(&self, driver: &Waker) -> Hints {
        self.driver.set(Some(driver.clone()));
        self.hints.take().map_or_else(Vec::new, |it| *it)
    }

    pub(super) fn hint(&self, request: u32, headers: Headers) {
        let mut hints = self.hints.take().unwrap_or_default();
        if hints.len() < MAX_HINTS {
            hints.push((request, headers));
        }
        self.hints.set(Some(hints));
        if let Some(driver) = self.driver.take() {
            driver.wake();
        }
    }

    /// Whether [`Link::take_hints`] has any to give.
    #[inline]
    pub(crate) fn has_hints(&self) -> bool {
        let hints = self.hints.take();
        hints.map(|it| self.hints.set(Some(it))).is_some()
    }
}

/// The certificate that a client presented, verified against `tls.client_ca_file`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientCertificate {
    pub(crate) subject: String,
    pub(crate) der: Vec<u8>,
}

impl ClientCertificate {
    /// The subject's name, such as `CN=client, O=Example`.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// The certificate in DER form.
    pub fn der(&self) -> &[u8] {
        &self.der
    }
}
