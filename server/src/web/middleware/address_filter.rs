//! Admits clients by their addresses.

use std::net::IpAddr;

use http::StatusCode;

use crate::config::Cidr;
use crate::http::{Error, Request, Response, Result};
use crate::router::{Middleware, Next};

/// Answers 403 to clients by [their addresses](Request::client_ip).
///
/// ```
/// use reactor_server::middleware::AddressFilter;
///
/// let office = AddressFilter::new().allow(["10.0.0.0/8".parse()?]).deny(["10.9.0.0/16".parse()?]);
/// # Ok::<(), reactor_server::config::ParseError>(())
/// ```
///
/// The narrowest range that has the address decides, and `deny` wins a tie. An address in none, or a
/// client with no address, is admitted unless `allow` has been called.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct AddressFilter {
    allowed: Option<Vec<Cidr>>,
    denied: Vec<Cidr>,
}

impl AddressFilter {
    /// Admits all.
    pub fn new() -> Self {
        Self::default()
    }

    /// Admits only these, and those of earlier calls.
    pub fn allow(mut self, ranges: impl IntoIterator<Item = Cidr>) -> Self {
        self.allowed.get_or_insert_default().extend(ranges);
        self
    }

    /// Refuses these.
    pub fn deny(mut self, ranges: impl IntoIterator<Item = Cidr>) -> Self {
        self.denied.extend(ranges);
        self
    }

    fn admits(&self, client: Option<IpAddr>) -> bool {
        let narrowest = |ranges: &[Cidr]| {
            let around = ranges
                .iter()
                .filter(|it| client.is_some_and(|client| it.contains(client)));
            around.map(Cidr::prefix_len).max()
        };
        match &self.allowed {
            Some(allowed) => narrowest(allowed) > narrowest(&self.denied),
            None => narrowest(&self.denied).is_none(),
        }
    }
}

impl Middleware for AddressFilter {
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        match self.admits(request.client_ip()) {
            true => Ok(next.run(request).await),
            false => Err(Error::new(
                StatusCode::FORBIDDEN,
                "this address is not allowed here",
            )),
        }
    }
}
