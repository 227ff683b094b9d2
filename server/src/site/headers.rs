//! A route's `headers`.

use std::collections::BTreeMap;
use std::time::SystemTime;

use crate::http::{Request, Response, Result};
use crate::router::{Middleware, Next};

pub(super) struct AddHeaders(Vec<Added>);

struct Added {
    name: String,
    value: String,
    is_lifetime: bool,
}

impl AddHeaders {
    pub(super) fn new(headers: &BTreeMap<String, String>) -> Self {
        let added = headers.iter().map(|(name, value)| Added {
            name: name.clone(),
            value: value.clone(),
            is_lifetime: is_lifetime(name, value),
        });
        Self(added.collect())
    }
}

impl Middleware for AddHeaders {
    /// A configured header replaces the action's own, except that cookies add up.
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        let mut response = next.run(request).await;
        for added in &self.0 {
            if added.name.eq_ignore_ascii_case("set-cookie") {
                response.headers_mut().append(&added.name, &added.value)?;
            } else if !added.is_lifetime || response.may_have_lifetime() {
                response.headers_mut().insert(&added.name, &added.value)?;
            }
        }
        Ok(response)
    }
}

/// Whether the field lets a cache use a response without asking (RFC 9111 §4.2.1, RFC 9213).
fn is_lifetime(name: &str, value: &str) -> bool {
    if name.eq_ignore_ascii_case("expires") {
        // "0", "-1" and dates in the past are how people say "do not keep this".
        return httpdate::parse_http_date(value).is_ok_and(|date| date > SystemTime::now());
    }
    let (name, value) = (name.to_ascii_lowercase(), value.to_ascii_lowercase());
    let grants_time = |directive: &str| match directive.trim().split_once('=') {
        Some(("max-age" | "s-maxage", seconds)) => seconds.trim_matches('"') != "0",
        _ => directive.trim() == "immutable",
    };
    (name.ends_with("cache-control") || name == "surrogate-control")
        && !value.contains("no-store")
        && value.split(',').any(grants_time)
}
