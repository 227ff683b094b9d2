//! Keeps an upstream connection that carried an NTLM or Negotiate login with its client.
//!
//! Such a login holds for the connection and not for the request, so whoever used the connection
//! next would be served as that user.

use std::rc::Rc;

use super::upstream::Upstream;
use crate::client::{Connection, Private};
use crate::http::Request;

/// The connection that this client has logged in on, with its upstream's place in the list.
#[inline]
pub(super) fn resume(request: &Request, upstreams: &[Upstream]) -> Option<(usize, Connection)> {
    let kept = request.0.link.as_ref()?.upstreams.get()?;
    let kept = kept.clone().downcast::<Private>().ok()?;
    let mut upstreams = upstreams.iter().enumerate();
    upstreams.find_map(|(index, upstream)| Some((index, kept.take(&key(request, upstream))?)))
}

/// Has `connection` serve only this client from now on, and close when the client's does.
#[cold]
pub(super) fn bind(connection: &mut Connection, request: &Request, upstream: &Upstream) {
    let link = request.0.link.as_ref();
    let kept = link.map(|it| it.upstreams.get_or_init(|| Rc::new(Private::default())));
    let kept = kept.and_then(|it| it.clone().downcast::<Private>().ok());
    (kept.unwrap_or_default()).adopt(connection, key(request, upstream));
}

/// A balancer in front may carry several clients on one connection.
fn key(request: &Request, upstream: &Upstream) -> String {
    format!("{} {:?}", upstream.endpoint.pool_key, request.client_ip())
}
