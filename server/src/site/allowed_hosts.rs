//! The `allowed_hosts` setting.

use crate::http::host_pattern::HostPattern;
use crate::http::{Error, Request, Response, Result};
use crate::router::{Middleware, Next};

pub(super) struct AllowedHosts(Vec<HostPattern>);

impl AllowedHosts {
    pub(super) fn new(patterns: &[String]) -> Self {
        Self(patterns.iter().map(|text| HostPattern::new(text)).collect())
    }

    pub(super) fn has(&self, request: &Request) -> bool {
        request
            .host()
            .is_some_and(|host| self.0.iter().any(|pattern| pattern.matches(host)))
    }
}

impl Middleware for AllowedHosts {
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        if !self.has(&request) {
            return Err(Error::bad_request("the host is not in allowed_hosts"));
        }
        Ok(next.run(request).await)
    }
}
