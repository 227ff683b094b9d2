//! Turns an upstream's idea of its own address into the public one.

use reactor_protocol::syntax::split_authority;

use super::upstream::Upstream;
use crate::http::Request;

/// None if `location` leads elsewhere, or is relative to its page. `stripped` is what was taken off
/// the front of the request's path.
pub(super) fn public(
    location: &str,
    request: &Request,
    upstream: &Upstream,
    stripped: &str,
) -> Option<String> {
    let starts = |it: &&str| {
        location
            .get(..it.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(it))
    };
    let (origin, target) = match ["http://", "https://", "//"].into_iter().find(starts) {
        None => (
            String::new(),
            Some(location).filter(|it| it.starts_with('/'))?,
        ),
        Some(scheme) => {
            let rest = &location[scheme.len()..];
            let (named, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
            let public = request.public_authority()?;
            let [named, own, ours] = [named, &upstream.endpoint.authority, public]
                .map(|it| split_authority(it.as_bytes()));
            let ((host, port), own, ours) = (named?, own?, ours?);
            // One that was given the public Host may still add its own port, and its own scheme.
            let is_own = host.eq_ignore_ascii_case(own.0) && port == own.1;
            let is_ours =
                host.eq_ignore_ascii_case(ours.0) && [None, own.1, ours.1].contains(&port);
            (
                (is_own || is_ours).then(|| format!("{}://{public}", request.scheme()))?,
                target,
            )
        }
    };
    let below = target.strip_prefix(upstream.base.trim_end_matches('/'));
    let path = match below.filter(|it| it.is_empty() || it.starts_with(['/', '?', '#'])) {
        Some(below) => format!("{stripped}{below}"),
        None => target.into(),
    };
    // A path that began with two slashes would name another host.
    Some(format!("{origin}/{}", path.trim_start_matches(['/', '\\'])))
}
