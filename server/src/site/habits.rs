//! Warns of settings that are valid, and do not mean here what they do in nginx.

use crate::config::{Config, Exposure, ListenAddress, Listener, Route};

pub(super) fn warnings(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    for (index, route) in config.routes.iter().enumerate() {
        warnings.extend(variables_in(route).map(|it| format!("routes[{index}].{it}")));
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
    let suits_quic =
        |it: &Listener| it.tls && !it.proxy_protocol && matches!(it.address, ListenAddress::Tcp(_));
    if config.http3.enabled
        && !((tls.enabled && !config.proxy_protocol) || config.listeners.iter().any(suits_quic))
    {
        warnings.push("http3.enabled: it is served nowhere, since it needs a TLS listener with a port and without proxy_protocol".into());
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

fn variables_in(route: &Route) -> impl Iterator<Item = String> {
    const VARIABLES: [&str; 10] = [
        "$1",
        "$args",
        "$host",
        "$http_",
        "$proxy_",
        "$remote_",
        "$request_",
        "$scheme",
        "$server_",
        "$uri",
    ];
    const PARAMETERS: &str = "the route's parameters are, such as *path";
    let headers = route.request_headers.iter().map(|(name, value)| {
        (
            format!("request_headers.{name}"),
            value.as_deref(),
            "{client_ip}, {host}, {scheme} and {user} are",
        )
    });
    let paths = [
        ("rewrite".into(), route.rewrite.as_deref(), PARAMETERS),
        (
            "redirect.to".into(),
            route.redirect.as_ref().map(|it| &*it.to),
            PARAMETERS,
        ),
    ];
    headers.chain(paths).filter_map(|(key, text, instead)| {
        let found = VARIABLES
            .iter()
            .find(|&it| text.is_some_and(|text| text.contains(it)));
        found.map(|_| format!("{key}: nginx's $variables are not filled in here; {instead}"))
    })
}
