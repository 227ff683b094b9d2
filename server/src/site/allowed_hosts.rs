//! The `allowed_hosts` setting.

use crate::http::host_pattern::HostPattern;
use crate::http::{Error, Request, Response, Result};
use crate::router::{Middleware, Next};

pub(super) struct AllowedHosts(Vec<HostPattern>);

impl AllowedHosts {
    pub(super) fn new(patterns: &[String]) -> Self {
        Self(patterns.iter().map(|text| HostPattern::new(text)).collect())
    }
}

impl Middleware for AllowedHosts {
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        let is_allowed = |host| self.0.iter().any(|pattern| pattern.matches(host));
        if !request.host().is_some_and(is_allowed) {
            return Err(Error::bad_request("the host is not in allowed_hosts"));
        }
        Ok(next.run(request).await)
    }
}
