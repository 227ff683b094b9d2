//! Warns of settings that are valid, and do not mean here what they do in nginx.

use crate::config::{Config, Exposure, Route};

pub(super) fn warnings(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    for (index, route) in config.routes.iter().enumerate() {
        let below = format!("{}*", route.path);
        let is_prefix = |it: &Route| it.path.starts_with(&below);
        let has_tree =
            route.proxy.is_some() || route.files.as_ref().is_some_and(|it| it.file.is_none());
        if has_tree
            && route.path.ends_with('/')
            && route.rewrite.is_none()
            && !config.routes.iter().any(is_prefix)
        {
            let path = &route.path;
            warnings.push(format!("routes[{index}].path: {path:?} matches only that very path; for all below it, write \"{below}path\""));
        }
    }
    let tls = &config.tls;
    if !config.uses_tls()
        && (!tls.cert_file.as_os_str().is_empty()
            || !tls.certificates.is_empty()
            || tls.self_signed)
    {
        warnings.push("tls: there are certificates, but no listener speaks TLS; set tls.enabled, or \"tls\": true on one of listeners".into());
    }
    for (index, host) in config
        .standalone_hosts
        .iter()
        .enumerate()
        .filter(|it| !it.1.starts_with('*'))
    {
        let is_for_it = |it: &str| crate::http::host_pattern::HostPattern::new(it).matches(host);
        if !config.routes.is_empty() && !config.routes.iter().flat_map(Route::hosts).any(is_for_it)
        {
            warnings.push(format!(
                "standalone_hosts[{index}]: none of routes has this host"
            ));
        }
    }
    let it = &config.endpoints;
    if [it.health, it.ready, it.stats, it.metrics].contains(&Exposure::Private)
        && !config.listeners.iter().any(|it| it.private)
    {
        warnings.push("endpoints: no listener is private, so an endpoint that is kept to those is served nowhere".into());
    }
    warnings
}
